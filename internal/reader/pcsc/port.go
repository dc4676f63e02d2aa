package pcsc

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"nfcsec/internal/pause"
	"nfcsec/internal/trace"
)

const (
	// CallLimit bounds a call to a reader, which gives up on its own chip after 5 s.
	CallLimit = 8 * time.Second
	// cardLimit bounds an APDU, as a card may take long over one.
	cardLimit  = time.Minute
	closeLimit = time.Second
	noLimit    = 100 * 365 * 24 * time.Hour

	// Open retries a reader that another program holds this often, and this far apart.
	heldRetries = 5
	heldGap     = 60 * time.Millisecond
)

// A ReaderError is ErrHung, ErrEscapesOff or ErrNoEscapes, with what its fix depends on.
type ReaderError struct {
	Reader string
	// LibCCID is set if the driver in which a command hung may be libccid, and Size is that command's.
	LibCCID bool
	Size    int
	Err     error
}

func (e *ReaderError) Error() string { return e.Err.Error() }
func (e *ReaderError) Unwrap() error { return e.Err }

// List is System.Readers within a limit.
func List(ctx context.Context, sys System) ([]string, error) {
	return start(CallLimit, ErrHung, sys.Readers).wait(ctx)
}

// A readerID names a reader of one service.
type readerID struct {
	system System
	name   string
}

// closing has the Ports that were closed during a call. Each holds its reader until that call returns.
var closing = struct {
	sync.Mutex
	ports map[readerID]*call[[]byte]
}{ports: map[readerID]*call[[]byte]{}}

// A Port is a Handle whose calls end in bounded time. It serves one goroutine at a time.
type Port struct {
	// Tap sees what passes through Send.
	Tap trace.Tap

	readerID
	mode   Mode
	handle Handle // nil after Disconnect, until the next call
	os     string
	limit  time.Duration
	escape uint32 // the control code that Send uses; zero to transmit
	last   *call[[]byte]
}

// Open is System.Connect within a limit. It waits a moment for a reader that is held, since
// programs that only list readers hold each one briefly.
func Open(ctx context.Context, sys System, name string, mode Mode) (*Port, error) {
	p, err := open(ctx, sys, name, mode)
	for range heldRetries {
		if !errors.Is(err, ErrSharingViolation) {
			break
		}
		if pause.For(ctx, heldGap) != nil {
			break
		}
		p, err = open(ctx, sys, name, mode)
	}
	return p, err
}

func open(ctx context.Context, sys System, name string, mode Mode) (*Port, error) {
	// Each new call to a hung reader would tie up one more of the service's threads.
	closing.Lock()
	earlier := closing.ports[readerID{sys, name}]
	closing.Unlock()
	if err := earlier.drain(ctx); err != nil {
		return nil, err
	}
	c := start(CallLimit, ErrHung, func() (Handle, error) { return sys.Connect(name, mode) })
	h, err := c.wait(ctx)
	if err != nil {
		go func() { // a connection that comes too late must not hold the reader
			<-c.done
			if c.err == nil {
				c.value.Close()
			}
		}()
		return nil, err
	}
	p := &Port{readerID: readerID{sys, name}, mode: mode, handle: h, os: sys.OS(), limit: CallLimit}
	if mode == Exclusive {
		p.limit = cardLimit
	}
	return p, nil
}

// do runs a call on the handle, within the Port's usual limit.
func (p *Port) do(ctx context.Context, f func() ([]byte, error)) ([]byte, error) {
	return p.doWithin(ctx, p.limit, 0, f)
}

// doWithin first waits for any call that an earlier caller gave up on. The size of the command is for ReaderError.
func (p *Port) doWithin(ctx context.Context, limit time.Duration, size int, f func() ([]byte, error)) ([]byte, error) {
	if err := p.last.drain(ctx); err != nil {
		return nil, err
	}
	if err := p.reconnect(ctx); err != nil {
		return nil, err
	}
	hung := &ReaderError{Reader: p.name, LibCCID: p.mayBeLibCCID(), Size: size, Err: ErrHung}
	p.last = start(limit, hung, func() ([]byte, error) {
		reply, err := f()
		if p.unplugged(err) {
			err = ErrReaderUnavailable
		}
		return reply, err
	})
	return p.last.wait(ctx)
}

// mayBeLibCCID goes by the escape's control code. Without one, any driver on Linux may be libccid.
func (p *Port) mayBeLibCCID() bool {
	if p.escape == 0 {
		return p.os == "linux"
	}
	return p.escape == libccidEscape
}

// unplugged reports whether a call failed because the reader has gone. The code that it gets
// depends on the system, the driver, and which of them noticed first.
func (p *Port) unplugged(err error) bool {
	code, failed := errors.AsType[Code](err)
	switch {
	case !failed:
		return false
	case code == ErrInvalidValue && p.os == "linux": // pcscd has dropped the handle, and may have given the name out again
		return true
	}
	names, err := p.system.Readers()
	return err == nil && !slices.Contains(names, p.name)
}

// Send passes a command to the reader as an escape, once FindEscape has succeeded, and otherwise
// to its card.
func (p *Port) Send(ctx context.Context, command []byte) ([]byte, error) {
	return p.SendWithin(ctx, p.limit, command)
}

// Query is Send for a command that is safe to repeat. It retries once after a failure at CCID level.
func (p *Port) Query(ctx context.Context, command []byte) ([]byte, error) {
	reply, err := p.Send(ctx, command)
	if errors.Is(err, ErrNotTransacted) {
		return p.Send(ctx, command)
	}
	return reply, err
}

// Await is Send for a command that the reader is known to hold until a peer comes.
func (p *Port) Await(ctx context.Context, command []byte) ([]byte, error) {
	return p.SendWithin(ctx, noLimit, command)
}

// Awaiting reports whether the reader still holds a command of Await, and so takes no other.
func (p *Port) Awaiting() bool {
	return !p.last.finished() && time.Until(p.last.deadline) > cardLimit
}

// SendWithin is Send with another limit on the call.
func (p *Port) SendWithin(ctx context.Context, limit time.Duration, command []byte) ([]byte, error) {
	p.Tap.Sent(trace.Reader, command)
	escape := p.escape
	reply, err := p.doWithin(ctx, limit, len(command), func() ([]byte, error) {
		if escape != 0 {
			return p.handle.Control(escape, command)
		}
		return p.handle.Transmit(command)
	})
	if err == nil {
		p.Tap.Received(trace.Reader, reply)
	}
	return reply, err
}

// Reset resets the card.
func (p *Port) Reset(ctx context.Context) error {
	_, err := p.do(ctx, func() ([]byte, error) { return nil, p.handle.Reset() })
	return err
}

// PowerCardOff does now what pcscd would do some seconds after it last powered a card. Other
// services do not power cards off, and their Handles lack the method.
func (p *Port) PowerCardOff(ctx context.Context) {
	_ = p.reconnect(ctx) // a failure shows in the next call
	if h, ok := p.handle.(interface{ powerCardOff(name string) }); ok {
		_, _ = p.do(ctx, func() ([]byte, error) {
			h.powerCardOff(p.name)
			return nil, nil
		})
	}
}

// Disconnect releases the reader until the next call, so that another connection can have it alone.
func (p *Port) Disconnect() {
	if p.last.finished() {
		p.Close()
		p.handle = nil
	}
}

func (p *Port) reconnect(ctx context.Context) error {
	if p.handle != nil {
		return nil
	}
	fresh, err := Open(ctx, p.system, p.name, p.mode)
	if err == nil {
		p.handle = fresh.handle
	}
	return err
}

func (p *Port) System() System { return p.system }

func (p *Port) Name() string { return p.name }

// Close leaves a call that has not returned to end first. libpcsclite would wait for it while
// holding the one lock that all readers need.
func (p *Port) Close() error {
	handle := p.handle
	if handle == nil {
		return nil
	}
	disconnect := func() ([]byte, error) { return nil, handle.Close() }
	last := p.last
	if last.finished() {
		_, err := start(closeLimit, ErrHung, disconnect).wait(context.Background())
		return err
	}
	closing.Lock()
	defer closing.Unlock()
	limit := min(time.Until(last.deadline), CallLimit)
	closing.ports[p.readerID] = start(limit, last.overdue, func() ([]byte, error) {
		<-last.done
		return disconnect()
	})
	return nil
}
