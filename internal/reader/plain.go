package reader

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/isodep"
	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/reader/catalog"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/trace"
)

const (
	// cardWait is how long one attempt waits for a card, which a reader and PC/SC take a while to notice.
	cardWait = 1500 * time.Millisecond
	// busyWait is how long another program may look at a new card, as Windows does, before that is reported.
	busyWait = time.Second
	// cardGap is the time between two looks for a card.
	cardGap = 100 * time.Millisecond
	// stallLimit bounds a command that the Target holds up, because its user is not reading.
	stallLimit = time.Minute
	// selectGap keeps a card that is not a peer from being selected many times a second.
	selectGap = 500 * time.Millisecond
)

// plainDevice is any contactless reader under its stock driver. It holds the reader only during a link.
func plainDevice(sys pcsc.System, name string, tap trace.Tap) *Device {
	d := &Device{Info: Info{Name: name, Driver: string(catalog.Plain)}, close: func() error { return nil }}
	d.offer(link.Initiator, APDU, plainInitiator(sys, name, tap))
	return d
}

// plainInitiator links in APDUs over an ordinary connection to a card.
func plainInitiator(sys pcsc.System, name string, tap trace.Tap) connector {
	return func(ctx context.Context, opts link.Options) (*link.Conn, error) {
		port, err := awaitCard(ctx, sys, name)
		if err != nil {
			return nil, err
		}
		port.Tap = tap
		card := &plainCard{port: port}
		conn, err := isodep.Initiate(ctx, card, 0, opts)
		if _, otherCard := errors.AsType[*link.NotPeerError](err); otherCard {
			port.Close()
			_ = pause.For(ctx, selectGap)
		} else if err != nil {
			_ = card.Release(ctx)
		}
		return conn, err
	}
}

func awaitCard(ctx context.Context, sys pcsc.System, name string) (*pcsc.Port, error) {
	start := time.Now()
	for {
		port, err := pcsc.Open(ctx, sys, name, pcsc.Exclusive)
		// A card that leaves while it is being connected gives any of the others.
		absent := CardGone(err) || isAny(err, pcsc.ErrUnpoweredCard, pcsc.ErrProtocolMismatch, pcsc.ErrNotTransacted)
		waited := time.Since(start)
		if absent && waited >= cardWait {
			return nil, link.ErrNobody
		}
		brieflyBusy := errors.Is(err, pcsc.ErrSharingViolation) && waited < busyWait
		if !absent && !brieflyBusy {
			return port, err
		}
		if err := pause.For(ctx, cardGap); err != nil {
			return nil, err
		}
	}
}

// plainCard is an isodep.Reader.
type plainCard struct {
	port    *pcsc.Port
	longest int // the size of the longest command so far
}

// Transmit takes every PC/SC code for a lost link, as they vary with the system. A fault of the reader
// shows again at the next connection.
func (c *plainCard) Transmit(ctx context.Context, command []byte) ([]byte, error) {
	limit := stallLimit
	if len(command) > c.longest { // some readers hang on a long command, and a Target has no cause to stall yet
		c.longest = len(command)
		limit = pcsc.CallLimit
	}
	response, err := c.port.SendWithin(ctx, limit, command)
	if _, isCode := errors.AsType[pcsc.Code](err); isCode {
		err = fmt.Errorf("%w: %v", link.ErrLost, err) //nolint:errorlint // callers must see only the new kind
	}
	return response, err
}

func (c *plainCard) Release(ctx context.Context) error {
	_ = c.port.Reset(ctx) // the card may be gone by now
	return c.port.Close()
}
