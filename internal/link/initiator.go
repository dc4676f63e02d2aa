package link

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/pause"
)

const (
	// MaxPollGap is the longest pause between two polls of an idle Target.
	MaxPollGap = 50 * time.Millisecond
	closeWait  = 2 * time.Second
)

// initiatorEnd makes a link of exchanges: it keeps answers until they are wanted, and polls with
// empty PDUs for more.
type initiatorEnd struct {
	peer    Requester
	status  *Status
	timeout time.Duration
	inbox   [][]byte
	err     error // once an exchange is broken off, nothing can follow it
}

// NewInitiator makes a link of a Requester. The timeout is that of Options.
func NewInitiator(r Requester, s *Status, timeout time.Duration) *Conn {
	e := &initiatorEnd{peer: r, status: s, timeout: timeout}
	return &Conn{end: e, status: s, timeout: timeout}
}

func (e *initiatorEnd) Send(ctx context.Context, pdu []byte) error {
	return e.exchange(ctx, pdu, newDeadline(e.timeout))
}

// receive polls, with growing pauses, until the Target answers with a PDU.
func (e *initiatorEnd) receive(ctx context.Context, timeout time.Duration) ([]byte, error) {
	// Breaking off an exchange ends the link, so one that has begun gets the link's own timeout.
	pollDeadline := newDeadline(timeout)
	exchangeDeadline := newDeadline(e.timeout)
	var gap time.Duration
	for !e.pending() {
		if err := pause.For(ctx, gap); err != nil {
			return nil, err
		}
		if pollDeadline.left() <= 0 {
			return nil, ErrSilent
		}
		if err := e.exchange(ctx, nil, exchangeDeadline); err != nil {
			return nil, err
		}
		gap = min(2*gap+time.Millisecond, MaxPollGap)
	}
	pdu := e.inbox[0]
	e.inbox = e.inbox[1:]
	return pdu, nil
}

func (e *initiatorEnd) pending() bool { return len(e.inbox) > 0 }

// exchange sends a PDU, or a poll if that is empty, and keeps any PDU that comes in answer.
func (e *initiatorEnd) exchange(ctx context.Context, pdu []byte, d *deadline) error {
	if e.err != nil {
		return e.err
	}
	answer, err := e.exchangeChains(ctx, pdu, d)
	if err != nil {
		e.err = err
		return err
	}
	if len(answer) > 0 {
		e.inbox = append(e.inbox, answer)
		e.status.setHeard()
	}
	return nil
}

// exchangeChains sends every part of a PDU, and then fetches every part of the answer.
func (e *initiatorEnd) exchangeChains(ctx context.Context, pdu []byte, d *deadline) ([]byte, error) {
	var answer chain
	for {
		out, rest := cutPart(pdu, e.status.Info().PartSize)
		in, err := e.exchangePart(ctx, out, d)
		if err != nil {
			return nil, err
		}
		e.status.countIfFull(out)
		e.status.countIfFull(in)
		if err := answer.add(in); err != nil {
			return nil, err
		}
		if !out.More && !in.More {
			return answer.pdu, nil
		}
		pdu = rest
		d.extend()
	}
}

func (e *initiatorEnd) exchangePart(ctx context.Context, out Part, d *deadline) (Part, error) {
	limited, cancel := context.WithDeadline(ctx, d.at)
	defer cancel()
	in, err := e.peer.Exchange(limited, out)
	peerTooSlow := errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil
	if peerTooSlow {
		return in, fmt.Errorf("%w: it stalled or kept asking for more time", ErrSilent)
	}
	return in, err
}

func (e *initiatorEnd) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	e.err = ErrLost
	return e.peer.Release(ctx)
}
