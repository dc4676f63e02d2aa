package isodep

import (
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
	tap     trace.Tap
	fetchLe int // the Le of the Fetch that is due, or zero
}

// Initiate opens a link with a card that was found at rate, or zero if the reader does not tell. It
// fails with a *link.ActivationError if the card has gone, and with a *link.NotPeerError if it is
// something else. After a failure the connection is still the caller's.
func Initiate(ctx context.Context, r Reader, rate link.Rate, opts link.Options) (*link.Conn, error) {
	opts = opts.WithDefaults()
	id, err := opts.NewID()
	if err != nil {
		return nil, err
	}
	i := &initiator{Reader: r, tap: opts.Tap}
	data, status, err := i.transmit(ctx, command{header: selectHeader, data: []byte(AID), le: maxLe})
	hello, ok := ParseHello(data)
	switch {
	case errors.Is(err, link.ErrLost):
		return nil, &link.ActivationError{What: "a card came, and did not answer the Select", Cause: err}
	case err != nil:
		return nil, err
	case !ok || status != statusOK:
		return nil, &link.NotPeerError{What: link.SmartCard}
	}

	_, status, err = i.transmit(ctx, command{header: openHeader, data: id[:]})
	if err != nil {
		return nil, err
	}
	if status != statusOK {
		return nil, refused("Open", status)
	}

	partSize := min(hello.MaxPart, opts.FrameSize-overhead)
	info := describe(link.Initiator, id, hello.ID, partSize, rate)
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
	if len(response) < len(statusOK) {
		return nil, "", fmt.Errorf("%w: a response has no status", link.ErrLost)
	}
	end := len(response) - len(statusOK)
	return response[:end], string(response[end:]), nil
}

// Exchange implements link.Requester.
func (i *initiator) Exchange(ctx context.Context, p link.Part) (link.Part, error) {
	data, status, err := i.transmit(ctx, i.commandFor(p))
	i.fetchLe = 0
	if err != nil {
		return link.Part{}, err
	}
	if p.More && len(data) > 0 {
		return link.Part{}, fmt.Errorf("%w: the Target answered in the middle of a PDU", link.ErrLost)
	}
	if !p.More && status[0] == moreToFetch {
		i.fetchLe = decodeLe(status[1])
		return link.Part{Data: data, More: true}, nil
	}
	if status != statusOK {
		return link.Part{}, refused("a command", status)
	}
	return link.Part{Data: data}, nil
}

// commandFor returns the command that carries p, or the Fetch that is due.
func (i *initiator) commandFor(p link.Part) command {
	switch {
	case i.fetchLe > 0:
		return command{header: fetchHeader, le: i.fetchLe}
	case p.More:
		return command{header: moreHeader, data: p.Data}
	default:
		return command{header: lastHeader, data: p.Data, le: maxLe}
	}
}
