package sm

import (
	"context"

	"nfcsec/internal/card/apdu"
)

// Card is an apdu.Transmitter that never sends a command in the clear.
type Card struct {
	Plain   apdu.Transmitter
	Channel *Channel
	// Renew, if set, starts a new channel. Only a FileReader calls it by itself.
	Renew func(ctx context.Context) (*Channel, error)
}

func (c *Card) Transmit(ctx context.Context, command apdu.Command) (apdu.Response, error) {
	protected, err := c.Channel.Protect(command)
	if err != nil {
		return apdu.Response{}, err
	}
	r, err := c.transmitProtected(ctx, protected)
	if err != nil {
		c.Channel.Close()
		return apdu.Response{}, err
	}
	return c.Channel.Unprotect(r)
}

// transmitProtected returns the whole protected response, which may come in parts.
func (c *Card) transmitProtected(ctx context.Context, protected apdu.Command) (apdu.Response, error) {
	r, err := c.Plain.Transmit(ctx, protected)
	if err != nil {
		return apdu.Response{}, err
	}
	// 61xx after whole objects is the card's own status, and is followed under protection.
	if _, whole := parseObjects(r.Data); whole {
		return r, nil
	}
	return apdu.Fetch(ctx, c.Plain, protected.CLA, r)
}

// Restart replaces the channel with a new one, or fails with ErrClosed if there is no way to.
func (c *Card) Restart(ctx context.Context) error {
	c.Channel.Close()
	if c.Renew == nil {
		return ErrClosed
	}
	channel, err := c.Renew(ctx)
	if err != nil {
		return err
	}
	c.Channel = channel
	return nil
}
