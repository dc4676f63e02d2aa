package transfer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
)

const (
	magic  = "nfcsec"
	newest = 2 // version of the framing

	sends    = 's'
	receives = 'r'
)

// IsHello reports whether a channel's first data begins a framed transfer.
func IsHello(data []byte) bool {
	return len(data) >= len(magic)+2 && bytes.HasPrefix(data, []byte(magic))
}

// greet exchanges hellos, and returns a line in the lower of the two ends' versions. The first turn
// is the Initiator's, whichever way the data will go. From version 2 on, a receiver adds its state.
func greet(ctx context.Context, peer Peer, version, intent byte, state []byte) (*line, error) {
	var out, in []byte
	var err error
	if peer.Role == link.Initiator {
		err = peer.Send(ctx, append([]byte(magic), version, intent))
	}
	if err == nil {
		in, err = nextData(ctx, peer)
	}
	switch {
	case errors.Is(err, link.ErrSilent), sec.Failed(err, sec.CheckSequence):
		return nil, fmt.Errorf("%w (%w)", ErrNotFramed, err) // a raw peer says nothing, or speaks out of turn
	case err != nil:
		return nil, err
	case !IsHello(in):
		peer.Abort(ctx, "expected nfcsec's transfer framing; use --raw on both ends or on neither")
		return nil, ErrNotFramed
	}
	l := &line{peer: peer, version: min(version, in[len(magic)]), in: in[len(magic)+2:]}
	theirs := in[len(magic)+1]
	if l.version == 0 || theirs != sends && theirs != receives {
		return nil, violation("its hello is invalid")
	}
	if peer.Role == link.Target {
		out = append([]byte(magic), l.version, intent)
	}
	switch {
	case theirs == intent:
		if out != nil {
			_ = peer.Send(ctx, out) // so that the peer can say the same
		}
		return nil, fmt.Errorf("%w: each one %s", ErrSameSide, map[byte]string{sends: "sends", receives: "receives"}[intent])
	case l.version > 1:
		out = append(out, state...)
	case intent == sends:
		l.out, out = out, nil // it travels with the offer
	}
	if out != nil {
		err = peer.Send(ctx, out)
	}
	return l, err
}

// opening returns the peer's first message after its hello, which may have come in the same ENC.
func (l *line) opening(ctx context.Context) (data []byte, err error) {
	if data, l.in = l.in, nil; len(data) > 0 {
		return data, nil
	}
	return nextData(ctx, l.peer)
}

// A lineID is the sender's random name for a line. It also salts the line's checks.
type lineID [16]byte

// A ticket shows which line a receiver holds, and is not enough to go on with it.
type ticket [8]byte

func (id lineID) ticket() ticket {
	sum := sha256.Sum256(id[:])
	return ticket(sum[:])
}

// state is what a receiver says as a session opens. All but wantsTimes is zero unless a line waits.
type state struct {
	wantsTimes bool
	ticket     ticket
	received   int64 // bytes of the line
	item       int   // that is arriving
	held       int64 // bytes of that item
}

const flagTimes = 0x01

func (s state) marshal() []byte {
	b := []byte{flagIf(s.wantsTimes, flagTimes)}
	if s.ticket == (ticket{}) {
		return b
	}
	return appendNumbers(append(b, s.ticket[:]...), s.received, int64(s.item), s.held)
}

func parseState(data []byte) (s state, err error) {
	f := fields{rest: data}
	if s.wantsTimes = f.bytes(1)[0]&flagTimes != 0; len(f.rest) > 0 {
		s.ticket = ticket(f.bytes(len(s.ticket)))
		s.received, s.item, s.held = f.number(maxNumber), int(f.number(MaxItems)), f.number(maxItemSize)
	}
	return s, f.end("its state")
}

// call is the sender's answer to a state: the line to use, and how much of it the sender has received.
func (l *line) call() []byte { return appendNumbers(bytes.Clone(l.id[:]), l.received) }

// parseCall also returns what follows the call in its ENC.
func parseCall(data []byte) (id lineID, received int64, rest []byte, err error) {
	f := fields{rest: data}
	id, received = lineID(f.bytes(len(id))), f.number(maxNumber)
	rest = f.bytes(len(f.rest))
	return id, received, rest, f.end("its call")
}
