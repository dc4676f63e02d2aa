package reader

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"nfcsec/internal/reader/catalog"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/trace"
)

// identify finds the driver for a reader, and leaves the reader open but unchanged.
func identify(ctx context.Context, sys pcsc.System, name string, tap trace.Tap) (*Device, error) {
	if what := catalog.OtherPurpose(name); what != "" {
		return nil, fmt.Errorf("%w: it is %s", ErrUnsupported, what)
	}
	expected := catalog.DriverOf(name)
	if expected == catalog.Plain {
		return plainDevice(sys, name, tap), nil
	}
	for _, drv := range expectedFirst(expected) {
		d, err := drv.try(ctx, sys, name, pcsc.Direct, tap)
		if d != nil {
			return d, nil
		}
		// ErrNotTransacted may also be the reader's own refusal.
		noEscapes := isAny(err, pcsc.ErrEscapesOff, pcsc.ErrNoEscapes, pcsc.ErrNotTransacted)
		if noEscapes && drv.name == expected {
			return drv.withoutEscapes(ctx, sys, name, err, tap)
		}
		// The stock driver of another family may refuse the query with any code.
		_, isCode := errors.AsType[pcsc.Code](err)
		refused := isCode && !outOfReach(err) && drv.name != expected
		otherFamily := err == nil || noEscapes || refused
		if !otherFamily {
			return nil, err
		}
	}
	return plainDevice(sys, name, tap), nil
}

// withoutEscapes gets what it can from a reader of this family whose escape commands failed with cause.
func (drv driver) withoutEscapes(ctx context.Context, sys pcsc.System, name string, cause error, tap trace.Tap) (*Device, error) {
	if d := drv.throughCard(ctx, sys, name, tap); d != nil {
		return d, nil
	}
	if errors.Is(cause, pcsc.ErrHung) {
		return nil, cause
	}
	d := plainDevice(sys, name, tap)
	d.Limit = cause
	d.LockedTarget = drv.listens
	return d, nil
}

// outOfReach reports whether err would stop any use of a reader.
func outOfReach(err error) bool {
	return isAny(err,
		pcsc.ErrSharingViolation, pcsc.ErrSecurityViolation, pcsc.ErrReaderUnavailable, pcsc.ErrUnknownReader, pcsc.ErrNoService, pcsc.ErrServiceStopped,
	)
}

// expectedFirst returns every driver, beginning with the one that a reader's name suggests.
func expectedFirst(expected catalog.Driver) []driver {
	i := slices.IndexFunc(drivers, func(d driver) bool { return d.name == expected })
	if i < 0 {
		return drivers
	}
	return slices.Concat(drivers[i:], drivers[:i])
}

// throughCard reaches a reader without escapes through the card that it shows, or returns nil.
// Firmware 1.x of the ACR122U always shows one. Other readers show only real cards, and their
// connection would end when the card left.
func (drv driver) throughCard(ctx context.Context, sys pcsc.System, name string, tap trace.Tap) *Device {
	if !drv.listens {
		return nil
	}
	d, _ := drv.try(ctx, sys, name, pcsc.Shared, tap)
	if d != nil && !strings.HasPrefix(d.Firmware, "ACR122U1") {
		d.Close()
		return nil
	}
	return d
}

// try returns neither a device nor an error if the reader is of another family.
func (drv driver) try(ctx context.Context, sys pcsc.System, name string, mode pcsc.Mode, tap trace.Tap) (*Device, error) {
	port, err := pcsc.Open(ctx, sys, name, mode)
	if err != nil {
		return nil, err
	}
	port.Tap = tap
	d, err := drv.recognise(ctx, port, mode)
	if d == nil {
		port.Close()
		return nil, err
	}
	d.Name = name
	d.close = port.Close
	d.claim = afterPowerOff(port, d.claim)
	return d, nil
}

// recognise sends the family's query, and attaches the driver if the reply fits.
func (drv driver) recognise(ctx context.Context, port *pcsc.Port, mode pcsc.Mode) (*Device, error) {
	firstQuery := port.Query
	if mode == pcsc.Direct {
		firstQuery = port.FindEscape
	}
	reply, err := firstQuery(ctx, drv.query)
	if err != nil {
		return nil, err
	}
	// The first reply may be empty, or left over from another program.
	for range 2 {
		d, err := drv.attach(ctx, port, reply)
		if d != nil || err != nil {
			return d, err
		}
		reply, err = port.Query(ctx, drv.query)
		if err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// afterPowerOff keeps pcscd from powering a card off in the middle of a link. That hands the radio
// back to the reader: an ACR122U starts polling again.
func afterPowerOff(port *pcsc.Port, claim func(context.Context) error) func(context.Context) error {
	if claim == nil {
		return nil
	}
	return func(ctx context.Context) error {
		port.PowerCardOff(ctx)
		return claim(ctx)
	}
}
