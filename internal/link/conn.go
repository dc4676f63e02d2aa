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
	awaited []byte // a PDU that Await took, and Receive has yet to return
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

// Receive implements Link.
func (c *Conn) Receive(ctx context.Context) ([]byte, error) {
	if c.awaited != nil {
		pdu := c.awaited
		c.awaited = nil
		return pdu, nil
	}
	pdu, err := c.receive(ctx, c.timeout)
	return pdu, c.addStuck(err)
}

// Send implements Link.
func (c *Conn) Send(ctx context.Context, pdu []byte) error {
	err := c.end.Send(ctx, pdu)
	return c.addStuck(err)
}

// addStuck adds ErrStuck to a loss that came while one frame kept failing.
func (c *Conn) addStuck(err error) error {
	if errors.Is(err, ErrLost) && c.Info().Stuck {
		return fmt.Errorf("%w, as %w", ErrLost, ErrStuck)
	}
	return err
}

// Await implements Link.
func (c *Conn) Await(ctx context.Context, d time.Duration) error {
	if c.awaited != nil {
		return nil
	}
	pdu, err := c.receive(ctx, d)
	if err == ErrSilent { //nolint:errorlint // when wrapped, it is a stalled exchange, which ends the link
		return nil
	}
	c.awaited = pdu
	return c.addStuck(err)
}

func (c *Conn) Pending() bool { return c.awaited != nil || c.pending() }

func (c *Conn) PartSize() int { return c.Info().PartSize }

func (c *Conn) Info() Info { return c.status.Info() }
