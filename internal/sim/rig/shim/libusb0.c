/* libusb 0.1, for libnfc's acr122_usb. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <usb.h>

#include "bus.h"

#define HANDLE(h) ((struct handle *)(h))

void usb_init(void) {}
int usb_find_busses(void) { return 0; }
int usb_find_devices(void) { return 0; }

struct usb_bus *usb_get_busses(void) {
	static struct usb_endpoint_descriptor endpoints[] = ENDPOINTS;
	static struct usb_interface_descriptor setting = {.bInterfaceClass = CCID_CLASS, .bNumEndpoints = 3, .endpoint = endpoints};
	static struct usb_interface interface = {.altsetting = &setting, .num_altsetting = 1};
	static struct usb_config_descriptor config = {.bConfigurationValue = 1, .bNumInterfaces = 1, .interface = &interface};
	static struct usb_device devices[MAX_ADDRESS + 1];
	static struct usb_bus bus;

	snprintf(bus.dirname, sizeof bus.dirname, "%03d", BUS_NUMBER);
	bus.devices = NULL;
	for (struct device found = {0}; bus_next(found.address, &found);) {
		struct usb_device *d = &devices[found.address];

		snprintf(d->filename, sizeof d->filename, "%03d", found.address);
		memcpy(&d->descriptor, found.descriptor, DEVICE_DESCRIPTOR_SIZE);
		d->devnum = found.address;
		d->config = &config;
		d->next = bus.devices;
		bus.devices = d;
	}
	return &bus;
}

usb_dev_handle *usb_open(struct usb_device *d) { return (usb_dev_handle *)bus_open(d->devnum); }

int usb_reset(usb_dev_handle *h) { return 0; }

int usb_claim_interface(usb_dev_handle *h, int interface) { return bus_claim(HANDLE(h)); }

int usb_release_interface(usb_dev_handle *h, int interface) {
	bus_release(HANDLE(h));
	return 0;
}

int usb_close(usb_dev_handle *h) {
	bus_release(HANDLE(h));
	free(h);
	return 0;
}

int usb_get_string_simple(usb_dev_handle *h, int index, char *value, size_t size) {
	return bus_string(HANDLE(h)->address, index, value, size);
}

int usb_bulk_read(usb_dev_handle *h, int endpoint, char *data, int size, int timeout) {
	return bus_bulk(HANDLE(h), endpoint, data, size, timeout);
}

int usb_bulk_write(usb_dev_handle *h, int endpoint, const char *data, int size, int timeout) {
	return bus_bulk(HANDLE(h), endpoint, (char *)data, size, timeout);
}
