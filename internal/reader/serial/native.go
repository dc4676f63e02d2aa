package serial

import (
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"syscall"
	"time"

	"go.bug.st/serial"
)

// native is a Port of the system.
type native struct {
	port  serial.Port
	claim claim
	name  string
	speed int
	wait  time.Duration // the read timeout that is set
	buf   [4096]byte
}

func openNative(name string) (Port, error) {
	c, err := claimPort(name)
	if err != nil {
		return nil, explain(err)
	}
	n := &native{claim: c, name: name, speed: DefaultSpeed}
	if err := n.open(); err != nil {
		c.release()
		return nil, explain(err)
	}
	return n, nil
}

func (n *native) open() error {
	port, err := serial.Open(n.name, &serial.Mode{BaudRate: n.speed})
	if err != nil {
		return err
	}
	n.port = port
	n.wait = 0
	return nil
}

// explain sorts the failures to open a port.
func explain(err error) error {
	code := serial.PortErrorCode(-1)
	if e, ok := errors.AsType[*serial.PortError](err); ok {
		code = e.Code()
	}
	switch {
	case code == serial.PortBusy || errors.Is(err, syscall.EBUSY):
		return ErrBusy
	case code == serial.PermissionDenied || errors.Is(err, fs.ErrPermission):
		return ErrPermission
	case code == serial.PortNotFound || errors.Is(err, fs.ErrNotExist):
		return ErrNoPort
	case code == serial.InvalidSerialPort || errors.Is(err, syscall.ENOTTY):
		return fmt.Errorf("%w: it is another kind of file or device", ErrNoPort)
	}
	return fmt.Errorf("%w: %w", ErrNoPort, err)
}

func (n *native) Send(data []byte) error {
	for len(data) > 0 {
		sent, err := n.port.Write(data)
		if err != nil && !errors.Is(err, syscall.EINTR) {
			return err
		}
		data = data[sent:]
	}
	return nil
}

func (n *native) Receive(wait time.Duration) ([]byte, error) {
	// Windows counts in milliseconds, and gives zero another meaning.
	wait = max(wait, time.Millisecond)
	if wait != n.wait {
		if err := n.port.SetReadTimeout(wait); err != nil {
			return nil, err
		}
		n.wait = wait
	}
	size, err := n.port.Read(n.buf[:])
	if e, ok := errors.AsType[*serial.PortError](err); ok && e.Code() == serial.PortClosed {
		err = errors.New("its device was removed") // the library's words blame this program
	}
	return n.buf[:size], err
}

func (n *native) SetSpeed(baud int) error {
	_ = n.port.Drain() // the caller has also waited for as long as its bytes take
	err := n.set(baud)
	if err == nil {
		n.speed = baud
		return nil
	}
	if restoreErr := n.set(n.speed); restoreErr != nil { // on Windows, a refusal closes the port
		n.port.Close()
		err = errors.Join(err, n.open())
	}
	return err
}

func (n *native) set(baud int) error {
	if runtime.GOOS == "darwin" { // its termios may refuse any change while it holds a speed that it has no name for
		_ = n.port.SetMode(&serial.Mode{BaudRate: DefaultSpeed})
	}
	if err := n.port.SetMode(&serial.Mode{BaudRate: baud}); err != nil {
		return err
	}
	return n.claim.confirm(baud)
}

func (n *native) Close() error {
	defer n.claim.release()
	return n.port.Close()
}
