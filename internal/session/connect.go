package session

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
)

const (
	attemptGap = 30 * time.Millisecond
	// blockedAfter is longer than any search that finds nobody, and shorter than another reader's listen.
	blockedAfter = 4 * time.Second
	// An end with two roles keeps each for a random time, so that two such ends soon differ.
	minRoleTime, maxRoleTime = 200 * time.Millisecond, 2500 * time.Millisecond
	// ownRoleTime is how much longer an Initiator by default keeps that role. The field that it detects
	// may be that of an idle reader, whose user is about to start a Target.
	ownRoleTime = 3 * time.Second
)

// Connect waits for any peer, and runs no handshake. The options take the place of Settings.Link for
// this one link. A zero timeout waits for ever.
func (e *Endpoint) Connect(ctx context.Context, opts link.Options, timeout time.Duration) (*link.Conn, error) {
	conn, _, err := e.connect(ctx, opts, newWait(timeout))
	return conn, err
}

// connect makes attempts until one gives a link, and returns that with its route.
func (e *Endpoint) connect(ctx context.Context, opts link.Options, w *wait) (*link.Conn, reader.Route, error) {
	if err := e.ensureOpen(ctx); err != nil {
		return nil, "", err
	}
	limited, cancel := w.limit(ctx)
	defer cancel()

	roleEnds := e.roleDeadline()
	for limited.Err() == nil {
		role := e.roles[0]
		began := time.Now()
		conn, route, err := e.attempt(limited, opts, roleEnds)
		if role == link.Initiator && time.Since(began) > blockedAfter {
			w.blocked = true
		}
		if err == nil {
			e.noteActivation(role)
			if e.settings.Role != link.AutoRole {
				e.roles = e.roles[:1]
			}
			return conn, route, nil
		}
		if limited.Err() != nil {
			break
		}
		if !link.Retryable(err) {
			return nil, "", e.closeIfFaulty(err)
		}
		e.noteFailedAttempt(w, role, err)
		if time.Now().After(roleEnds) && e.shouldSwapRoles(limited, err) {
			slices.Reverse(e.roles)
			roleEnds = e.roleDeadline()
		}
		_ = pause.For(limited, attemptGap)
	}
	if err := ctx.Err(); err != nil {
		return nil, "", err
	}
	return nil, "", w.noPeerError(e.device.Info)
}

// attempt tries once for a link, in the role and with the link settings that are due.
func (e *Endpoint) attempt(ctx context.Context, opts link.Options, roleEnds time.Time) (*link.Conn, reader.Route, error) {
	role := e.roles[0]
	f := e.fallbacks[role].beforeAttempt(time.Now())
	e.fallbacks[role] = f

	opts = f.params().limit(opts)
	opts.AnyCarrier = f.anyCarrier
	if len(e.roles) > 1 {
		opts.ListenUntil = roleEnds
	} else if f.current != f.fastest {
		opts.ListenUntil = f.restartAt // some readers would otherwise listen with these settings for ever
	}

	route := f.params().Route
	conn, err := e.device.Connect(ctx, role, route, opts)
	if err == nil && conn.Info().Carriage == link.APDUs {
		route = reader.APDU
	}
	return conn, route, err
}

// roleDeadline returns when the role that is now due may end.
func (e *Endpoint) roleDeadline() time.Time {
	d := minRoleTime + rand.N(maxRoleTime-minRoleTime)
	if e.roles[0] == e.settings.Role {
		d += ownRoleTime
	}
	return time.Now().Add(d)
}

// shouldSwapRoles is asked after a failed attempt, once the role's time is over.
func (e *Endpoint) shouldSwapRoles(ctx context.Context, failure error) bool {
	if len(e.roles) == 1 {
		return false
	}
	if e.roles[0] != e.settings.Role {
		return true
	}
	// An end leaves its own role only for a reader that is polling too.
	return errors.Is(failure, link.ErrNobody) && e.device.DetectsField(ctx)
}

func (e *Endpoint) noteFailedAttempt(w *wait, role link.Role, err error) {
	if errors.Is(err, link.ErrNobody) {
		return
	}
	if _, notPeer := errors.AsType[*link.NotPeerError](err); notPeer {
		e.noteNotPeer(w, err)
		return
	}
	// A peer answered, and was lost before the activation was complete.
	w.last = err
	e.noteActivation(role)
	e.noteLinkEnd(w, link.Info{Role: role}, lost)
}

func (e *Endpoint) noteNotPeer(w *wait, what error) {
	w.last = what
	if e.settings.NotPeer != nil && e.lastNotPeer != what.Error() {
		e.settings.NotPeer(what)
	}
	e.lastNotPeer = what.Error()
}

func (e *Endpoint) noteActivation(role link.Role) {
	e.fallbacks[role] = e.fallbacks[role].afterActivation(time.Now())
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
}
