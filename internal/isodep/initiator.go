package isodep

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

// A Reader is a connection to one card.
type Reader interface {
	// Transmit returns the response, status word included. It fails with link.ErrLost if none comes.
	Transmit(ctx context.Context, command []byte) ([]byte, error)
	// Release resets the card and ends the connection.
	Release(ctx context.Context) error
}

// initiator is a link.Requester. It never repeats a command, as it cannot know whether one was run.
type initiator struct {
	Reader
	tap   trace.Tap
	fetch int // the Le of the Fetch that is due, or zero
}

// Initiate opens a link with a card that was found at rate, or zero if the reader does not tell. It
// fails with link.ErrNobody if the card has gone, and with a *link.NotPeerError if it is something
// else. After a failure the connection is still the caller's.
func Initiate(ctx context.Context, r Reader, rate link.Rate, opts link.Options) (*link.Conn, error) {
	opts = opts.WithDefaults()
	id, err := opts.NewID()
	if err != nil {
		return nil, err
	}
	i := &initiator{Reader: r, tap: opts.Tap}
	data, status, err := i.transmit(ctx, command{selectHeader, []byte(AID), maxLe})
	hello, ok := ParseHello(data)
	switch {
	case errors.Is(err, link.ErrLost):
		return nil, link.ErrNobody
	case err != nil:
		return nil, err
	case !ok || status != success:
		return nil, &link.NotPeerError{What: link.SmartCard}
	}
	if _, status, err = i.transmit(ctx, command{header: openHeader, data: id[:]}); err != nil || status != success {
		return nil, cmp.Or(err, refused("Open", status))
	}
	info := describe(link.Initiator, id, hello.ID, min(hello.MaxPart, opts.FrameSize-overhead), rate)
	info.Activation = data
	return link.NewInitiator(i, link.NewStatus(info), opts.Timeout), nil
}

func refused(what, status string) error {
	return fmt.Errorf("%w: %s got the status %X", link.ErrLost, what, status)
}

func (i *initiator) transmit(ctx context.Context, c command) (data []byte, status string, err error) {
	raw := c.marshal()
	i.tap.Sent(trace.Command, raw)
	response, err := i.Transmit(ctx, raw)
	if err != nil {
		return nil, "", err
	}
	i.tap.Received(trace.Response, response)
	if len(response) < len(success) {
		return nil, "", fmt.Errorf("%w: a response has no status", link.ErrLost)
	}
	end := len(response) - len(success)
	return response[:end], string(response[end:]), nil
}

// Exchange implements link.Requester.
func (i *initiator) Exchange(ctx context.Context, p link.Part) (link.Part, error) {
	c := command{lastHeader, p.Data, maxLe}
	if i.fetch > 0 {
		c = command{header: fetchHeader, le: i.fetch}
	} else if p.More {
		c = command{header: moreHeader, data: p.Data}
	}
	data, status, err := i.transmit(ctx, c)
	switch i.fetch = 0; {
	case err != nil:
		return link.Part{}, err
	case p.More && len(data) > 0:
		return link.Part{}, fmt.Errorf("%w: the Target answered in the middle of a PDU", link.ErrLost)
	case !p.More && status[0] == moreToFetch:
		i.fetch = int(status[1]-1) + 1
	case status != success:
		return link.Part{}, refused("a command", status)
	}
	return link.Part{Data: data, More: i.fetch > 0}, nil
}
