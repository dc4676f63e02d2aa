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
	return &Conn{end: &initiatorEnd{peer: r, status: s, timeout: timeout}, status: s, timeout: timeout}
}

func (e *initiatorEnd) Send(ctx context.Context, pdu []byte) error {
	p := newPatience(e.timeout)
	return e.exchange(ctx, pdu, &p)
}

func (e *initiatorEnd) receive(ctx context.Context, timeout time.Duration) ([]byte, error) {
	polling, p := newPatience(timeout), newPatience(e.timeout)
	for gap := time.Duration(0); !e.pending(); gap = min(2*gap+time.Millisecond, MaxPollGap) {
		if err := pause.For(ctx, gap); err != nil {
			return nil, err
		}
		if polling.left() <= 0 {
			return nil, ErrSilent
		}
		if err := e.exchange(ctx, nil, &p); err != nil {
			return nil, err
		}
	}
	pdu := e.inbox[0]
	e.inbox = e.inbox[1:]
	return pdu, nil
}

func (e *initiatorEnd) pending() bool { return len(e.inbox) > 0 }

// exchange sends a PDU, which may be empty, and keeps the answer unless that is.
func (e *initiatorEnd) exchange(ctx context.Context, pdu []byte, p *patience) error {
	var answer chain
	for e.err == nil {
		var out, in Part
		out, pdu = e.status.cut(pdu)
		if in, e.err = e.exchangePart(ctx, out, p); e.err == nil {
			e.status.crossed(out)
			e.status.crossed(in)
			e.err = answer.add(in)
		}
		if e.err == nil && !out.More && !in.More {
			if len(answer.pdu) > 0 {
				e.inbox = append(e.inbox, answer.pdu)
				e.status.heard()
			}
			return nil
		}
		p.credit()
	}
	return e.err
}

func (e *initiatorEnd) exchangePart(ctx context.Context, out Part, p *patience) (Part, error) {
	limited, cancel := context.WithDeadline(ctx, p.until)
	defer cancel()
	in, err := e.peer.Exchange(limited, out)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = fmt.Errorf("%w: it stalled or kept asking for more time", ErrSilent)
	}
	return in, err
}

func (e *initiatorEnd) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	e.err = ErrLost
	return e.peer.Release(ctx)
}
