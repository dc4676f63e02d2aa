package apdu

import (
	"context"
	"fmt"

	"nfcsec/internal/trace"
)

// The limits on one answer that comes in parts.
const (
	maxFetches = 1024
	maxAnswer  = MaxNe + 64 // secure messaging adds a little to the longest answer
)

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

// transmitExact sends a command once more if the card asks for another Le with 6Cxx.
func transmitExact(ctx context.Context, t Transmitter, c Command) (Response, error) {
	r, err := t.Transmit(ctx, c)
	if err != nil {
		return Response{}, err
	}
	exact := r.Status.Exact()
	canSetLe := c.Raw == nil || c.Ne > 0
	if exact == 0 || !canSetLe || c.authenticates() {
		return r, nil
	}
	c.Ne = exact
	c.Extended = false
	c.Raw = nil
	return t.Transmit(ctx, c)
}

// Fetch completes a response that ends in 61xx, on the logical channel of class cla.
func Fetch(ctx context.Context, t Transmitter, cla byte, r Response) (Response, error) {
	for fetches := 0; r.Status.Remaining() > 0; fetches++ {
		getResponse := Command{CLA: plainClass(cla), INS: GetResponse, Ne: r.Status.Remaining()}
		next, err := transmitExact(ctx, t, getResponse)
		if err != nil {
			return Response{}, err
		}
		r.Data = append(r.Data, next.Data...)
		r.Status = next.Status
		if fetches == maxFetches || len(r.Data) > maxAnswer {
			return Response{}, fmt.Errorf("%w: it never ends; the limit is %d bytes in %d parts", ErrResponse, MaxNe, maxFetches)
		}
	}
	return r, nil
}
