package stream

import (
	"context"
	"time"

	"nfcsec/internal/stream/wire"
)

// These methods are a Stream's side toward the session: they make turns of its bytes, and take the peer's.

// unsent is the data that no turn of this session has carried.
func (o *outgoing) unsent() []byte {
	inFlight := min(o.sent-o.confirmed, int64(len(o.buffer)))
	return o.buffer[inFlight:]
}

// sendable is the part of that for which the peer has room.
func (o *outgoing) sendable() []byte {
	unsent := o.unsent()
	room := max(o.limit-o.sent, 0)
	return unsent[:min(int64(len(unsent)), room)]
}

// endDue reports whether the end mark is all that is left to send.
func (o *outgoing) endDue() bool {
	allDataSent := o.sent == o.confirmed+int64(len(o.buffer))
	return o.ended && !o.endConfirmed && allDataSent
}

func (o *outgoing) hasNews() bool { return len(o.sendable()) > 0 || o.endDue() }

func (i *incoming) room() int64 { return int64(receiveBuffer - len(i.buffer)) }

// nextTurn makes this end's turn, of at most size bytes. It carries data and the end mark only if
// withData is set.
func (s *Stream) nextTurn(size int, withData bool) wire.Turn {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := wire.Turn{Received: s.in.received, Room: s.in.room()}
	s.in.limit = t.Received + t.Room
	if s.cut != nil {
		t.Flags = wire.Abort
		return t
	}
	if s.in.stopped {
		t.Flags |= wire.Stop
		s.in.stopSent = true
	}
	if withData {
		data := s.out.sendable()
		fits := min(size-len(t.Marshal()), wire.MaxData)
		t.Data = data[:min(len(data), fits)]
		s.out.sent += int64(len(t.Data))
		if s.out.endDue() {
			t.Flags |= s.out.endFlags()
			s.out.sent++
		}
	}
	if s.out.hasNews() {
		t.Flags |= wire.More
	}
	return t
}

func (o *outgoing) endFlags() wire.Flags {
	if o.failed {
		return wire.End | wire.Failed
	}
	return wire.End
}

// rewindTo takes the count in the peer's hello. The last turn of an earlier session may not have arrived.
func (s *Stream) rewindTo(received int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if received < s.out.confirmed || received > s.out.sent {
		return violation("it says that %d bytes have arrived, and it must be from %d to %d", received, s.out.confirmed, s.out.sent)
	}
	s.out.sent = received
	s.in.stopSent = false
	return nil
}

// takeTurn applies the peer's turn, and reports whether any byte was delivered or confirmed by it.
func (s *Stream) takeTurn(t wire.Turn) (moved bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.Has(wire.Abort) {
		s.cutLocked(ErrAborted)
		return false, nil
	}
	if s.cut != nil {
		return false, nil
	}
	if err := s.checkTurn(t); err != nil {
		return false, err
	}

	moved = t.Received > s.out.confirmed || t.Length() > 0
	s.out.confirmAll()
	s.out.limit = t.Received + t.Room
	if t.Has(wire.Stop) {
		s.out.stop()
	}
	s.in.deliver(t)
	if s.out.endConfirmed && s.in.ended && !s.isOver() {
		close(s.over)
	}
	s.notify()
	return moved, nil
}

func (s *Stream) checkTurn(t wire.Turn) error {
	// A session loses nothing, so each turn confirms all that came before it.
	if t.Received != s.out.sent {
		return violation("it says that %d bytes have arrived, and %d were sent", t.Received, s.out.sent)
	}
	if t.Received+t.Room < s.out.limit {
		return violation("it took back room that it had given")
	}
	if s.in.ended && t.Length() > 0 {
		return violation("it sent more after its end")
	}
	if len(t.Data) > 0 && s.in.received+int64(len(t.Data)) > s.in.limit {
		return violation("it sent more than there was room for")
	}
	return nil
}

func (o *outgoing) confirmAll() {
	arrived := o.sent - o.confirmed
	if arrived > int64(len(o.buffer)) {
		o.endConfirmed = true
		arrived--
	}
	o.buffer = o.buffer[arrived:]
	o.confirmed = o.sent
}

// stop drops what the peer would not read. The end mark still goes, so that the stream ends as any other.
func (o *outgoing) stop() {
	if len(o.buffer) > 0 {
		o.dropped = true
	}
	o.buffer = nil
	o.stopped, o.ended = true, true
}

func (i *incoming) deliver(t wire.Turn) {
	if !i.stopped {
		i.buffer = append(i.buffer, t.Data...)
	}
	i.received += t.Length()
	if t.Has(wire.End) {
		i.ended, i.failed = true, t.Has(wire.Failed)
	}
}

// holdTurn waits until this end has something to say, for at most the given time.
func (s *Stream) holdTurn(ctx context.Context, hold time.Duration, peers wire.Turn) {
	deadline := time.Now().Add(hold)
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.mustAnswer(peers) && !hasPassed(deadline) && ctx.Err() == nil {
		s.awaitChange(ctx, deadline)
	}
}

func (s *Stream) mustAnswer(peers wire.Turn) bool {
	stopDue := s.in.stopped && !s.in.stopSent && !s.in.ended
	peerOutOfRoom := s.in.limit == s.in.received && !s.in.ended
	roomAgain := peerOutOfRoom && s.in.room() >= wire.MaxData
	return s.isOver() || s.out.hasNews() || peers.Has(wire.More) || stopDue || roomAgain
}

// open records the peer at the first agreement on the stream, and reports whether this is the first.
func (s *Stream) open(peer Peer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isOpened() {
		return false
	}
	s.peer = peer
	close(s.opened)
	return true
}

// isComplete reports whether both directions have ended, and this end's was confirmed.
func (s *Stream) isComplete() bool { return s.isOver() && s.Err() == nil }
