package session

import (
	"cmp"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
)

// Way is one way to try for a link. A zero Rate or FrameSize adds no limit to the user's own.
type Way struct {
	Route     reader.Route
	Rate      link.Rate
	FrameSize int
}

func (w Way) limit(o link.Options) link.Options {
	o.MaxRate, o.FrameSize = cmp.Or(w.Rate, o.MaxRate), cmp.Or(w.FrameSize, o.FrameSize)
	return o
}

const (
	smallFrames = 64
	// The Target gives way first, so that an Initiator that is not at fault keeps its speed.
	// Released Targets give way at their third loss.
	targetStrikes, initiatorStrikes = 3, 4
	// A chip that runs DEP itself never shows that it is stuck, and takes seconds to give up.
	blindStrikes = 2
	// A peer that takes longer than this to come back was lifted off. Before a first PDU it may
	// itself be waiting for an answer.
	liftedAfter, liftedEarlyAfter = 1500 * time.Millisecond, 8 * time.Second
	// newPeerAfter is how long after a good session the steps that it needed are kept.
	newPeerAfter = 10 * time.Second
)

// A ladder is the ways that one role has on one reader, the best first, and the choice among them.
//
// A link that was stuck, with the peer there and one frame failing again and again, costs a step at
// once. A link that only broke may be a hand, so it takes several in a row, with the peer back at
// once each time and no full frames across. The last way leads to the first again.
type ladder struct {
	ways     []Way
	patience int
	// anyCarrier is set if APDUs are among the routes, but were not asked for.
	anyCarrier bool

	at, top int // the way in use, and the best that is still worth a try
	// What links in this way have achieved.
	heard, proven bool

	strikes int
	// liftedAt is when the last strike lapses, and restartAt when the steps do. Either may be zero.
	liftedAt, restartAt time.Time
	// guessed is set while no step has had a stuck link behind it, and retried once that was doubted.
	guessed, retried bool
}

func newLadder(role link.Role, routes []reader.Route, opts link.Options) *ladder {
	opts = opts.WithDefaults()
	sizes, rates := []int{0}, []link.Rate{0}
	if opts.FrameSize > smallFrames {
		sizes = append(sizes, smallFrames)
	}
	if opts.MaxRate > link.Rate106 {
		rates = append(rates, link.Rate106)
	}
	l := &ladder{patience: initiatorStrikes, anyCarrier: slices.Index(routes, reader.APDU) > 0}
	for i, route := range routes {
		if route == reader.APDU && role == link.Target && i > 0 {
			break // it answers those on its other routes too
		}
		for _, rate := range rates {
			for _, size := range sizes {
				if rate == 0 || role == link.Target && route != reader.APDU || len(route.Rates()) > 1 {
					l.ways = append(l.ways, Way{route, rate, size})
				}
			}
		}
	}
	if role == link.Target {
		// A Target's next route costs less speed than smaller frames or a lower rate.
		l.patience = targetStrikes
		slices.SortStableFunc(l.ways, func(a, b Way) int { return cmp.Or(cmp.Compare(a.Rate, b.Rate), cmp.Compare(a.FrameSize, b.FrameSize)) })
	}
	return l
}

// way returns the way for the next attempt.
func (l *ladder) way() Way {
	if l.at != l.top && !l.restartAt.IsZero() && time.Now().After(l.restartAt) {
		l.moveTo(l.top)
	}
	return l.ways[l.at]
}

func (l *ladder) moveTo(i int) {
	l.at, l.heard, l.proven, l.strikes, l.restartAt = i, false, false, 0, time.Time{}
}

// linked notes that a peer answered.
func (l *ladder) linked() {
	if l.restartAt = (time.Time{}); time.Now().After(l.liftedAt) {
		l.strikes = 0
	}
}

// An outcome is how the use of a link ended.
type outcome int

const (
	finished   outcome = iota // or failed for a reason that is not the link's
	progressed                // it broke, after some of the job was done
	broke
)

// ended learns from a link, and reports whether that led to another way.
func (l *ladder) ended(info link.Info, how outcome) (stepped bool) {
	defer func() {
		if l.ways[l.at].Route == reader.APDU { // on which a peer that has only NFC-DEP is never seen
			l.restartAt = time.Now().Add(newPeerAfter)
		}
	}()
	l.heard, l.proven = l.heard || info.Heard, l.proven || info.Proven()
	switch {
	case info.Stuck && (how == broke || !info.Proven()):
		l.guessed = false
		return l.step(true)
	case how == finished:
		l.strikes, l.proven, l.restartAt = 0, false, time.Now().Add(newPeerAfter)
	case l.proven && l.guessed && !l.retried:
		l.retried = true
		l.moveTo(l.top)
	case l.proven || how == progressed && info.FullParts > 0 || l.heard && !info.Heard:
	default:
		if l.liftedAt = time.Now().Add(liftedAfter); !info.Heard {
			l.liftedAt = time.Now().Add(liftedEarlyAfter)
		}
		patience := l.patience
		if info.Heard && l.ways[l.at].Route == reader.Firmware {
			patience = blindStrikes
		}
		if l.strikes++; l.strikes >= patience {
			l.guessed = l.guessed || l.at == l.top
			return l.step(info.Heard)
		}
	}
	return false
}

// step takes the next way. Unless long frames may be at fault, it passes over those that only shorten them.
func (l *ladder) step(longFrames bool) bool {
	from, next := l.ways[l.at], l.at+1
	if skip := slices.IndexFunc(l.ways[next:], func(w Way) bool { return w.Route != from.Route || w.Rate != from.Rate }); !longFrames && skip >= 0 {
		next += skip
	}
	next %= len(l.ways)
	if to := l.ways[next].Route; next == 0 || !longFrames && l.at == l.top && to != from.Route && to != reader.APDU {
		l.top = next // a route that carried nothing is not tried for every peer
	}
	l.moveTo(next)
	return l.ways[next] != from
}
