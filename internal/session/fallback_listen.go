package session

import (
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
)

// A listenKind is what a Target offers while it listens. Other drivers are known to work with the last
// two, and none uses the first. So a Target that may use both carriers takes turns between them.
type listenKind int

const (
	combinedListen listenKind = iota
	depListen
	cardListen
	listenKinds
)

const (
	// A listen for one carrier keeps a peer with the other waiting, so it is brief unless a reader has
	// ignored the combined one.
	briefTurn, longTurn = 400 * time.Millisecond, 2 * time.Second
	// A peer that comes at the very end of a turn must start again, which takes it most of a second. The
	// combined listen outlasts that, and after the first turns it is long unless a field is near.
	briefCombinedTurn, longCombinedTurn = 1200 * time.Millisecond, 5 * time.Second

	// fieldMemory spans a few listens of an ACR122U, as a reader's field is not on all the time.
	fieldMemory = 16 * time.Second

	// cardFailureLimit allows for readers that release a card once or twice before they use it.
	cardFailureLimit = 3
	// depFailureLimit lets the fallback try both of a Target's routes first.
	depFailureLimit = 2 * targetLossLimit
)

// listenTurns chooses a Target's next listen. Like a fallback, it is a value with pure methods.
//
// A chip that can abort a listen takes turns for as long as nobody comes. An ACR122U cannot, and would
// keep a peer waiting for 5 s. It takes turns only when a field has outlasted a whole listen.
type listenTurns struct {
	canAbort bool

	// current is the next listen, and usual the one to return to.
	current, usual listenKind
	// needless marks each listen whose carrier is known to work in the combined one.
	needless [listenKinds]bool
	// searching is set from when a reader fails to link in the usual listen, until that is due again.
	searching bool
	// hasTakenTurns is set once the other listens have had a first turn.
	hasTakenTurns bool

	fieldSeenAt time.Time
	// failures counts the activations in a row that came to nothing.
	failures         int
	failuresExpireAt time.Time
}

// apply narrows an attempt to the current listen, and ends it with its turn.
func (t listenTurns) apply(route reader.Route, opts link.Options, now time.Time) (reader.Route, link.Options) {
	if t.next() != t.current {
		opts.ActivatedBy = now.Add(t.turnLength(now))
	}
	switch t.current {
	case depListen:
		opts.AnyCarrier = false
	case cardListen:
		route = reader.APDU
	}
	return route, opts
}

func (t listenTurns) turnLength(now time.Time) time.Duration {
	switch {
	case t.current != combinedListen && t.searching:
		return longTurn
	case t.current != combinedListen:
		return briefTurn
	case !t.hasTakenTurns || t.sawField(now):
		return briefCombinedTurn
	}
	return longCombinedTurn
}

func (t listenTurns) sawField(now time.Time) bool { return now.Sub(t.fieldSeenAt) < fieldMemory }

func (t listenTurns) next() listenKind {
	kind := (t.current + 1) % listenKinds
	for t.needless[kind] {
		kind = (kind + 1) % listenKinds
	}
	return kind
}

// ignored reports whether a field that is detected now has been there for a whole listen.
func (t listenTurns) ignored(field bool, now time.Time) bool { return field && t.sawField(now) }

// afterSilence is the state after a listen in which nothing activated the chip.
func (t listenTurns) afterSilence(field bool, now time.Time) listenTurns {
	switch {
	case t.searching || t.ignored(field, now):
		t.current = t.next()
		t.searching = t.current != t.usual
	case field: // the reader may have come only now
		t.current = t.usual
	case t.canAbort:
		t.current = t.next()
		t.hasTakenTurns = true
	default:
		t.current = t.usual
	}
	if field {
		t.fieldSeenAt = now
	}
	return t
}

// afterActivation is the state once a reader has answered the current listen.
func (t listenTurns) afterActivation() listenTurns {
	t.fieldSeenAt = time.Time{}
	return t
}

// afterFailure is the state after an activation that carried nothing. gaveUp is set if there have been
// so many that another listen is due.
func (t listenTurns) afterFailure(asCard bool, now time.Time) (next listenTurns, gaveUp bool) {
	if now.After(t.failuresExpireAt) {
		t.failures = 0
	}
	t.failures++
	t.failuresExpireAt = now.Add(earlyLossExpiry)

	limit := depFailureLimit
	sameCarrier, otherCarrier := depListen, cardListen
	if asCard {
		limit = cardFailureLimit
		sameCarrier, otherCarrier = cardListen, depListen
	}
	if t.failures < limit {
		return t, false
	}
	t.failures = 0
	if t.current == combinedListen {
		t.current = sameCarrier
	} else {
		t.current = otherCarrier
	}
	t.searching = t.current != t.usual
	return t, true
}

// afterLink is the state after a link that carried a PDU.
func (t listenTurns) afterLink(carriage link.Carriage) listenTurns {
	t.failures = 0
	if t.current == combinedListen && carriage == link.APDUs {
		t.needless[cardListen] = true
	} else if t.current == combinedListen {
		t.needless[depListen] = true
	}
	if !t.canAbort {
		t.usual = t.current // finding it again would take many seconds
	}
	t.searching = false
	return t
}
