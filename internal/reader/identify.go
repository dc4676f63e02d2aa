package reader

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/trace"
)

// What a reader's name gives away.
var (
	contactless = regexp.MustCompile(`(?i)PICC|contactless|\bCL\b|NFC|FeliCa|RFID`)
	// ACS's own driver tells slots apart only by the last number.
	secondSlot = regexp.MustCompile(`^ACS ACR ?1.* [0-9A-F]{2} 0[1-9]$`)
	passedOver = []struct {
		names *regexp.Regexp
		what  string
	}{
		{regexp.MustCompile(`(?i)yubi|nitrokey|gnuk|solokey|\bsolo\b|canokey|token|\bFIDO|u2f|ledger|trezor|windows hello|virtual smart card`), "a security key"},
		{regexp.MustCompile(`\bSAM\b`), "a SAM slot"},
		{regexp.MustCompile(`(?i)\bICC\b|\bcontact(ed)?\b`), "a contact slot"},
	}
	contactReader = regexp.MustCompile(`(?i)\bEMV\b|pin ?pad|cyberjack|pc twin|SCR ?3[0-9]|alcor|digipass|ACR ?39|OMNIKEY.* 3[01]21|smart ?card reader`)
	// onlyCards are sent no query. Where their maker has a PC/SC driver for them, it passes APDUs and no more.
	onlyCards = regexp.MustCompile(`(?i)RC-S380|SCL3711`)
)

// otherPurpose names what a slot is if it is not for contactless devices. Such a slot is sent
// nothing, and is never picked by default.
func otherPurpose(name string) string {
	for _, p := range passedOver {
		if p.names.MatchString(name) {
			return p.what
		}
	}
	switch {
	case strings.Contains(name, "PICC"):
	case secondSlot.MatchString(name):
		return "a SAM slot"
	case contactReader.MatchString(name) && !contactless.MatchString(name):
		return "a contact card reader"
	}
	return ""
}

// identify finds the driver for a reader, and leaves the reader open but unchanged.
func identify(ctx context.Context, sys pcsc.System, name string, tap trace.Tap) (*Device, error) {
	if what := otherPurpose(name); what != "" {
		return nil, fmt.Errorf("%w: it is %s", ErrUnsupported, what)
	}
	plain := plainDevice(sys, name, tap)
	if onlyCards.MatchString(name) {
		return plain, nil
	}
	for _, drv := range likelyFirst(name) {
		d, err := drv.try(ctx, sys, name, pcsc.Direct, tap)
		// ErrNotTransacted may also be the reader's own refusal.
		noEscapes := isAny(err, pcsc.ErrEscapesOff, pcsc.ErrNoEscapes, pcsc.ErrNotTransacted)
		_, refused := errors.AsType[pcsc.Code](err)
		switch known := drv.names.MatchString(name); {
		case !known && (noEscapes || refused && !outOfReach(err)): // a stock driver may refuse in any words
		case d != nil || err != nil && !noEscapes:
			return d, err
		case noEscapes:
			if d := drv.throughCard(ctx, sys, name, tap); d != nil {
				return d, nil
			} else if errors.Is(err, pcsc.ErrHung) {
				return nil, err
			}
			plain.Limit, plain.LockedTarget = err, drv.listens
			return plain, nil
		}
	}
	return plain, nil
}

// outOfReach reports whether err would stop any use of a reader.
func outOfReach(err error) bool {
	return isAny(err,
		pcsc.ErrSharingViolation, pcsc.ErrSecurityViolation, pcsc.ErrReaderUnavailable, pcsc.ErrUnknownReader, pcsc.ErrNoService, pcsc.ErrServiceStopped,
	)
}

func likelyFirst(name string) []driver {
	i := max(slices.IndexFunc(drivers, func(d driver) bool { return d.names.MatchString(name) }), 0)
	return slices.Concat(drivers[i:], drivers[:i])
}

// throughCard reaches a reader without escapes by way of the card that it shows, or returns nil.
// Firmware 1.x of the ACR122U always shows one. Other readers show only real cards, and their
// connection would die when that left.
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
	var reply []byte
	if mode == pcsc.Direct {
		reply, err = port.FindEscape(ctx, drv.query)
	} else {
		reply, err = port.Query(ctx, drv.query)
	}
	// The first reply may be empty, or left over from another program.
	for range 2 {
		var d *Device
		if err == nil {
			d, err = drv.attach(ctx, port, reply)
		}
		if err != nil {
			break
		}
		if d != nil {
			d.Name, d.close, d.claim = name, port.Close, afterPowerOff(port, d.claim)
			return d, nil
		}
		reply, err = port.Query(ctx, drv.query)
	}
	port.Close()
	return nil, err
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
