// Package stream carries bytes in both directions, over as many sessions as it takes.
//
// A Stream holds the bytes and offsets of both directions, and is all that a user reads and writes.
// Run carries one stream over the sessions of a reader, and a Listener many. In each session, the two
// ends agree on a stream by hellos, and then take turns on it: one sequence number serves both
// directions, so they must never send at once.
package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"nfcsec/internal/stream/wire"
)

const (
	// sendBuffer is enough to keep every turn full, and small enough to deliver soon at a Close.
	sendBuffer = 8 << 10
	// receiveBuffer is the most that the peer may send ahead of the reader.
	receiveBuffer = 32 << 10
)

// A Stream is one two-way connection. Its methods may be called from several goroutines.
type Stream struct {
	writing sync.Mutex // keeps the bytes of one Write together

	mu      sync.Mutex
	changed chan struct{} // closed and replaced at every change
	out     outgoing
	in      incoming

	readDeadline, writeDeadline time.Time
	closed                      bool
	cut                         error // wraps ErrCut

	// opened is closed once the two ends have agreed on the stream, and peer is then set.
	opened chan struct{}
	peer   Peer
	// over is closed once the stream is cut, or both directions have ended and been confirmed.
	over chan struct{}
	// settled is closed once no session is wanted for the stream. The table closes it.
	settled chan struct{}
}

// outgoing is the direction from this end to the peer.
type outgoing struct {
	buffer []byte // from the offset confirmed on
	// confirmed <= sent, and both count the end mark as one byte.
	confirmed, sent int64
	// limit is the offset up to which the peer has room.
	limit         int64
	ended, failed bool
	// endConfirmed is set once the peer has everything.
	endConfirmed bool
	// stopped is set once the peer reads no more, and dropped once data was written in vain.
	stopped, dropped bool
}

// incoming is the direction from the peer to this end.
type incoming struct {
	buffer []byte
	// received counts the end mark as one byte.
	received int64
	// limit is the offset up to which the peer has been told that there is room.
	limit         int64
	ended, failed bool
	// stopped is set once this end reads no more, and stopSent once this session has said so.
	stopped, stopSent bool
}

// New returns a stream that no peer has yet. What is written to it before then may travel with the hello.
func New() *Stream {
	s := &Stream{
		changed: make(chan struct{}),
		opened:  make(chan struct{}),
		over:    make(chan struct{}),
		settled: make(chan struct{}),
	}
	s.out.limit = wire.MaxData
	s.in.limit = wire.MaxData
	return s
}

// Opened is closed once a peer has the stream.
func (s *Stream) Opened() <-chan struct{} { return s.opened }

// Peer describes the session in which the stream was opened.
func (s *Stream) Peer() Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.peer
}

// Over is closed once the stream is cut, or both directions have ended and this end's was confirmed.
func (s *Stream) Over() <-chan struct{} { return s.over }

// AwaitSettled returns once the stream is over and the peer has been told all that it needs, or ctx
// has ended. A process that exits before that leaves its peer waiting for the last confirmation.
func (s *Stream) AwaitSettled(ctx context.Context) {
	select {
	case <-s.over:
	case <-ctx.Done():
	}
	if s.isSettled() {
		return
	}
	select {
	case <-s.settled:
	case <-ctx.Done():
	}
}

// isSettled also holds for a stream that was cut, which does not wait for another touch.
func (s *Stream) isSettled() bool { return isClosed(s.settled) || s.Err() != nil }

// Err says why the stream was cut, and is nil if it was not.
func (s *Stream) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cut
}

// Counts returns the bytes that the peer has confirmed, and those that have come from it.
func (s *Stream) Counts() (sent, received int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sent, received = s.out.confirmed, s.in.received
	if s.out.endConfirmed {
		sent--
	}
	if s.in.ended {
		received--
	}
	return sent, received
}

// Read returns io.EOF only after the peer's own end mark. What arrived before a cut comes before its error.
func (s *Stream) Read(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case s.closed:
			return 0, net.ErrClosed
		case hasPassed(s.readDeadline):
			return 0, os.ErrDeadlineExceeded
		case len(s.in.buffer) > 0 || len(p) == 0:
			n := copy(p, s.in.buffer)
			s.in.buffer = s.in.buffer[n:]
			s.notify()
			return n, nil
		case s.in.failed:
			return 0, ErrPeerFailed
		case s.in.ended:
			return 0, io.EOF
		case s.cut != nil:
			return 0, s.cut
		}
		s.awaitChange(context.Background(), s.readDeadline)
	}
}

// Write returns once the data is in the stream's buffer.
func (s *Stream) Write(p []byte) (written int, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case s.closed:
			return written, net.ErrClosed
		case s.cut != nil:
			return written, s.cut
		case s.out.stopped:
			s.out.dropped = true
			return written, ErrPeerClosed
		case s.out.ended:
			return written, io.ErrClosedPipe
		case hasPassed(s.writeDeadline):
			return written, os.ErrDeadlineExceeded
		}
		n := min(len(p)-written, sendBuffer-len(s.out.buffer))
		if n > 0 {
			s.out.buffer = append(s.out.buffer, p[written:written+n]...)
			written += n
			s.notify()
		}
		if written == len(p) {
			return written, nil
		}
		s.awaitChange(context.Background(), s.writeDeadline)
	}
}

// CloseWrite ends this end's direction. The other goes on.
func (s *Stream) CloseWrite() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	s.out.ended = true
	s.notify()
	return s.cut
}

// Finish ends both directions, and tells the peer whether the data came from a command that failed.
// It returns when the peer has all that was written. If ctx ends before that, the stream is cut.
func (s *Stream) Finish(ctx context.Context, failed bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	s.closed = true
	if !s.out.ended {
		s.out.ended, s.out.failed = true, failed
	}
	s.in.stopped = true
	s.in.buffer = nil
	s.notify()

	for !s.out.endConfirmed && s.cut == nil {
		if ctx.Err() != nil {
			s.cutLocked(context.Cause(ctx))
			break
		}
		s.awaitChange(ctx, time.Time{})
	}
	if !s.out.endConfirmed {
		return s.cut
	}
	if s.out.dropped {
		return ErrPeerClosed
	}
	return nil
}

// Dropped reports whether the peer stopped reading before all that was written had been sent.
func (s *Stream) Dropped() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.out.dropped
}

// Abort cuts the stream, unless it is over. The peer learns of it at this end's next turn.
func (s *Stream) Abort(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cutLocked(cause)
}

func (s *Stream) cutLocked(cause error) {
	if s.isOver() {
		return
	}
	if errors.Is(cause, io.EOF) { // such as that of a serial port, which must not pass for the end of the data
		cause = errors.New(cause.Error())
	}
	s.cut = fmt.Errorf("%w: %w", ErrCut, cause)
	s.out.buffer = nil
	close(s.over)
	s.notify()
}

// SetReadDeadline and SetWriteDeadline are those of a net.Conn. A deadline that passes does not end the stream.
func (s *Stream) SetReadDeadline(t time.Time) { s.setDeadline(&s.readDeadline, t) }

func (s *Stream) SetWriteDeadline(t time.Time) { s.setDeadline(&s.writeDeadline, t) }

func (s *Stream) setDeadline(deadline *time.Time, t time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*deadline = t
	s.notify()
}

func (s *Stream) isOver() bool   { return isClosed(s.over) }
func (s *Stream) isOpened() bool { return isClosed(s.opened) }

// notify wakes all who wait for a change. The lock is held.
func (s *Stream) notify() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// awaitChange releases the lock until the next change, the end of ctx, or the deadline if there is one.
func (s *Stream) awaitChange(ctx context.Context, deadline time.Time) {
	changed := s.changed
	s.mu.Unlock()
	defer s.mu.Lock()

	var expired <-chan time.Time
	if !deadline.IsZero() {
		timer := time.NewTimer(time.Until(deadline))
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-changed:
	case <-expired:
	case <-ctx.Done():
	}
}

func hasPassed(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
