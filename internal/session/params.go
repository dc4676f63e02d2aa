package session

import (
	"cmp"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
)

// smallFrames is the frame size to fall back to.
const smallFrames = 64

// LinkParams are the link settings of one attempt. A zero Rate or FrameSize adds no limit to the
// user's own.
type LinkParams struct {
	Route     reader.Route
	Rate      link.Rate
	FrameSize int
}

func (p LinkParams) limit(opts link.Options) link.Options {
	opts.MaxRate = cmp.Or(p.Rate, opts.MaxRate)
	opts.FrameSize = cmp.Or(p.FrameSize, opts.FrameSize)
	return opts
}

// listParams returns the link settings that a role has on these routes, in the order to try them.
func listParams(role link.Role, routes []reader.Route, opts link.Options) []LinkParams {
	opts = opts.WithDefaults()
	sizes := []int{0}
	if opts.FrameSize > smallFrames {
		sizes = append(sizes, smallFrames)
	}

	var list []LinkParams
	for i, route := range routes {
		if role == link.Target && route == reader.APDU && i > 0 {
			break // a Target answers APDUs on its other routes too
		}
		rates := []link.Rate{0}
		if opts.MaxRate > link.Rate106 && canLimitRate(role, route) {
			rates = append(rates, link.Rate106)
		}
		for _, rate := range rates {
			for _, size := range sizes {
				list = append(list, LinkParams{route, rate, size})
			}
		}
	}

	if role == link.Target {
		// A Target's next route costs less speed than smaller frames or a lower rate.
		slices.SortStableFunc(list, func(a, b LinkParams) int {
			return cmp.Or(cmp.Compare(a.Rate, b.Rate), cmp.Compare(a.FrameSize, b.FrameSize))
		})
	}
	return list
}

func canLimitRate(role link.Role, route reader.Route) bool {
	if role == link.Target {
		return route != reader.APDU
	}
	return len(route.Rates()) > 1
}
