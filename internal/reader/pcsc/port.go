package pcsc

import (
	"context"
	"errors"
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
)

// ErrHung means that a call has not returned. No OS can interrupt it.
var ErrHung = errors.New("the reader has stopped answering")

// A call runs in a goroutine of its own, so that its caller can stop waiting.
type call[T any] struct {
	done     chan struct{}
	deadline time.Time
	value    T
	err      error
}

func start[T any](limit time.Duration, f func() (T, error)) *call[T] {
	c := &call[T]{done: make(chan struct{}), deadline: time.Now().Add(limit)}
	go func() {
		defer close(c.done)
		c.value, c.err = f()
	}()
	return c
}

func (c *call[T]) finished() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

func (c *call[T]) wait(ctx context.Context) (T, error) {
	var none T
	select {
	case <-c.done:
		return c.value, c.err
	case <-time.After(time.Until(c.deadline)):
		return none, ErrHung
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// List is System.Readers within a limit.
func List(ctx context.Context, sys System) ([]string, error) {
	return start(CallLimit, sys.Readers).wait(ctx)
}

// A Port is a Handle whose calls end in bounded time. It serves one goroutine at a time.
type Port struct {
	// Tap sees what passes through Send.
	Tap trace.Tap

	handle Handle
	os     string
	limit  time.Duration
	escape uint32 // the control code that Send uses; zero to transmit
	last   *call[[]byte]
}

// Open is System.Connect within a limit. It waits a moment for a reader that is held, since
// programs that only list readers hold each one briefly.
func Open(ctx context.Context, sys System, name string, mode Mode) (*Port, error) {
	p, err := open(ctx, sys, name, mode)
	for tries := 0; tries < 5 && errors.Is(err, ErrSharingViolation) && pause.For(ctx, 60*time.Millisecond) == nil; tries++ {
		p, err = open(ctx, sys, name, mode)
	}
	return p, err
}

func open(ctx context.Context, sys System, name string, mode Mode) (*Port, error) {
	c := start(CallLimit, func() (Handle, error) { return sys.Connect(name, mode) })
	h, err := c.wait(ctx)
	if err != nil {
		go func() { // a connection that comes too late must not hold the reader
			if <-c.done; c.err == nil {
				c.value.Close()
			}
		}()
		return nil, err
	}
	p := &Port{handle: h, os: sys.OS(), limit: CallLimit}
	if mode == Exclusive {
		p.limit = cardLimit
	}
	return p, nil
}

// do first waits out any call that an earlier caller gave up on.
func (p *Port) do(ctx context.Context, f func() ([]byte, error)) ([]byte, error) {
	return p.doWithin(ctx, p.limit, f)
}

func (p *Port) doWithin(ctx context.Context, limit time.Duration, f func() ([]byte, error)) ([]byte, error) {
	if p.last != nil && !p.last.finished() {
		if _, err := p.last.wait(ctx); !p.last.finished() {
			return nil, err
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	p.last = start(limit, f)
	return p.last.wait(ctx)
}

// Send passes a command to the reader as an escape, once FindEscape has succeeded, and otherwise
// to its card.
func (p *Port) Send(ctx context.Context, command []byte) ([]byte, error) {
	return p.send(ctx, p.limit, command)
}

// Query is Send for a command that is safe to repeat. It outlasts one failure at CCID level.
func (p *Port) Query(ctx context.Context, command []byte) ([]byte, error) {
	reply, err := p.Send(ctx, command)
	if errors.Is(err, ErrNotTransacted) {
		return p.Send(ctx, command)
	}
	return reply, err
}

// Await is Send for a command that the reader is known to hold until a peer comes.
func (p *Port) Await(ctx context.Context, command []byte) ([]byte, error) {
	return p.send(ctx, noLimit, command)
}

// Awaiting reports whether the reader still holds a command of Await, and so takes no other.
func (p *Port) Awaiting() bool {
	return p.last != nil && !p.last.finished() && time.Until(p.last.deadline) > cardLimit
}

func (p *Port) send(ctx context.Context, limit time.Duration, command []byte) ([]byte, error) {
	p.Tap.Sent(trace.Reader, command)
	escape := p.escape
	reply, err := p.doWithin(ctx, limit, func() ([]byte, error) {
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

func (p *Port) Close() error {
	_, err := start(closeLimit, func() ([]byte, error) { return nil, p.handle.Close() }).wait(context.Background())
	return err
}
