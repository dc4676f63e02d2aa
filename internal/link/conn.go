package link

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// A Part is the share of a PDU that one exchange carries.
type Part struct {
	Data []byte
	More bool // another part follows
	Left int  // how many bytes do, where the sender knows
}

// A Requester is the Initiator's side of a carrier. It fails with ErrLost when the peer is gone.
type Requester interface {
	// Exchange sends a part and returns the answer, which is empty if p.More is set.
	// After an answer with More, the empty Part fetches the next one.
	Exchange(ctx context.Context, p Part) (Part, error)
	// Release ends the link and switches the field off.
	Release(ctx context.Context) error
}

// A Responder is the Target's side of an active link, and fails like a Requester.
type Responder interface {
	// Request waits for the Initiator's next part.
	Request(ctx context.Context) (Part, error)
	// Respond sends a part of the answer, once a request has ended.
	Respond(ctx context.Context, p Part) error
}

// Conn makes a Link of a carrier on which the Initiator asks and the Target answers.
type Conn struct {
	end
	status  *Status
	timeout time.Duration
	early   []byte // a PDU that Await took
}

// end is what differs between the roles.
type end interface {
	Send(ctx context.Context, pdu []byte) error
	// receive fails with ErrSilent after timeout, and the link is then still up.
	receive(ctx context.Context, timeout time.Duration) ([]byte, error)
	pending() bool
	// Close ends the link in bounded time. It leaves the reader open.
	Close() error
}

func (c *Conn) Receive(ctx context.Context) (pdu []byte, err error) {
	if pdu, c.early = c.early, nil; pdu != nil {
		return pdu, nil
	}
	pdu, err = c.receive(ctx, c.timeout)
	return pdu, c.explain(err)
}

func (c *Conn) Send(ctx context.Context, pdu []byte) error { return c.explain(c.end.Send(ctx, pdu)) }

func (c *Conn) explain(err error) error {
	if errors.Is(err, ErrLost) && c.Info().Stuck {
		return fmt.Errorf("%w, as %w", ErrLost, ErrStuck)
	}
	return err
}

func (c *Conn) Await(ctx context.Context, d time.Duration) (err error) {
	if c.early == nil {
		c.early, err = c.receive(ctx, d)
	}
	if err == ErrSilent { //nolint:errorlint // when wrapped, it is a stalled exchange, which ends the link
		return nil
	}
	return c.explain(err)
}

func (c *Conn) Pending() bool { return c.early != nil || c.pending() }

func (c *Conn) PartSize() int { return c.Info().PartSize }

func (c *Conn) Info() Info { return c.status.Info() }

// cut takes the next part off a PDU.
func (s *Status) cut(pdu []byte) (Part, []byte) {
	n := min(len(pdu), s.Info().PartSize)
	return Part{Data: pdu[:n], More: n < len(pdu), Left: len(pdu) - n}, pdu[n:]
}

// A chain gathers the parts of one PDU.
type chain struct {
	pdu  []byte
	thin int
}

// A chain of nearly empty parts would take for ever to reach the limit on size.
const (
	thinPart     = 16
	maxThinParts = 1024
)

func (c *chain) add(p Part) error {
	if p.More && len(p.Data) < thinPart {
		c.thin++
	}
	if c.thin > maxThinParts {
		return fmt.Errorf("%w, or its chain never ends", ErrTooLong)
	}
	if len(c.pdu)+len(p.Data) > MaxPDU {
		return ErrTooLong
	}
	c.pdu = append(c.pdu, p.Data...)
	return nil
}

// partCredit is the time that each part of a chain earns, so that a long PDU may outlast the
// timeout and a trickle may not.
const partCredit = 250 * time.Millisecond

// patience is the time left for one PDU.
type patience struct {
	timeout time.Duration
	until   time.Time
}

func newPatience(timeout time.Duration) patience {
	if timeout == 0 {
		timeout = 100 * 365 * 24 * time.Hour
	}
	return patience{timeout: timeout, until: time.Now().Add(timeout)}
}

func (p *patience) left() time.Duration { return time.Until(p.until) }

func (p *patience) credit() { p.until = time.Now().Add(min(p.left()+partCredit, p.timeout)) }
