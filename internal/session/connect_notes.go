package session

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/link"
)

// This file has what an Endpoint learns from each attempt and each link, and what it tells its Observer.

const (
	// cardSettleTime outlasts the brief turn in which a Target with both carriers is only a card.
	cardSettleTime = briefTurn + 200*time.Millisecond
	// cardMemory is how long an Initiator goes on taking a card for one that offers nothing else.
	cardMemory = 30 * time.Second
)

var errFieldIgnored = errors.New("another reader's field was there, but it did not activate this end")

// noteFailedAttempt takes an error for which link.Retryable holds.
func (e *Endpoint) noteFailedAttempt(ctx context.Context, w *wait, role link.Role, err error) {
	if activation, ok := errors.AsType[*link.ActivationError](err); ok {
		e.noteActivationError(w, role, activation)
		return
	}
	if notPeer, ok := errors.AsType[*link.NotPeerError](err); ok {
		e.noteOtherDevice(w, notPeer)
		return
	}
	if errors.Is(err, link.ErrNobody) {
		if role == link.Target {
			e.noteSilence(ctx, w)
		}
		return
	}
	// A peer answered, and was lost before the activation was complete.
	w.noteFailure(err)
	e.noteActivation(role)
	e.noteLinkEnd(w, link.Info{Role: role}, lost)
}

// noteFinalSilence is for the listen that a timeout has ended. A reader that cannot abort it is still busy.
func (e *Endpoint) noteFinalSilence(ctx context.Context, w *wait) {
	if e.roles[0] == link.Target && e.device.CanAbortListen && e.device.WatchForField(ctx) {
		w.noteSign(errFieldIgnored)
	}
}

// noteSilence is for a listen in which nothing activated the chip.
func (e *Endpoint) noteSilence(ctx context.Context, w *wait) {
	field := e.device.WatchForField(ctx)
	if field {
		w.noteSign(errFieldIgnored)
	}
	e.listens = e.listens.afterSilence(field, time.Now())
}

func (e *Endpoint) noteActivationError(w *wait, role link.Role, err *link.ActivationError) {
	if role == link.Target {
		e.listens = e.listens.afterActivation()
	}
	if !err.Failed {
		w.noteSign(err)
		return
	}
	w.noteFailure(err)
	var gaveUp bool
	e.listens, gaveUp = e.listens.afterFailure(err.AsCard, time.Now())
	if gaveUp {
		w.unstable = true
		e.noteObstacle(w, err)
	}
}

// noteOtherDevice keeps quiet about a card that may be a Target in a brief turn as one.
func (e *Endpoint) noteOtherDevice(w *wait, err *link.NotPeerError) {
	if err.TryAPDUs && time.Since(e.cardSeenAt) > cardMemory {
		e.cardSeenAt = time.Now()
	}
	if err.TryAPDUs && !e.cardHasSettled() {
		w.noteSign(err)
		return
	}
	e.noteNotPeer(w, err)
}

// cardHasSettled reports whether a card was found some time ago, and no Target with NFC-DEP since.
func (e *Endpoint) cardHasSettled() bool {
	since := time.Since(e.cardSeenAt)
	return since >= cardSettleTime && since <= cardMemory
}

func (e *Endpoint) noteNotPeer(w *wait, what error) {
	w.noteFailure(what)
	if e.settings.NotPeer != nil && e.lastNotPeer != what.Error() {
		e.settings.NotPeer(what)
	}
	e.lastNotPeer = what.Error()
}

// noteObstacle tells the Observer of each obstacle once in a wait.
func (e *Endpoint) noteObstacle(w *wait, what error) {
	if e.settings.Obstacle != nil && !w.told[what.Error()] {
		e.settings.Obstacle(what)
	}
	w.told[what.Error()] = true
}

// noteHeld is for a reader that another program holds.
func (e *Endpoint) noteHeld(w *wait, err error) {
	w.held = err
	e.noteObstacle(w, err)
}

func (e *Endpoint) noteActivation(role link.Role) {
	e.fallbacks[role] = e.fallbacks[role].afterActivation(time.Now())
	if role == link.Target {
		e.listens = e.listens.afterActivation()
	}
}

func (e *Endpoint) noteLinkEnd(w *wait, info link.Info, how outcome) {
	f, fellBack := e.fallbacks[info.Role].afterLink(endedLink{info, how, time.Now()})
	e.fallbacks[info.Role] = f
	if fellBack || info.Stuck {
		w.unstable = true
	}
	if fellBack && e.settings.FellBack != nil {
		e.settings.FellBack(f.params(), f.choices[0])
	}
	if info.Role == link.Target && f.anyCarrier {
		e.noteListenResult(info, how)
	}
}

func (e *Endpoint) noteListenResult(info link.Info, how outcome) {
	if info.Heard {
		e.listens = e.listens.afterLink(info.Carriage)
		return
	}
	if how != lost {
		return
	}
	var gaveUp bool
	e.listens, gaveUp = e.listens.afterFailure(info.Carriage == link.APDUs, time.Now())
	if gaveUp {
		e.fallbacks[link.Target] = e.fallbacks[link.Target].forgiveRoutes()
	}
}
