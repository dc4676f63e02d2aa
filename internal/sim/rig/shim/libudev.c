/* libudev, through which pcscd finds readers and hears of plugs. It then picks the driver and the
 * name by itself.
 *
 * The socket "hotplug" brings events of two bytes: '+' or '-', and an address. One byte goes back
 * when pcscd has started on the devices that it found, and one when it has dealt with each event. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "bus.h"

/* A device stands also for its interface, and for its entry in a list. */
struct udev_device {
	int address;
	char action; /* 0 unless it comes from an event */
	char name[8], node[32], value[128];
};

static struct udev_device devices[MAX_ADDRESS + 1];
static int hotplug;

static struct udev_device *at(int address, char action) {
	struct udev_device *d = &devices[address];

	d->address = address;
	d->action = action;
	snprintf(d->name, sizeof d->name, "%d", address);
	snprintf(d->node, sizeof d->node, "/dev/bus/usb/%03d/%03d", BUS_NUMBER, address);
	return d;
}

static struct udev_device *after(int address) {
	struct device found;

	return bus_next(address, &found) ? at(found.address, 0) : NULL;
}

static void acknowledge(void) { send(hotplug, "", 1, MSG_NOSIGNAL); }

void *udev_new(void) { return devices; }
void *udev_unref(void *udev) { return NULL; }

void *udev_enumerate_new(void *udev) { return devices; }
int udev_enumerate_add_match_subsystem(void *list, const char *subsystem) { return 0; }
int udev_enumerate_scan_devices(void *list) { return 0; }
void *udev_enumerate_get_list_entry(void *list) { return after(0); }
void *udev_enumerate_unref(void *list) { return NULL; }
void *udev_list_entry_get_next(struct udev_device *d) { return after(d->address); }
const char *udev_list_entry_get_name(struct udev_device *d) { return d->name; }

void *udev_device_new_from_syspath(void *udev, const char *name) { return at(atoi(name), 0); }
void *udev_device_get_parent_with_subsystem_devtype(void *d, const char *subsystem, const char *type) { return d; }
const char *udev_device_get_devnode(struct udev_device *d) { return d->node; }
const char *udev_device_get_sysname(struct udev_device *d) { return d->name; }
const char *udev_device_get_action(struct udev_device *d) { return d->action == '+' ? "add" : "remove"; }

const char *udev_device_get_sysattr_value(struct udev_device *d, const char *name) {
	return bus_attribute(d->address, name, d->value, sizeof d->value) < 0 ? NULL : d->value;
}

void *udev_device_unref(struct udev_device *d) {
	if (d->action)
		acknowledge();
	return NULL;
}

void *udev_monitor_new_from_netlink(void *udev, const char *name) {
	hotplug = bus_connect("hotplug");
	return &hotplug;
}

int udev_monitor_filter_add_match_subsystem_devtype(void *monitor, const char *subsystem, const char *type) { return 0; }
int udev_monitor_enable_receiving(void *monitor) { return 0; }

int udev_monitor_get_fd(void *monitor) {
	acknowledge();
	return hotplug;
}

void *udev_monitor_receive_device(void *monitor) {
	uint8_t event[2];

	return recv(hotplug, event, sizeof event, 0) == sizeof event ? at(event[1], event[0]) : NULL;
}
