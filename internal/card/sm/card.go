package sm

import (
	"context"
	"fmt"

	"nfcsec/internal/card/apdu"
)

// Card is an apdu.Transmitter that never sends a command in the clear.
type Card struct {
	Plain   apdu.Transmitter
	Channel *Channel
	// Renew, if set, starts a new channel. Only a FileReader calls it by itself.
	Renew func(ctx context.Context) (*Channel, error)

	// path holds the commands that have changed the current directory on this channel.
	path []apdu.Command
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
	r, err = c.Channel.Unprotect(r)
	if err != nil {
		return apdu.Response{}, err
	}
	if changedDirectory(command, r.Status) {
		c.path = append(c.path, command)
	}
	return r, nil
}

func changedDirectory(c apdu.Command, status apdu.Status) bool {
	mayNameDirectory := c.INS == apdu.Select && c.P1 != selectElementaryFile
	return mayNameDirectory && tookEffect(status)
}

// tookEffect reports whether a status is one of success, or only a warning.
func tookEffect(status apdu.Status) bool {
	return status == apdu.OK || status.Remaining() > 0 || status.SW1() == 0x62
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
	c.path = nil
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

// resume restarts the channel and returns to the current directory. Without that, a file's
// identifier could name another file than before.
func (c *Card) resume(ctx context.Context) error {
	path := c.path
	if err := c.Restart(ctx); err != nil {
		return err
	}
	for _, command := range path {
		r, err := apdu.Exchange(ctx, c, command)
		if err != nil {
			return err
		}
		if !tookEffect(r.Status) {
			return fmt.Errorf("%w: on a new channel, the card refused to select its directory: status %v", ErrFile, r.Status)
		}
	}
	return nil
}
