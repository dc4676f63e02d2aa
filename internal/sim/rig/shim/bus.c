#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "bus.h"

static int open_file(int address, const char *name) {
	char path[PATH_MAX];

	snprintf(path, sizeof path, "%s/devices/%d-%d/%s", getenv("VIRTUAL_USB"), BUS_NUMBER, address, name);
	return open(path, O_RDONLY | O_CLOEXEC);
}

static int read_file(int address, const char *name, void *data, size_t size) {
	int fd = open_file(address, name);
	if (fd < 0)
		return -ENODEV;
	int n = read(fd, data, size);
	close(fd);
	return n;
}

int bus_next(int above, struct device *found) {
	uint8_t both[DEVICE_DESCRIPTOR_SIZE + CLASS_DESCRIPTOR_SIZE];

	for (int address = above + 1; address <= MAX_ADDRESS; address++) {
		if (read_file(address, "descriptors", both, sizeof both) != sizeof both)
			continue;
		found->address = address;
		memcpy(found->descriptor, both, DEVICE_DESCRIPTOR_SIZE);
		memcpy(found->class_descriptor, both + DEVICE_DESCRIPTOR_SIZE, CLASS_DESCRIPTOR_SIZE);
		return 1;
	}
	return 0;
}

int bus_attribute(int address, const char *name, char *value, size_t size) {
	int n = read_file(address, name, value, size - 1);
	if (n < 0)
		return n;
	value[n] = 0;
	value[strcspn(value, "\n")] = 0;
	return strlen(value);
}

int bus_string(int address, int index, char *value, size_t size) {
	if (index != 1 && index != 2)
		return -EINVAL;
	return bus_attribute(address, index == 1 ? "manufacturer" : "product", value, size);
}

int bus_connect(const char *format, ...) {
	struct sockaddr_un to = {.sun_family = AF_UNIX};
	char name[32];
	va_list args;

	va_start(args, format);
	vsnprintf(name, sizeof name, format, args);
	va_end(args);
	snprintf(to.sun_path, sizeof to.sun_path, "%s/%s", getenv("VIRTUAL_USB"), name);
	int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	if (connect(fd, (struct sockaddr *)&to, sizeof to) == 0)
		return fd;
	close(fd);
	return -ENODEV;
}

struct handle *bus_open(int address) {
	struct handle *h = malloc(sizeof *h);

	*h = (struct handle){address, -1, -1, -1};
	return h;
}

/* As with a real interface, one program has the claim, until it lets go or dies. */
int bus_claim(struct handle *h) {
	h->lock = open_file(h->address, "descriptors");
	if (h->lock >= 0 && flock(h->lock, LOCK_EX | LOCK_NB) != 0) {
		bus_release(h);
		return -EBUSY;
	}
	h->bulk = bus_connect("devices/%d-%d/bulk", BUS_NUMBER, h->address);
	h->interrupt = bus_connect("devices/%d-%d/interrupt", BUS_NUMBER, h->address);
	if (h->bulk >= 0 && h->interrupt >= 0)
		return 0;
	bus_release(h);
	return -ENODEV;
}

void bus_release(struct handle *h) {
	close(h->bulk);
	close(h->interrupt);
	close(h->lock);
	h->lock = h->bulk = h->interrupt = -1;
}

int bus_bulk(struct handle *h, int endpoint, void *data, int size, int timeout_ms) {
	struct pollfd reply = {h->bulk, POLLIN};

	/* An empty packet only marks the end of a message, and would read as a closed socket. */
	if (endpoint == BULK_OUT)
		return size == 0 || send(h->bulk, data, size, MSG_NOSIGNAL) == size ? size : -ENODEV;
	if (TEMP_FAILURE_RETRY(poll(&reply, 1, timeout_ms ? timeout_ms : -1)) == 0)
		return -ETIMEDOUT;
	int n = recv(h->bulk, data, size, MSG_TRUNC);
	return n <= 0 ? -ENODEV : n > size ? -EOVERFLOW : n;
}
