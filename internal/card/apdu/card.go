package apdu

import (
	"context"
	"fmt"

	"nfcsec/internal/trace"
)

// maxFetches bounds the GET RESPONSE commands for one answer.
const maxFetches = 1024

// A Transmitter sends one command and returns the card's response to just that.
type Transmitter interface {
	Transmit(ctx context.Context, c Command) (Response, error)
}

// Port is a reader with a card on it: a *pcsc.Port.
type Port interface {
	Send(ctx context.Context, apdu []byte) ([]byte, error)
	Reset(ctx context.Context) error
}

// Card is the plain Transmitter.
type Card struct {
	Port
	Tap trace.Tap
}

func (c Card) Transmit(ctx context.Context, command Command) (Response, error) {
	c.Tap.Sent(trace.APDU, command.Shown())
	b, err := c.Send(ctx, command.Marshal())
	if err != nil {
		return Response{}, err
	}
	c.Tap.Received(trace.APDU, b)
	return ParseResponse(b)
}

// Exchange sends a command and follows 6Cxx and 61xx to its whole answer. It never sends an
// authentication twice.
func Exchange(ctx context.Context, t Transmitter, c Command) (Response, error) {
	r, err := transmitExact(ctx, t, c)
	if err != nil {
		return Response{}, err
	}
	return Fetch(ctx, t, c.CLA, r)
}

func transmitExact(ctx context.Context, t Transmitter, c Command) (Response, error) {
	r, err := t.Transmit(ctx, c)
	understood := c.Raw == nil || c.Ne > 0
	if err == nil && r.Status.Exact() > 0 && understood && !c.authenticates() {
		c.Ne, c.Extended, c.Raw = r.Status.Exact(), false, nil
		return t.Transmit(ctx, c)
	}
	return r, err
}

// Fetch completes a response that ends in 61xx, on the logical channel of class cla.
func Fetch(ctx context.Context, t Transmitter, cla byte, r Response) (Response, error) {
	for fetches := 0; r.Status.Remaining() > 0; fetches++ {
		next, err := transmitExact(ctx, t, Command{CLA: plainClass(cla), INS: 0xc0, Ne: r.Status.Remaining()})
		if err != nil {
			return Response{}, err
		}
		// Secure messaging adds a little to the longest answer.
		if r.Data, r.Status = append(r.Data, next.Data...), next.Status; fetches == maxFetches || len(r.Data) > MaxNe+64 {
			return Response{}, fmt.Errorf("%w: it never ends; the limit is %d bytes in %d parts", ErrResponse, MaxNe, maxFetches)
		}
	}
	return r, nil
}
