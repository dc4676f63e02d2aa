package reader

import (
	"fmt"
	"slices"

	"nfcsec/internal/link"
)

// Route says which part of a reader carries a link, and who runs DEP.
type Route string

const (
	Raw         Route = "raw"         // the host runs DEP and the reader passes frames
	Firmware    Route = "firmware"    // the reader's chip runs DEP; information PDUs only
	Transparent Route = "transparent" // raw frames in a PC/SC part 3 session
	APDU        Route = "apdu"        // no DEP: the Target emulates a card
)

// Rates lists the rates that an Initiator can ask for, the highest first. Zero is the reader's own choice.
func (r Route) Rates() []link.Rate {
	switch r {
	case Transparent:
		return []link.Rate{link.Rate212, link.Rate106}
	case Firmware:
		return []link.Rate{link.Rate106}
	case APDU:
		return []link.Rate{0}
	}
	return []link.Rate{link.Rate424, link.Rate212, link.Rate106}
}

// carries reports whether a route can take a carriage. Protected PDUs need the host to run DEP.
func (r Route) carries(carriage link.Carriage) bool {
	hostRunsDEP := r != Firmware && r != APDU
	return hostRunsDEP || carriage != link.Protected
}

// MaxFrame is the highest frame size that makes a difference on a route.
func (i Info) MaxFrame(r Route) int {
	frameInOneCommand := r == Raw || r == Transparent
	if frameInOneCommand && i.Driver != udpDriver {
		return 192
	}
	return 254
}

// Routes lists the routes for a role.
func (i Info) Routes(role link.Role) []Route {
	if role == link.Target {
		return i.Target
	}
	return i.Initiator
}

// OnlyAPDUs reports whether the reader works, but not with NFC-DEP.
func (i Info) OnlyAPDUs() bool { return slices.Equal(i.Initiator, []Route{APDU}) }

// Locked says what Limit keeps from the user.
func (i Info) Locked() string {
	if i.LockedTarget {
		return "NFC-DEP and the target's role"
	}
	return "NFC-DEP"
}

// Choose returns the routes to try, in order. With want empty, any will do that fits the carriage.
func (i Info) Choose(role link.Role, want Route, carriage link.Carriage) ([]Route, error) {
	offered := i.Routes(role)
	routes := slices.DeleteFunc(slices.Clone(offered), func(r Route) bool {
		unwanted := want != "" && r != want
		return unwanted || !r.carries(carriage)
	})
	roleIsLocked := i.Limit != nil && (role == link.Initiator || i.LockedTarget)
	switch {
	case len(routes) > 0:
		return routes, nil
	case slices.Contains(offered, want):
		return nil, fmt.Errorf("%w: the %s route cannot carry protected PDUs", ErrNoRoute, want)
	case roleIsLocked:
		return nil, fmt.Errorf("%q: %w", i.Name, i.Limit)
	case len(offered) == 0:
		return nil, fmt.Errorf("%w: %q cannot be the %s", ErrNoRoute, i.Name, role)
	}
	return nil, fmt.Errorf("%w: as the %s, %q has the routes %v", ErrNoRoute, role, i.Name, offered)
}
