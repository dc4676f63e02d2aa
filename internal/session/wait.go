package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/reader"
)

var (
	// ErrNoPeer means that the timeout passed with no link that worked.
	ErrNoPeer = errors.New("no peer came")
	// ErrUnstable comes with ErrNoPeer if a peer did come, and its links kept breaking.
	ErrUnstable = errors.New("a peer is there, but its links keep breaking")
	// ErrLLCP means that the peer offers only the NFC Forum's own protocols.
	ErrLLCP = errors.New("found a phone or other device that offers only LLCP, and not NFC-SEC")
)

// A NoPeerError is ErrNoPeer, with what is known of the wait.
type NoPeerError struct {
	Waited time.Duration
	Reader reader.Info
	// Blocked is set if something held up the Initiator's reader for seconds at a time.
	Blocked bool
	// Last is the most telling failure meanwhile, if there was any.
	Last     error
	unstable bool
}

func (e *NoPeerError) Error() string {
	switch {
	case e.unstable:
		return fmt.Sprintf("%v, and none worked within %v: %v", ErrUnstable, e.Waited, e.Last)
	case e.Last != nil:
		return fmt.Sprintf("%v within %v: %v", ErrNoPeer, e.Waited, e.Last)
	}
	return fmt.Sprintf("%v within %v", ErrNoPeer, e.Waited)
}

func (e *NoPeerError) Is(kind error) bool {
	if kind == ErrUnstable {
		return e.unstable
	}
	return kind == ErrNoPeer
}

func (e *NoPeerError) Unwrap() error { return e.Last }

// wait is one wait for a peer, over any number of attempts.
type wait struct {
	timeout  time.Duration // zero for none
	deadline time.Time

	// These become the fields of a NoPeerError.
	last              error
	unstable, blocked bool
}

func newWait(timeout time.Duration) *wait {
	return &wait{timeout: timeout, deadline: time.Now().Add(timeout)}
}

// limit returns a context that ends with the wait.
func (w *wait) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	if w.timeout == 0 {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, w.deadline)
}

func (w *wait) expired() bool { return w.timeout != 0 && time.Now().After(w.deadline) }

func (w *wait) noPeerError(info reader.Info) error {
	return &NoPeerError{
		Waited:   w.timeout,
		Reader:   info,
		Blocked:  w.blocked && w.last == nil,
		Last:     w.last,
		unstable: w.unstable,
	}
}
