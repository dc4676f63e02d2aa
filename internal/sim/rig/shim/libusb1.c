/* libusb 1.0, for libccid and acsccid. */
#define _GNU_SOURCE
#include <errno.h>
#include <libusb-1.0/libusb.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "bus.h"

#define HANDLE(h) ((struct handle *)(h))

struct libusb_device {
	struct device on_bus;
};

static int result(int error) {
	switch (error) {
	case -EBUSY: return LIBUSB_ERROR_BUSY;
	case -EINVAL: return LIBUSB_ERROR_INVALID_PARAM;
	case -ENODEV: return LIBUSB_ERROR_NO_DEVICE;
	case -EOVERFLOW: return LIBUSB_ERROR_OVERFLOW;
	case -ETIMEDOUT: return LIBUSB_ERROR_TIMEOUT;
	}
	return error;
}

int libusb_init(libusb_context **context) {
	static char any;

	if (context)
		*context = (libusb_context *)&any;
	return 0;
}

void libusb_exit(libusb_context *context) {}

ssize_t libusb_get_device_list(libusb_context *context, libusb_device ***list) {
	struct device found = {0};
	ssize_t count = 0;

	*list = calloc(MAX_ADDRESS + 1, sizeof **list);
	for (; bus_next(found.address, &found); count++) {
		(*list)[count] = malloc(sizeof(libusb_device));
		(*list)[count]->on_bus = found;
	}
	return count;
}

void libusb_free_device_list(libusb_device **list, int unref) {
	for (int i = 0; unref && list[i]; i++)
		free(list[i]);
	free(list);
}

uint8_t libusb_get_bus_number(libusb_device *d) { return BUS_NUMBER; }

uint8_t libusb_get_device_address(libusb_device *d) { return d->on_bus.address; }

int libusb_get_device_descriptor(libusb_device *d, struct libusb_device_descriptor *out) {
	memcpy(out, d->on_bus.descriptor, DEVICE_DESCRIPTOR_SIZE);
	return 0;
}

int libusb_get_active_config_descriptor(libusb_device *d, struct libusb_config_descriptor **out) {
	static const struct libusb_endpoint_descriptor endpoints[] = ENDPOINTS;
	struct {
		struct libusb_config_descriptor config; /* first, so that freeing it frees all */
		struct libusb_interface interface;
		struct libusb_interface_descriptor setting;
		struct device device;
	} *all = malloc(sizeof *all);

	all->device = d->on_bus;
	all->setting = (struct libusb_interface_descriptor){
		.bInterfaceClass = CCID_CLASS, .bNumEndpoints = 3, .endpoint = endpoints,
		.extra = all->device.class_descriptor, .extra_length = CLASS_DESCRIPTOR_SIZE};
	all->interface = (struct libusb_interface){.altsetting = &all->setting, .num_altsetting = 1};
	all->config = (struct libusb_config_descriptor){.bConfigurationValue = 1, .bNumInterfaces = 1, .interface = &all->interface};
	*out = &all->config;
	return 0;
}

void libusb_free_config_descriptor(struct libusb_config_descriptor *config) { free(config); }

int libusb_open(libusb_device *d, libusb_device_handle **h) {
	*h = (libusb_device_handle *)bus_open(d->on_bus.address);
	return 0;
}

int libusb_claim_interface(libusb_device_handle *h, int interface) { return result(bus_claim(HANDLE(h))); }

int libusb_release_interface(libusb_device_handle *h, int interface) {
	bus_release(HANDLE(h));
	return 0;
}

void libusb_close(libusb_device_handle *h) {
	bus_release(HANDLE(h));
	free(h);
}

int libusb_get_string_descriptor_ascii(libusb_device_handle *h, uint8_t index, unsigned char *value, int size) {
	return result(bus_string(HANDLE(h)->address, index, (char *)value, size));
}

/* The drivers ask this way for a list of data rates, which no model has. */
int libusb_control_transfer(libusb_device_handle *h, uint8_t type, uint8_t request, uint16_t value, uint16_t index,
		unsigned char *data, uint16_t size, unsigned timeout) {
	return 0;
}

int libusb_bulk_transfer(libusb_device_handle *h, unsigned char endpoint, unsigned char *data, int size, int *moved, unsigned timeout) {
	int n = bus_bulk(HANDLE(h), endpoint, data, size, timeout);

	*moved = n < 0 ? 0 : n;
	return n < 0 ? result(n) : 0;
}

/* The only asynchronous transfer is the read of the interrupt endpoint. One thread submits it and
 * waits for it, and another may cancel it. */
struct transfer {
	int cancelled; /* an eventfd */
	struct libusb_transfer public;
};
#define TRANSFER(t) ((struct transfer *)((char *)(t) - offsetof(struct transfer, public)))

static __thread struct libusb_transfer *submitted;

struct libusb_transfer *libusb_alloc_transfer(int iso_packets) {
	struct transfer *t = calloc(1, sizeof *t);

	t->cancelled = eventfd(0, EFD_CLOEXEC);
	return &t->public;
}

void libusb_free_transfer(struct libusb_transfer *t) {
	close(TRANSFER(t)->cancelled);
	free(TRANSFER(t));
}

int libusb_submit_transfer(struct libusb_transfer *t) {
	submitted = t;
	return 0;
}

int libusb_cancel_transfer(struct libusb_transfer *t) { return eventfd_write(TRANSFER(t)->cancelled, 1); }

int libusb_handle_events_completed(libusb_context *context, int *completed) {
	struct libusb_transfer *t = submitted;
	if (!t)
		return 0;
	struct pollfd events[] = {{HANDLE(t->dev_handle)->interrupt, POLLIN}, {TRANSFER(t)->cancelled, POLLIN}};

	if (TEMP_FAILURE_RETRY(poll(events, 2, t->timeout ? (int)t->timeout : -1)) == 0)
		t->status = LIBUSB_TRANSFER_TIMED_OUT;
	else if (events[1].revents)
		t->status = LIBUSB_TRANSFER_CANCELLED;
	else if ((t->actual_length = recv(events[0].fd, t->buffer, t->length, 0)) <= 0)
		t->status = LIBUSB_TRANSFER_NO_DEVICE;
	else
		t->status = LIBUSB_TRANSFER_COMPLETED;
	submitted = NULL;
	t->callback(t);
	return 0;
}
