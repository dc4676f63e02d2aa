package stream

import (
	"crypto/hmac"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/stream/wire"
)

const (
	// MaxStreams is the most that a listener holds at once. All but one of them are waiting for a touch.
	MaxStreams = 16
	// maxOver is how many streams are remembered once they are over. Their peers may yet come for the
	// last confirmation, or repeat an Open whose data must not be delivered twice.
	maxOver = 64
	// lastTouchWait is the longest wait for a peer that lacks only the last confirmation.
	lastTouchWait = 15 * time.Second
)

var errPeerForgot = errors.New("the peer no longer has it")

// An entry is a stream, with what ties it to its peer.
type entry struct {
	stream *Stream
	// key is known only to the two ends. It and identity count once bound is set, which it is from
	// when a peer may have seen the stream.
	key      wire.Token
	identity string
	bound    bool

	// deadline is when the wait for the peer ends. Only a link that carries the stream clears it, so a
	// peer cannot hold the stream by touching alone.
	deadline time.Time
	timer    *time.Timer
	// lastErr is why the stream is still waiting.
	lastErr error
}

func (e *entry) isFor(identity string) bool {
	return e.bound && identity != "" && e.identity == identity
}

// A table has the streams of one end.
type table struct {
	// timeout is how long a stream waits for its peer to come back; zero is for ever.
	timeout time.Duration
	// capacity returns how many streams may be open at once. It is nil for an end that has just one.
	capacity func() int

	mu      sync.Mutex
	entries []*entry // the newest first
}

func (t *table) listens() bool { return t.capacity != nil }

func (t *table) add(s *Stream) *entry {
	e := &entry{stream: s}
	t.entries = slices.Insert(t.entries, 0, e)
	over := 0
	t.entries = slices.DeleteFunc(t.entries, func(old *entry) bool {
		if !old.stream.isSettled() {
			return false
		}
		over++
		return over > maxOver
	})
	return e
}

// unsettled returns a stream for which a session is still wanted, or nil.
func (t *table) unsettled() *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		if e.bound && !e.stream.isSettled() {
			return e
		}
	}
	return nil
}

// unopened returns a stream that this peer may open, and makes one if a listener has room.
func (t *table) unopened(identity string) *entry {
	open := 0
	var free *entry
	for _, e := range t.entries {
		switch {
		case e.stream.isOver():
			continue
		case e.isFor(identity) && !e.stream.isOpened():
			return e
		case e.bound:
			open++
		default:
			free = e
		}
	}
	if !t.listens() {
		return free
	}
	if open >= t.capacity() {
		return nil
	}
	if free == nil {
		free = t.add(New())
	}
	return free
}

// nextProposal returns the next stream to propose to a peer: those that it has, and then a new one.
// firstTime is set if no peer can have seen the stream.
func (t *table) nextProposal(identity string, proposed []*entry) (e *entry, firstTime bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		waiting := e.stream.isOpened() && !e.stream.isSettled()
		if waiting && e.isFor(identity) && !slices.Contains(proposed, e) {
			return e, false
		}
	}
	e = t.unopened(identity)
	if e == nil || slices.Contains(proposed, e) {
		return nil, false
	}
	if e.bound {
		return e, false
	}
	rand.Read(e.key[:])
	e.identity, e.bound = identity, true
	return e, true
}

// withdraw notes that a peer has passed over a proposal, and so does not have that stream.
func (t *table) withdraw(e *entry, peer Peer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !e.stream.isOpened() {
		e.bound = false
		e.stopWaiting()
		_ = e.stream.rewindTo(0) // nothing is confirmed before a stream opens
		return
	}
	// Under a PSK this may be another of the devices that share it, and the right one may still come.
	if peer.Cert != nil {
		e.stream.Abort(errPeerForgot)
		t.settleLocked(e)
	}
}

// find returns this peer's stream whose key fits.
func (t *table) find(identity string, fits func(key wire.Token) bool) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		if e.isFor(identity) && fits(e.key) {
			return e
		}
	}
	return nil
}

// takeOpen returns the stream for a peer's Open, or nil if this end takes no new one.
func (t *table) takeOpen(identity string, key wire.Token) *entry {
	repeated := t.find(identity, func(known wire.Token) bool { return hmac.Equal(known[:], key[:]) })
	if repeated != nil {
		return repeated
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.unopened(identity)
	if e != nil {
		e.key, e.identity = key, identity
		e.bound = true
	}
	return e
}

// attach stops a stream's timer while a session has it.
func (t *table) attach(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.timer != nil {
		e.timer.Stop()
	}
}

// answered gives a stream its whole timeout again.
func (t *table) answered(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e.stopWaiting()
}

func (e *entry) stopWaiting() {
	if e.timer != nil {
		e.timer.Stop()
	}
	e.deadline = time.Time{}
}

// pause makes a stream wait for the next touch after a break, if it can go on at all.
func (t *table) pause(e *entry, cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.identity == "" {
		e.stream.Abort(fmt.Errorf("%w, and only an authenticated peer can resume", cause))
	}
	if e.identity == "" || e.stream.Err() != nil {
		t.settleLocked(e)
		return
	}

	e.lastErr = cause
	timeout := t.timeout
	if e.stream.isComplete() && (timeout == 0 || timeout > lastTouchWait) {
		timeout = lastTouchWait
	}
	if timeout == 0 {
		return
	}
	if e.deadline.IsZero() {
		e.deadline = time.Now().Add(timeout)
	}
	if e.timer != nil {
		e.timer.Stop()
	}
	e.timer = time.AfterFunc(time.Until(e.deadline), func() { t.expire(e) })
}

func (t *table) expire(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// The last error is only text here: it is not what ended the stream.
	e.stream.Abort(fmt.Errorf("%w, and the peer did not come back to it within %v (last: %s)", link.ErrLost, t.timeout, e.lastErr.Error()))
	t.settleLocked(e)
}

// noteFailure gives the waiting streams a reason to show if they expire.
func (t *table) noteFailure(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		e.lastErr = err
	}
}

// cutAll cuts and settles every stream.
func (t *table) cutAll(cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		e.stream.Abort(cause)
		t.settleLocked(e)
	}
}

func (t *table) settle(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.settleLocked(e)
}

func (t *table) settleLocked(e *entry) {
	if isClosed(e.stream.settled) {
		return
	}
	e.stopWaiting()
	close(e.stream.settled)
}
