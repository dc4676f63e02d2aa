package session

import (
	"cmp"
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
	contact  contact
	unstable bool
}

// A contact is how far anything got during a wait. A later one says more than an earlier.
type contact int

const (
	noContact     contact = iota
	peerLeft              // the wait follows a session that made progress
	somethingCame         // and gave no session
	peerStalled           // a session made no progress
)

func (e *NoPeerError) Error() string {
	switch {
	case e.unstable:
		return fmt.Sprintf("%v, and none worked within %v: %v", ErrUnstable, e.Waited, e.Last)
	case e.contact == peerStalled:
		return fmt.Sprintf("the peer came, but the transfer got no further within %v: %v", e.Waited, e.Last)
	case e.contact == peerLeft:
		return fmt.Sprintf("the peer did not come back within %v: %v", e.Waited, e.Last)
	case e.Last != nil:
		return fmt.Sprintf("something came, but no link worked within %v: %v", e.Waited, e.Last)
	}
	return fmt.Sprintf("%v within %v", ErrNoPeer, e.Waited)
}

func (e *NoPeerError) Is(kind error) bool {
	if kind == ErrUnstable {
		return e.unstable || e.contact == peerStalled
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
	contact           contact
	unstable, blocked bool
	// sign stands in for last if nothing failed.
	sign error
	// held is why the last attempt could not have the reader, if it could not.
	held error
	// told has the obstacles that the Observer knows of.
	told map[string]bool
}

func newWait(timeout time.Duration) *wait {
	return &wait{timeout: timeout, deadline: time.Now().Add(timeout), told: map[string]bool{}}
}

// noteFailure records a failure of something that came.
func (w *wait) noteFailure(err error) {
	w.last = err
	w.contact = max(w.contact, somethingCame)
}

// noteInterruption records how a session of a Job broke off.
func (w *wait) noteInterruption(err error, progressed bool) {
	w.last = err
	w.contact = peerStalled
	if progressed {
		w.contact = peerLeft
	}
}

// noteSign records that another radio was there, though nothing failed.
func (w *wait) noteSign(what error) {
	// A mere field says less than anything that was done in it.
	if w.sign == nil || !errors.Is(what, errFieldIgnored) {
		w.sign = what
	}
}

// limit returns a context that ends with the wait.
func (w *wait) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	if w.timeout == 0 {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, w.deadline)
}

func (w *wait) expired() bool { return w.timeout != 0 && time.Now().After(w.deadline) }

// timeoutError says why the wait ended with no link.
func (w *wait) timeoutError(info reader.Info) error {
	if w.held != nil {
		return w.held
	}
	return &NoPeerError{
		Waited:   w.timeout,
		Reader:   info,
		Blocked:  w.blocked && w.last == nil,
		Last:     cmp.Or(w.last, w.sign),
		contact:  w.contact,
		unstable: w.unstable,
	}
}
