/* A stand-in for winscard.dll that forwards to models on the loopback port $WINSCARD_PORT.
 *
 * Every signature, constant and result here comes from mingw-w64's headers, and none crosses to the
 * models as a number. So a caller that has one of them wrong is refused, or misreads the result.
 *
 * A context is a socket, and has at most one connection to a reader. Request and reply are both a
 * kind or outcome, a length (32 bits each), and the data. */
#include <winsock2.h>

#include <stdlib.h>
#include <windows.h>
#include <winscard.h>

enum { LIST, CONNECT_DIRECT, CONNECT_SHARED, CONNECT_EXCLUSIVE, DISCONNECT, RESET, TRANSMIT, ESCAPE };

/* In the order of outcomes in main.go. */
static const LONG results[] = {
	SCARD_S_SUCCESS, SCARD_E_NO_READERS_AVAILABLE, SCARD_E_UNKNOWN_READER, SCARD_E_SHARING_VIOLATION, SCARD_E_NO_SMARTCARD,
	SCARD_W_REMOVED_CARD, SCARD_E_PROTO_MISMATCH, SCARD_E_NOT_TRANSACTED, ERROR_INVALID_FUNCTION,
};

/* Handles have their upper half set, so that one cut to 32 bits is refused. */
#define CONTEXT_MARK ((ULONG_PTR)0xc7 << 56)
#define CARD_MARK ((ULONG_PTR)0xca << 56)
#define MARK_OF(handle) ((handle) & (ULONG_PTR)0xff << 56)

static BOOL put(SOCKET s, const void *data, DWORD size) { return size == 0 || send(s, data, size, 0) == size; }

static BOOL get(SOCKET s, char *data, DWORD size) {
	for (int n; size > 0; data += n, size -= n)
		if ((n = recv(s, data, size, 0)) <= 0)
			return FALSE;
	return TRUE;
}

/* out_size is the capacity, and then the size. It is NULL if no data comes back. */
static LONG call(ULONG_PTR handle, ULONG_PTR mark, DWORD kind, const void *in, DWORD in_size, void *out, DWORD *out_size) {
	SOCKET s = handle & ~mark;
	DWORD head[2] = {kind, in_size};

	if (MARK_OF(handle) != mark)
		return SCARD_E_INVALID_HANDLE;
	if (!put(s, head, sizeof head) || !put(s, in, in_size) || !get(s, (char *)head, sizeof head))
		return SCARD_E_SERVICE_STOPPED;
	if (head[1] > (out_size ? *out_size : 0))
		return SCARD_E_INSUFFICIENT_BUFFER;
	if (out_size)
		*out_size = head[1];
	if (!get(s, out, head[1]))
		return SCARD_E_SERVICE_STOPPED;
	return head[0] < ARRAYSIZE(results) ? results[head[0]] : SCARD_F_INTERNAL_ERROR;
}

LONG WINAPI SCardEstablishContext(DWORD scope, LPCVOID reserved1, LPCVOID reserved2, LPSCARDCONTEXT context) {
	const char *port = getenv("WINSCARD_PORT");
	WSADATA winsock;
	BOOL on = TRUE;

	if ((scope != SCARD_SCOPE_USER && scope != SCARD_SCOPE_SYSTEM) || reserved1 || reserved2)
		return SCARD_E_INVALID_VALUE;
	if (!port || WSAStartup(MAKEWORD(2, 2), &winsock))
		return SCARD_E_NO_SERVICE;
	struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(atoi(port)), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
	SOCKET s = socket(AF_INET, SOCK_STREAM, 0);
	setsockopt(s, IPPROTO_TCP, TCP_NODELAY, (char *)&on, sizeof on);
	if (connect(s, (struct sockaddr *)&to, sizeof to)) {
		closesocket(s);
		return SCARD_E_NO_SERVICE;
	}
	*context = s | CONTEXT_MARK;
	return SCARD_S_SUCCESS;
}

LONG WINAPI SCardReleaseContext(SCARDCONTEXT context) {
	return MARK_OF(context) != CONTEXT_MARK || closesocket(context & ~CONTEXT_MARK) ? SCARD_E_INVALID_HANDLE : SCARD_S_SUCCESS;
}

/* Names cross as UTF-8, and Wine converts them. */
LONG WINAPI SCardListReadersW(SCARDCONTEXT context, LPCWSTR groups, LPWSTR names, LPDWORD characters) {
	char utf8[4096];
	DWORD size = sizeof utf8;
	LONG result = call(context, CONTEXT_MARK, LIST, NULL, 0, utf8, &size);

	if (result == SCARD_S_SUCCESS && !(*characters = MultiByteToWideChar(CP_UTF8, 0, utf8, size, names, names ? *characters : 0)))
		return SCARD_E_INSUFFICIENT_BUFFER;
	return result;
}

LONG WINAPI SCardConnectW(SCARDCONTEXT context, LPCWSTR name, DWORD mode, DWORD protocols, LPSCARDHANDLE card, LPDWORD protocol) {
	char utf8[512];
	int size = WideCharToMultiByte(CP_UTF8, 0, name, wcslen(name), utf8, sizeof utf8, NULL, NULL);
	DWORD kind;

	/* Users report this result for a direct connection that offers a protocol. */
	if (mode == SCARD_SHARE_DIRECT && protocols != SCARD_PROTOCOL_UNDEFINED)
		return SCARD_W_REMOVED_CARD;
	if (mode == SCARD_SHARE_DIRECT)
		kind = CONNECT_DIRECT;
	else if (mode == SCARD_SHARE_SHARED && protocols == SCARD_PROTOCOL_Tx)
		kind = CONNECT_SHARED;
	else if (mode == SCARD_SHARE_EXCLUSIVE && protocols == SCARD_PROTOCOL_Tx)
		kind = CONNECT_EXCLUSIVE;
	else
		return SCARD_E_INVALID_VALUE;
	*card = (context & ~CONTEXT_MARK) | CARD_MARK;
	*protocol = kind == CONNECT_DIRECT ? SCARD_PROTOCOL_UNDEFINED : SCARD_PROTOCOL_T1;
	return call(context, CONTEXT_MARK, kind, utf8, size, NULL, NULL);
}

LONG WINAPI SCardReconnect(SCARDHANDLE card, DWORD mode, DWORD protocols, DWORD initialization, LPDWORD protocol) {
	if (mode != SCARD_SHARE_EXCLUSIVE || protocols != SCARD_PROTOCOL_Tx || initialization != SCARD_RESET_CARD)
		return SCARD_E_INVALID_VALUE;
	*protocol = SCARD_PROTOCOL_T1;
	return call(card, CARD_MARK, RESET, NULL, 0, NULL, NULL);
}

LONG WINAPI SCardDisconnect(SCARDHANDLE card, DWORD disposition) {
	return disposition != SCARD_LEAVE_CARD ? SCARD_E_INVALID_VALUE : call(card, CARD_MARK, DISCONNECT, NULL, 0, NULL, NULL);
}

LONG WINAPI SCardTransmit(SCARDHANDLE card, LPCSCARD_IO_REQUEST pci, LPCBYTE in, DWORD in_size,
		LPSCARD_IO_REQUEST reply_pci, LPBYTE out, LPDWORD out_size) {
	if (pci->dwProtocol != SCARD_PROTOCOL_T1 || pci->cbPciLength != sizeof *pci)
		return SCARD_E_INVALID_PARAMETER;
	return call(card, CARD_MARK, TRANSMIT, in, in_size, out, out_size);
}

/* Microsoft's driver takes escapes under this code. */
LONG WINAPI SCardControl(SCARDHANDLE card, DWORD code, LPCVOID in, DWORD in_size, LPVOID out, DWORD capacity, LPDWORD out_size) {
	if (code != SCARD_CTL_CODE(3500))
		return SCARD_E_UNSUPPORTED_FEATURE;
	*out_size = capacity;
	return call(card, CARD_MARK, ESCAPE, in, in_size, out, out_size);
}
