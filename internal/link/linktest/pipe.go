// Package linktest joins two ends in memory, for tests of the layers above a link.
package linktest

import (
	"bytes"
	"context"
	"sync"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
)

// End is one end of a Pipe. Set its fields before use.
type End struct {
	// Timeout is how long Receive waits before link.ErrSilent; zero is for ever.
	Timeout time.Duration
	// Edit, if set, turns each PDU that this end sends into the PDUs that arrive.
	Edit func(pdu []byte) [][]byte

	in, out chan []byte
	closed  chan struct{}
	close   func()
}

// Pipe returns the two ends of a link.
func Pipe() (a, b *End) {
	aToB := make(chan []byte, 16)
	bToA := make(chan []byte, 16)
	closed := make(chan struct{})
	closeBoth := sync.OnceFunc(func() { close(closed) })
	a = &End{in: bToA, out: aToB, closed: closed, close: closeBoth}
	b = &End{in: aToB, out: bToA, closed: closed, close: closeBoth}
	return a, b
}

func (e *End) Send(ctx context.Context, pdu []byte) error {
	pdus := [][]byte{bytes.Clone(pdu)}
	if e.Edit != nil {
		pdus = e.Edit(pdus[0])
	}
	for _, p := range pdus {
		select {
		case <-e.closed:
			return link.ErrLost
		default:
		}
		select {
		case e.out <- p:
		case <-e.closed:
			return link.ErrLost
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (e *End) Receive(ctx context.Context) ([]byte, error) {
	var silent <-chan time.Time
	if e.Timeout > 0 {
		silent = time.After(e.Timeout)
	}
	select {
	case p := <-e.in:
		return p, nil
	case <-e.closed:
		if e.Pending() {
			return <-e.in, nil
		}
		return nil, link.ErrLost
	case <-silent:
		return nil, link.ErrSilent
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (e *End) Await(ctx context.Context, d time.Duration) error {
	if e.Pending() {
		return nil
	}
	return pause.For(ctx, d)
}

func (e *End) Pending() bool { return len(e.in) > 0 }

func (e *End) PartSize() int { return 189 }

// Close ends the link for both ends.
func (e *End) Close() { e.close() }
