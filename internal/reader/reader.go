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
	"nfcsec/internal/reader/transparent"
	"nfcsec/internal/reader/udp"
)

var (
	ErrNoReader = errors.New("no reader is attached")
	ErrNoMatch  = errors.New("no such reader")
	ErrSeveral  = errors.New("more than one reader matches")
	// ErrUnsupported means that no driver can run NFC-DEP on a reader.
	ErrUnsupported = errors.New("it cannot run NFC-DEP")
	// ErrPollingOff is the trouble behind Info.PollingOff.
	ErrPollingOff = errors.New("the reader's own polling is off")
	// ErrNoRoute means that a reader cannot take a role, or not by the route asked for.
	ErrNoRoute = errors.New("the reader cannot do that")
)

// Route is a way to run NFC-DEP on a reader.
type Route string

const (
	Raw         Route = "raw"         // the host runs DEP and the reader passes frames
	Firmware    Route = "firmware"    // the reader's chip runs DEP; information PDUs only
	Transparent Route = "transparent" // raw frames in a PC/SC part 3 session
)

// HasRates reports whether an end in this role has a say in the bit rate.
func (r Route) HasRates(role link.Role) bool { return r != Firmware || role == link.Target }

// Info says what a reader is and what it can do.
type Info struct {
	Index    int    // in PC/SC's list
	Name     string // can be given to Open
	Driver   string // empty if none fits
	Firmware string
	Chip     string
	// PollingOff is set when an earlier program left the reader blind to tags.
	PollingOff bool
	// Initiator and Target list the routes for each role, the preferred one first.
	Initiator, Target []Route
	// Err says why the reader cannot run NFC-DEP; it is nil if it can.
	Err error
}

// Routes lists the routes for a role.
func (i Info) Routes(role link.Role) []Route {
	if role == link.Target {
		return i.Target
	}
	return i.Initiator
}

// Choose returns the routes to try, in order. With want empty, any will do that fits the carriage.
func (i Info) Choose(role link.Role, want Route, carriage link.Carriage) ([]Route, error) {
	offered := i.Routes(role)
	routes := slices.DeleteFunc(slices.Clone(offered), func(r Route) bool {
		return want != "" && r != want || r == Firmware && carriage == link.Protected
	})
	switch {
	case len(routes) > 0:
		return routes, nil
	case len(offered) == 0:
		return nil, fmt.Errorf("%w: %q cannot be the %s", ErrNoRoute, i.Name, role)
	case slices.Contains(offered, want):
		return nil, fmt.Errorf("%w: firmware DEP cannot carry protected PDUs", ErrNoRoute)
	}
	return nil, fmt.Errorf("%w: as the %s, %q has the routes %v", ErrNoRoute, role, i.Name, offered)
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
	close          func() error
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
	connect, ok := d.ways[way{role, route}]
	if !ok {
		return nil, fmt.Errorf("%w: no route %q as the %s", ErrNoRoute, route, role)
	}
	if !d.claimed && d.claim != nil {
		d.claimed = true
		if err := d.claim(ctx); err != nil {
			return nil, err
		}
	}
	return connect(ctx, opts)
}

// Reset gives a reader its factory polling again. It reports whether the driver has such a setting.
func (d *Device) Reset(ctx context.Context) (bool, error) {
	if d.reset == nil {
		return false, nil
	}
	return true, d.reset(ctx)
}

// Close puts the reader back as it was found. It may first have to wait out a blocked call.
func (d *Device) Close() error {
	var err error
	if d.claimed {
		ctx, cancel := context.WithTimeout(context.Background(), 2*pcsc.CallLimit)
		defer cancel()
		err, d.claimed = d.release(ctx), false
	}
	return cmp.Or(err, d.close())
}

// Faulty reports whether err is the fault of PC/SC or a reader, and not of a peer.
func Faulty(err error) bool {
	_, isCode := errors.AsType[pcsc.Code](err)
	return isCode || slices.ContainsFunc([]error{
		ErrNoReader, ErrNoMatch, ErrSeveral, ErrUnsupported, ErrNoRoute,
		pcsc.ErrNoLibrary, pcsc.ErrHung, pcsc.ErrEscapesOff, pcsc.ErrNoEscapes,
		acr122.ErrLagging, pn532.ErrFailing, transparent.ErrRefused, udp.ErrSocket,
	}, func(kind error) bool { return errors.Is(err, kind) })
}

// Identity names the driver, and the firmware and chip where they are known.
func (i Info) Identity() string {
	if i.Firmware == "" {
		return i.Driver
	}
	return fmt.Sprintf("%s, firmware %s, chip %s", i.Driver, i.Firmware, i.Chip)
}
