// Package pcsc is a thin binding of the system's PC/SC library, behind interfaces that models
// of readers implement too.
package pcsc

// System is the PC/SC service. Its errors, and a Handle's, wrap a Code or ErrNoLibrary.
// Nothing interrupts its calls; List and Open put a limit on them. Its values must be comparable.
type System interface {
	// OS is the GOOS whose control codes the service takes.
	OS() string
	// Readers lists the readers' names; with none attached the list is empty.
	Readers() ([]string, error)
	Connect(name string, mode Mode) (Handle, error)
}

// Mode says how a connection shares a reader with others.
type Mode int

const (
	Exclusive Mode = 1 // needs a card
	Shared    Mode = 2 // needs a card
	Direct    Mode = 3 // the reader itself, with or without a card
)

// Handle is an open reader.
type Handle interface {
	Transmit(apdu []byte) ([]byte, error)
	Control(code uint32, in []byte) ([]byte, error)
	// Reset resets the card and connects to it again.
	Reset() error
	Close() error
}

// ControlCode is SCARD_CTL_CODE.
func ControlCode(os string, n uint32) uint32 {
	if os == "windows" {
		return 0x310000 + 4*n
	}
	return 0x42000000 + n
}

// Protocols returns the preferred protocols for a connection. In direct mode macOS refuses none,
// and Windows refuses any. RAW is never offered: it sticks in pcscd.
func Protocols(os string, mode Mode) uint32 {
	if mode == Direct && os != "darwin" {
		return 0
	}
	return 1 | 2 // T=0, T=1
}
