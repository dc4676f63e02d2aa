package session

import (
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
)

const (
	// The Target falls back first, so that an Initiator that is not at fault keeps its speed.
	// Released Targets fall back at their third loss.
	targetLossLimit, initiatorLossLimit = 3, 4
	// A chip that runs DEP itself never shows that it is stuck, and takes seconds to give up.
	firmwareLossLimit = 2

	// A peer that takes longer than lossExpiry to come back was lifted off. Before a first PDU it may
	// itself be waiting for an answer, and has earlyLossExpiry.
	lossExpiry, earlyLossExpiry = 1500 * time.Millisecond, 8 * time.Second
	// restartAfter is how long slower settings are kept for the peer that needed them.
	restartAfter = 10 * time.Second
)

// A fallback chooses among the link settings that one role has on one reader. It is a value, and its
// methods are pure functions from one state to the next.
//
// A stuck link, with the peer there and one frame failing again and again, makes it fall back at once.
// A lost link may only mean that the user moved the readers apart, so it takes several in a row, with
// the peer back at once each time and no full frames across. The last settings lead to the first again.
type fallback struct {
	// These never change.
	choices   []LinkParams // the fastest first
	lossLimit int
	// anyCarrier is set if APDUs are among the routes, but were not asked for.
	anyCarrier bool

	// current is the choice in use, and fastest the first that is still worth a try.
	current, fastest int
	// heard is set once a link with the current choice has carried a PDU, and proven once one has
	// carried many full frames.
	heard, proven bool

	losses         int
	lossesExpireAt time.Time
	// restartAt, if set, is when the fastest choice is due again.
	restartAt time.Time
	// steppedOnLossesOnly is set while every step so far came from lost links, and none from a failing frame.
	steppedOnLossesOnly bool
	// retriedFastest is set once such steps have been undone.
	retriedFastest bool
}

func newFallback(role link.Role, routes []reader.Route, s Settings) fallback {
	f := fallback{
		choices:    listParams(role, routes, s.Link),
		lossLimit:  initiatorLossLimit,
		anyCarrier: slices.Index(routes, reader.APDU) > 0,
	}
	if role == link.Target {
		f.lossLimit = targetLossLimit
	}
	first := slices.IndexFunc(f.choices, func(p LinkParams) bool { return p.Route == s.FirstRoute })
	first = max(first, 0)
	if s.NoFallback {
		f.choices = f.choices[first : first+1]
		return f
	}
	f.current, f.fastest = first, first
	return f
}

func (f fallback) params() LinkParams { return f.choices[f.current] }

// beforeAttempt returns to the fastest settings once the peer that needed slower ones is gone.
func (f fallback) beforeAttempt(now time.Time) fallback {
	restartDue := !f.restartAt.IsZero() && now.After(f.restartAt)
	if restartDue && f.current != f.fastest {
		return f.use(f.fastest)
	}
	return f
}

// afterActivation is the state once a peer has answered.
func (f fallback) afterActivation(now time.Time) fallback {
	f.restartAt = time.Time{}
	if now.After(f.lossesExpireAt) {
		f.losses = 0
	}
	return f
}

// An outcome is how the use of a link ended.
type outcome int

const (
	finished outcome = iota // or failed for a reason that is not the link's
	lostAfterProgress
	lost
)

// An endedLink is what the last link did.
type endedLink struct {
	link.Info
	outcome outcome
	at      time.Time
}

// afterLink is the state after a link. The first rule that fits decides. fellBack is set if the link's
// failure led to other settings.
func (f fallback) afterLink(l endedLink) (next fallback, fellBack bool) {
	f.heard = f.heard || l.Heard
	f.proven = f.proven || l.Proven()

	switch {
	case frameKeptFailing(l):
		f.steppedOnLossesOnly = false
		next = f.step(true)
		fellBack = next.params() != f.params()
	case l.outcome == finished:
		next = f.keepForThisPeer(l.at)
	case f.stepsMayHaveBeenLifts():
		f.retriedFastest = true
		next = f.use(f.fastest)
	case f.lossWasALift(l):
		next = f
	default:
		next = f.countLoss(l)
		fellBack = next.params() != f.params()
	}

	if next.params().Route == reader.APDU {
		// This route never finds a peer that has only NFC-DEP, so it must not be kept for ever.
		next.restartAt = l.at.Add(restartAfter)
	}
	return next, fellBack
}

// frameKeptFailing holds for a stuck link, unless that had already carried many full frames to some purpose.
func frameKeptFailing(l endedLink) bool {
	if !l.Stuck {
		return false
	}
	return l.outcome == lost || !l.Proven()
}

// keepForThisPeer keeps settings that worked for a while, as the next link is likely with the same peer.
func (f fallback) keepForThisPeer(now time.Time) fallback {
	f.losses = 0
	f.proven = false
	f.restartAt = now.Add(restartAfter)
	return f
}

// stepsMayHaveBeenLifts holds once, when a link that worked well was lost too. The user is then
// lifting the reader, and the losses that led here may have been no more than that.
func (f fallback) stepsMayHaveBeenLifts() bool {
	return f.proven && f.steppedOnLossesOnly && !f.retriedFastest
}

// lossWasALift holds if the current settings have shown that they are not to blame.
func (f fallback) lossWasALift(l endedLink) bool {
	movedFullFrames := l.outcome == lostAfterProgress && l.FullParts > 0
	gotFurtherBefore := f.heard && !l.Heard
	return f.proven || movedFullFrames || gotFurtherBefore
}

// countLoss falls back once there have been enough losses in a row.
func (f fallback) countLoss(l endedLink) fallback {
	f.losses++
	f.lossesExpireAt = l.at.Add(lossExpiry)
	if !l.Heard {
		f.lossesExpireAt = l.at.Add(earlyLossExpiry)
	}

	limit := f.lossLimit
	if l.Heard && f.params().Route == reader.Firmware {
		limit = firmwareLossLimit
	}
	if f.losses < limit {
		return f
	}
	if f.current == f.fastest {
		f.steppedOnLossesOnly = true
	}
	return f.step(l.Heard)
}

// step takes the next choice. Unless long frames may be at fault, it skips those that only shorten them.
func (f fallback) step(suspectLongFrames bool) fallback {
	from := f.params()
	next := f.current + 1
	if !suspectLongFrames {
		skip := slices.IndexFunc(f.choices[next:], func(p LinkParams) bool {
			return p.Route != from.Route || p.Rate != from.Rate
		})
		next += max(skip, 0)
	}
	if next == len(f.choices) {
		f.fastest = 0
		return f.use(0)
	}

	// A route that carried nothing is not tried again for every peer.
	route := f.choices[next].Route
	fastestCarriedNothing := !suspectLongFrames && f.current == f.fastest
	if fastestCarriedNothing && route != from.Route && route != reader.APDU {
		f.fastest = next
	}
	return f.use(next)
}

// forgiveRoutes lets later peers try the routes that carried nothing, as the listen may have been at fault.
func (f fallback) forgiveRoutes() fallback {
	f.fastest = 0
	return f
}

// use changes to a choice, of which nothing is known yet.
func (f fallback) use(choice int) fallback {
	f.current = choice
	f.heard, f.proven = false, false
	f.losses = 0
	f.restartAt = time.Time{}
	return f
}
