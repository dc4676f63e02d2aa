// Package reader finds a reader, picks its driver and opens it.
package reader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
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
	// PollingOff is set when an earlier program left the reader's own polling off, so that it sees no tags.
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

// WatchForField looks for this long, and this often.
const fieldWatch, fieldGap = 100 * time.Millisecond, 7 * time.Millisecond

// A connector makes one attempt at a link. If link.Retryable holds for its error, another may succeed.
type connector func(context.Context, link.Options) (*link.Conn, error)

type roleAndRoute struct {
	role  link.Role
	route Route
}

// A Device is an open reader. It has one link at a time.
type Device struct {
	Info
	// CanAbortListen is set if a listen ends on time. An ACR122U ends one only after 5 s.
	CanAbortListen bool
	connectors     map[roleAndRoute]connector
	// claim readies the reader for links, and release undoes that. Either may be nil.
	claim, release func(context.Context) error
	claimed        bool
	// reset, detectsField and signal are nil if the driver cannot do that.
	reset        func(context.Context) error
	detectsField func(context.Context) bool
	signal       func(ctx context.Context, success bool) bool
	// disconnect, if set, closes the driver's own connection, as the apdu route needs the reader alone.
	disconnect func()
	close      func() error
}

func (d *Device) offer(role link.Role, route Route, c connector) {
	if d.connectors == nil {
		d.connectors = map[roleAndRoute]connector{}
	}
	d.connectors[roleAndRoute{role, route}] = c
	if role == link.Target {
		d.Target = append(d.Target, route)
	} else {
		d.Initiator = append(d.Initiator, route)
	}
}

// Connect makes one attempt at a link. If link.Retryable holds for its error, another may succeed.
func (d *Device) Connect(ctx context.Context, role link.Role, route Route, opts link.Options) (*link.Conn, error) {
	conn, err := d.connect(ctx, role, route, opts)
	notPeer, ok := errors.AsType[*link.NotPeerError](err)
	foundCard := ok && notPeer.TryAPDUs
	if !foundCard || !opts.AnyCarrier || route == APDU {
		return conn, err
	}
	conn, apduErr := d.connect(ctx, role, APDU, opts)
	if errors.Is(apduErr, link.ErrNobody) {
		return nil, err // the first error says what was there
	}
	return conn, apduErr
}

func (d *Device) connect(ctx context.Context, role link.Role, route Route, opts link.Options) (*link.Conn, error) {
	connect, ok := d.connectors[roleAndRoute{role, route}]
	if !ok {
		return nil, fmt.Errorf("%w: no route %q as the %s", ErrNoRoute, route, role)
	}
	if err := d.prepare(ctx, route); err != nil {
		return nil, err
	}
	return connect(ctx, opts)
}

// prepare claims the reader, or releases it for a route that opens its own connection.
func (d *Device) prepare(ctx context.Context, route Route) error {
	if route == APDU && d.disconnect != nil {
		err := d.unclaim()
		d.disconnect()
		return err
	}
	if d.claimed || d.claim == nil {
		return nil
	}
	d.claimed = true // a claim that fails halfway must be released too
	err := d.claim(ctx)
	if Held(err) {
		d.claimed = false // it got nowhere, and the next attempt must begin with it
	}
	return err
}

// DetectsField reports, between two attempts, whether another reader is polling within reach. A reader
// that cannot tell says no.
func (d *Device) DetectsField(ctx context.Context) bool {
	return d.detectsField != nil && d.detectsField(ctx)
}

// WatchForField is DetectsField over a short time, as a reader that polls has its field on only now and then.
func (d *Device) WatchForField(ctx context.Context) bool {
	if d.detectsField == nil {
		return false
	}
	deadline := time.Now().Add(fieldWatch)
	for !d.detectsField(ctx) {
		if time.Now().After(deadline) || pause.For(ctx, fieldGap) != nil {
			return false
		}
	}
	return true
}

// Signal sounds and lights the reader between two links, and reports whether it could. It may first
// have to wait for a blocked call.
func (d *Device) Signal(ctx context.Context, success bool) bool {
	if d.signal == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, pcsc.CallLimit)
	defer cancel()
	return d.signal(ctx, success)
}

// Reset gives a reader its factory polling again. It reports whether the driver has such a setting.
func (d *Device) Reset(ctx context.Context) (bool, error) {
	if d.reset == nil {
		return false, nil
	}
	return true, d.reset(ctx)
}

// Close restores the reader's settings and closes it. It may first have to wait for a blocked call.
func (d *Device) Close() error {
	releaseErr := d.unclaim()
	closeErr := d.close()
	return cmp.Or(releaseErr, closeErr)
}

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

// Held reports whether err means that another program has the reader, which it may soon give up: services
// look at each new card, and at each new serial port.
func Held(err error) bool { return isAny(err, pcsc.ErrSharingViolation, serial.ErrBusy) }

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
