package pcsc

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"unsafe"

	"github.com/ebitengine/purego"
)

const (
	scopeSystem = 2
	leaveCard   = 0
	resetCard   = 1
	unpowerCard = 2
	maxReply    = 65536 + 2
	maxNames    = 16384 // characters in the list of readers

	windowsUnsupported = 0x80100022
)

// library is the C API. The files for each OS give the widths of dword, handle and char.
type library struct {
	establish  func(scope dword, reserved1, reserved2 uintptr, context *handle) dword
	release    func(context handle) dword
	list       func(context handle, groups uintptr, names *char, size *dword) dword
	connect    func(context handle, name *char, mode, protocols dword, card *handle, active *dword) dword
	reconnect  func(card handle, mode, protocols, initialization dword, active *dword) dword
	disconnect func(card handle, disposition dword) dword
	transmit   func(card handle, pci *[2]dword, in *byte, inSize dword, replyPCI uintptr, out *byte, outSize *dword) dword
	control    func(card handle, code dword, in *byte, inSize dword, out *byte, capacity dword, outSize *dword) dword
}

var load = sync.OnceValues(func() (*library, error) {
	lookup, err := openLibrary()
	bind := func(name string) (address uintptr) {
		if err == nil {
			address, err = lookup(name)
		}
		return address
	}
	l := new(library)
	register(&l.establish, bind("SCardEstablishContext"))
	register(&l.release, bind("SCardReleaseContext"))
	register(&l.list, bind("SCardListReaders"+wideSuffix))
	register(&l.connect, bind("SCardConnect"+wideSuffix))
	register(&l.reconnect, bind("SCardReconnect"))
	register(&l.disconnect, bind("SCardDisconnect"))
	register(&l.transmit, bind("SCardTransmit"))
	register(&l.control, bind(controlSymbol))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoLibrary, err)
	}
	return l, nil
})

func register[F any](function *F, address uintptr) {
	if address != 0 {
		purego.RegisterFunc(function, address)
	}
}

func check(result dword) error {
	switch code := Code(result); code {
	case 0:
		return nil
	case windowsUnsupported:
		return ErrUnsupported
	default:
		return code
	}
}

// Native is the PC/SC service of this machine. Every use has a context of its own, so that a
// blocked reader holds up no other and a restarted service is found again.
type Native struct{}

func (Native) OS() string { return runtime.GOOS }

func establish() (*library, handle, error) {
	l, err := load()
	if err != nil {
		return nil, 0, err
	}
	var context handle
	err = check(l.establish(scopeSystem, 0, 0, &context))
	return l, context, err
}

// cString returns text as the library takes it.
func cString(text string) *char { return &toC(text + "\x00")[0] }

func (Native) Readers() ([]string, error) {
	l, context, err := establish()
	if err != nil {
		return nil, err
	}
	defer l.release(context)
	names := make([]char, maxNames)
	size := dword(maxNames)
	err = check(l.list(context, 0, &names[0], &size))
	if errors.Is(err, ErrNoReaders) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	size = min(size, maxNames) // the service's count is not trusted
	return strings.FieldsFunc(fromC(names[:size]), func(r rune) bool { return r == 0 }), nil
}

func (Native) Connect(name string, mode Mode) (Handle, error) {
	l, context, err := establish()
	if err != nil {
		return nil, err
	}
	h := &nativeHandle{library: l, context: context, mode: mode, reply: make([]byte, maxReply)}
	h.lock, err = lock(name)
	if err == nil {
		err = check(l.connect(context, cString(name), dword(mode), h.protocols(), &h.card, &h.protocol))
	}
	if err != nil {
		h.releaseContext()
		return nil, err
	}
	return h, nil
}

type nativeHandle struct {
	*library
	context, card handle
	mode          Mode
	protocol      dword
	lock          io.Closer
	reply         []byte
}

func (h *nativeHandle) protocols() dword { return dword(Protocols(runtime.GOOS, h.mode)) }

func (h *nativeHandle) Transmit(apdu []byte) ([]byte, error) {
	pci := [2]dword{h.protocol, dword(2 * unsafe.Sizeof(h.protocol))} // SCARD_IO_REQUEST: the protocol, and its own size
	size := dword(maxReply)
	result := h.transmit(h.card, &pci, unsafe.SliceData(apdu), dword(len(apdu)), 0, &h.reply[0], &size)
	return h.copyReply(size, result)
}

func (h *nativeHandle) Control(code uint32, in []byte) ([]byte, error) {
	var size dword
	result := h.control(h.card, dword(code), unsafe.SliceData(in), dword(len(in)), &h.reply[0], maxReply, &size)
	return h.copyReply(size, result)
}

func (h *nativeHandle) copyReply(size, result dword) ([]byte, error) {
	if err := check(result); err != nil {
		return nil, err
	}
	size = min(size, maxReply) // the driver's count is not trusted
	return append([]byte{}, h.reply[:size]...), nil
}

func (h *nativeHandle) Reset() error {
	return check(h.reconnect(h.card, dword(h.mode), h.protocols(), resetCard, &h.protocol))
}

// powerCardOff uses a second connection, as only the end of one leaves a card off. With no card,
// nothing reaches the reader.
func (h *nativeHandle) powerCardOff(name string) {
	if runtime.GOOS != "linux" || h.mode != Direct {
		return
	}
	var second handle
	var protocol dword
	err := check(h.connect(h.context, cString(name), dword(Direct), 0, &second, &protocol))
	if err == nil {
		h.disconnect(second, unpowerCard)
	}
}

func (h *nativeHandle) Close() error {
	defer h.releaseContext()
	return check(h.disconnect(h.card, leaveCard))
}

func (h *nativeHandle) releaseContext() {
	if h.lock != nil {
		h.lock.Close()
	}
	h.release(h.context)
}
