/* The rig's USB, as the stand-ins for libusb and libudev see it. They are preloaded in place of those
 * libraries, and have only what pcscd, libccid, acsccid and libnfc call.
 *
 * $VIRTUAL_USB is laid out like /sys/bus/usb. The device at address N is the folder devices/1-N,
 * which also holds a SEQPACKET socket for its bulk endpoints and one for its interrupt endpoint. */
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

enum { BUS_NUMBER = 1, MAX_ADDRESS = 127, DEVICE_DESCRIPTOR_SIZE = 18, CLASS_DESCRIPTOR_SIZE = 54 };
enum { CCID_CLASS = 0x0b, INTERRUPT_IN = 0x81, BULK_OUT = 0x02, BULK_IN = 0x82, MAX_PACKET = 64 };

/* Initialisers for the endpoint descriptors of either libusb. */
#define ENDPOINTS {{7, 5, INTERRUPT_IN, 3, 8, 50}, {7, 5, BULK_OUT, 2, MAX_PACKET}, {7, 5, BULK_IN, 2, MAX_PACKET}}

struct device {
	int address;
	uint8_t descriptor[DEVICE_DESCRIPTOR_SIZE], class_descriptor[CLASS_DESCRIPTOR_SIZE];
};

/* An open device. The descriptors are -1 until it is claimed. */
struct handle {
	int address, lock, bulk, interrupt;
};

/* Functions that can fail return a negative errno. */

/* Finds the first device above an address, and returns 0 if there is none. */
int bus_next(int above, struct device *found);
/* Reads one of a device's files as a string, and returns its length. */
int bus_attribute(int address, const char *name, char *value, size_t size);
int bus_string(int address, int index, char *value, size_t size);
/* Connects to a socket, whose path within the bus is given as to printf. */
int bus_connect(const char *format, ...);

struct handle *bus_open(int address);
int bus_claim(struct handle *h);
void bus_release(struct handle *h);
/* Returns the bytes moved. A timeout of 0 is for ever. */
int bus_bulk(struct handle *h, int endpoint, void *data, int size, int timeout_ms);

#pragma GCC visibility pop
