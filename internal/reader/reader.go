// Package reader finds a reader, picks its driver and opens it.
package reader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/reader/transparent"
	"nfcsec/internal/reader/udp"
)

var (
	ErrNoReader = errors.New("no reader is attached")
	ErrNoMatch  = errors.New("no such reader")
	ErrSeveral  = errors.New("more than one reader matches")
	// ErrUnsupported means that a slot is not for contactless devices.
	ErrUnsupported = errors.New("it cannot run NFC-DEP, or pass APDUs to a peer")
	// ErrPollingOff is the trouble behind Info.PollingOff.
	ErrPollingOff = errors.New("the reader's own polling is off")
	// ErrNoRoute means that a reader cannot take a role, or not by the route asked for.
	ErrNoRoute = errors.New("the reader cannot do that")
)

// Info says what a reader is and what it can do.
type Info struct {
	Index    int    // in PC/SC's list, or -1
	Name     string // can be given to Open
	Driver   string // empty if none fits
	Firmware string
	Chip     string
	Baud     int // of a serial port
	// PollingOff is set when an earlier program left the reader blind to tags.
	PollingOff bool
	// Initiator and Target list the routes for each role, the preferred one first.
	Initiator, Target []Route
	// Limit says why a reader that has NFC-DEP offers only APDUs, which a setting of its driver would
	// change. LockedTarget is set if that would add the Target's role too.
	Limit        error
	LockedTarget bool
	// Err says why the reader cannot be used at all.
	Err error
}

// A connector makes one attempt at a link. If link.Retryable holds for its error, another may succeed.
type connector func(context.Context, link.Options) (*link.Conn, error)

type way struct {
	role  link.Role
	route Route
}

// A Device is an open reader. It has one link at a time.
type Device struct {
	Info
	ways map[way]connector
	// claim readies the reader for links, and release undoes that. Either may be nil.
	claim, release func(context.Context) error
	reset          func(context.Context) error
	claimed        bool
	feels          func(context.Context) bool
	// lend, if set, gives the reader back to PC/SC, which the apdu route needs.
	lend  func()
	close func() error
}

func (d *Device) offer(role link.Role, route Route, c connector) {
	if d.ways == nil {
		d.ways = map[way]connector{}
	}
	d.ways[way{role, route}] = c
	if role == link.Target {
		d.Target = append(d.Target, route)
	} else {
		d.Initiator = append(d.Initiator, route)
	}
}

// Connect makes one attempt at a link. If link.Retryable holds for its error, another may succeed.
func (d *Device) Connect(ctx context.Context, role link.Role, route Route, opts link.Options) (*link.Conn, error) {
	conn, err := d.connect(ctx, way{role, route}, opts)
	if e, ok := errors.AsType[*link.NotPeerError](err); ok && e.TryAPDUs && opts.AnyCarrier && route != APDU {
		if conn, err := d.connect(ctx, way{role, APDU}, opts); !errors.Is(err, link.ErrNobody) {
			return conn, err
		}
	}
	return conn, err
}

func (d *Device) connect(ctx context.Context, w way, opts link.Options) (_ *link.Conn, err error) {
	connect, ok := d.ways[w]
	switch {
	case !ok:
		return nil, fmt.Errorf("%w: no route %q as the %s", ErrNoRoute, w.route, w.role)
	case w.route == APDU && d.lend != nil:
		err = d.unclaim()
		d.lend()
	case !d.claimed && d.claim != nil:
		d.claimed, err = true, d.claim(ctx)
	}
	if err != nil {
		return nil, err
	}
	return connect(ctx, opts)
}

// FeelsField reports, between two attempts, whether another reader is polling within reach. A reader
// that cannot tell says no.
func (d *Device) FeelsField(ctx context.Context) bool { return d.feels != nil && d.feels(ctx) }

// Reset gives a reader its factory polling again. It reports whether the driver has such a setting.
func (d *Device) Reset(ctx context.Context) (bool, error) {
	if d.reset == nil {
		return false, nil
	}
	return true, d.reset(ctx)
}

// Close puts the reader back as it was found. It may first have to wait out a blocked call.
func (d *Device) Close() error { return cmp.Or(d.unclaim(), d.close()) }

func (d *Device) unclaim() error {
	if !d.claimed {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*pcsc.CallLimit)
	defer cancel()
	d.claimed = false
	return d.release(ctx)
}

// Faulty reports whether err is the fault of PC/SC or a reader, and not of a peer.
func Faulty(err error) bool {
	_, isCode := errors.AsType[pcsc.Code](err)
	return isCode || isAny(err,
		ErrNoReader, ErrNoMatch, ErrSeveral, ErrUnsupported, ErrNoRoute,
		pcsc.ErrNoLibrary, pcsc.ErrHung, pcsc.ErrEscapesOff, pcsc.ErrNoEscapes,
		acr122.ErrLagging, pn532.ErrFailing, transparent.ErrRefused, udp.ErrSocket,
	) || isAny(err, serial.Faults...)

}

// Identity names the driver, and the firmware and chip where they are known.
func (i Info) Identity() string {
	switch {
	case i.Baud != 0:
		return fmt.Sprintf("%s, chip %s, %d baud", i.Driver, i.Chip, i.Baud)
	case i.Firmware != "":
		return fmt.Sprintf("%s, firmware %s, chip %s", i.Driver, i.Firmware, i.Chip)
	}
	return i.Driver
}

// Unplugged reports whether err means that the reader has gone, and may come back. Windows stops
// its service with the last reader.
func Unplugged(err error) bool {
	return isAny(err,
		pcsc.ErrReaderUnavailable, pcsc.ErrUnknownReader, pcsc.ErrInvalidHandle,
		pcsc.ErrNoService, pcsc.ErrServiceStopped, pcsc.ErrCommunication, serial.ErrUnplugged,
	)
}

func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}
