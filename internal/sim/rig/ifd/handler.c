/* An IFD handler for pcscd that forwards each call to the Unix socket named by DEVICENAME.
 * Request and reply are both: a kind or result, a control code, a length (32 bits each, in this
 * machine's order), and the data. It declares what it needs of ifdhandler.h, so that it builds
 * without pcsc-lite's headers. */
#include <poll.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

typedef unsigned long DWORD;
typedef struct { DWORD protocol, length; } SCARD_IO_HEADER;

enum { ERROR_TAG = 600, COMMUNICATION_ERROR = 612, ICC_PRESENT = 615, ICC_NOT_PRESENT = 616 };
enum { POWER_DOWN = 501, TAG_THREAD_SAFE = 0xfad, TAG_SIMULTANEOUS_ACCESS = 0xfaf, TAG_WAIT_FOR_CARD = 0xfb3 };
enum { GET_ATR, RESET, TRANSMIT, CONTROL, WATCH_CARD };
enum { MAX_READERS = 16, MAX_ATR = 33 };

/* A reader's second socket brings a byte whenever a card comes or goes. */
static int sockets[MAX_READERS], watches[MAX_READERS];
#define WATCH(lun) watches[((lun) >> 16) % MAX_READERS]
#define SOCKET(lun) sockets[((lun) >> 16) % MAX_READERS]

static int put(int fd, const void *data, size_t n) {
	return n == 0 || send(fd, data, n, MSG_NOSIGNAL) == (ssize_t)n;
}

static int get(int fd, void *data, size_t n) {
	return n == 0 || recv(fd, data, n, MSG_WAITALL) == (ssize_t)n;
}

static long call(DWORD lun, uint32_t kind, uint32_t code, const void *in, DWORD in_size, void *out, DWORD *out_size) {
	uint32_t head[3] = {kind, code, in_size};
	DWORD capacity = *out_size;
	int fd = SOCKET(lun);

	*out_size = 0;
	if (!put(fd, head, sizeof head) || !put(fd, in, in_size) || !get(fd, head, sizeof head))
		return COMMUNICATION_ERROR;
	if (head[2] > capacity) {
		char skipped;
		while (head[2]-- > 0 && get(fd, &skipped, 1)) {}
		return COMMUNICATION_ERROR;
	}
	if (!get(fd, out, head[2]))
		return COMMUNICATION_ERROR;
	*out_size = head[2];
	return head[0];
}

static int dial(int *fd, const char *path) {
	struct sockaddr_un address = {.sun_family = AF_UNIX};

	strncpy(address.sun_path, path, sizeof address.sun_path - 1);
	*fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	return connect(*fd, (struct sockaddr *)&address, sizeof address) == 0;
}

long IFDHCreateChannelByName(DWORD lun, char *path) {
	uint32_t head[3] = {WATCH_CARD};

	return dial(&SOCKET(lun), path) && dial(&WATCH(lun), path) && put(WATCH(lun), head, sizeof head) ? 0 : COMMUNICATION_ERROR;
}

long IFDHCreateChannel(DWORD lun, DWORD channel) { return COMMUNICATION_ERROR; }

long IFDHCloseChannel(DWORD lun) { return close(SOCKET(lun)) | close(WATCH(lun)) ? COMMUNICATION_ERROR : 0; }

static long wait_for_card(DWORD lun, int timeout_ms) {
	struct pollfd change = {WATCH(lun), POLLIN};
	char byte;

	return poll(&change, 1, timeout_ms) <= 0 || get(change.fd, &byte, 1) ? 0 : COMMUNICATION_ERROR;
}

long IFDHGetCapabilities(DWORD lun, DWORD tag, DWORD *size, unsigned char *value) {
	long (*wait)(DWORD, int) = wait_for_card;

	/* Without this, pcscd looks for a card every 400 ms. */
	if (tag == TAG_WAIT_FOR_CARD) {
		memcpy(value, &wait, *size = sizeof wait);
		return 0;
	}
	/* Without these two, readers of one name collapse into one, and a blocked reader blocks the rest. */
	if (tag != TAG_SIMULTANEOUS_ACCESS && tag != TAG_THREAD_SAFE)
		return ERROR_TAG;
	*size = 1;
	*value = tag == TAG_THREAD_SAFE ? 1 : MAX_READERS;
	return 0;
}

long IFDHSetCapabilities(DWORD lun, DWORD tag, DWORD size, unsigned char *value) { return ERROR_TAG; }

long IFDHSetProtocolParameters(DWORD lun, DWORD protocol, unsigned char flags,
		unsigned char pts1, unsigned char pts2, unsigned char pts3) {
	return 0;
}

long IFDHPowerICC(DWORD lun, DWORD action, unsigned char *atr, DWORD *size) {
	if (action == POWER_DOWN)
		return 0;
	*size = MAX_ATR;
	return call(lun, RESET, 0, 0, 0, atr, size);
}

long IFDHICCPresence(DWORD lun) {
	unsigned char atr[MAX_ATR];
	DWORD size = sizeof atr;
	long result = call(lun, GET_ATR, 0, 0, 0, atr, &size);

	return result ? result : size ? ICC_PRESENT : ICC_NOT_PRESENT;
}

long IFDHTransmitToICC(DWORD lun, SCARD_IO_HEADER pci, unsigned char *in, DWORD in_size,
		unsigned char *out, DWORD *out_size, SCARD_IO_HEADER *reply_pci) {
	return call(lun, TRANSMIT, 0, in, in_size, out, out_size);
}

long IFDHControl(DWORD lun, DWORD code, unsigned char *in, DWORD in_size,
		unsigned char *out, DWORD capacity, DWORD *out_size) {
	*out_size = capacity;
	return call(lun, CONTROL, code, in, in_size, out, out_size);
}
