package session

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
)

const (
	attemptGap = 30 * time.Millisecond
	// relistenGap only keeps a Target from spinning on a chip that fails at once.
	relistenGap = 2 * time.Millisecond
	// heldGap is the pause between two tries at a reader that another program holds.
	heldGap = 100 * time.Millisecond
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
	if err := e.openWhenFree(ctx, w); err != nil {
		return nil, "", err
	}
	limited, cancel := w.limit(ctx)
	defer cancel()

	roleEnds := e.roleDeadline()
	lastRole := e.roles[0]
	for limited.Err() == nil {
		role := e.roles[0]
		began := time.Now()
		conn, route, err := e.attempt(limited, opts, roleEnds)
		// The first attempt after a listen may have had to wait for this reader's own last command.
		blocked := role == link.Initiator && lastRole == role && time.Since(began) > blockedAfter
		w.blocked = w.blocked || blocked
		lastRole = role
		switch {
		case err == nil:
			w.held = nil
			e.noteLink(role, route)
			return conn, route, nil
		case limited.Err() != nil:
			if activation, ok := errors.AsType[*link.ActivationError](err); ok {
				w.noteSign(activation)
			}
			continue
		case reader.Held(err):
			e.noteHeld(w, fmt.Errorf("%q: %w", e.device.Name, err))
		case link.Retryable(err):
			w.held = nil
			e.noteFailedAttempt(limited, w, role, err)
		default:
			return nil, "", e.closeIfFaulty(err)
		}
		// Two listens behind one lock would take so long that both readers seemed to hang.
		maySwap := time.Now().After(roleEnds) && !blocked
		if maySwap && e.shouldSwapRoles(limited, err) {
			slices.Reverse(e.roles)
			roleEnds = e.roleDeadline()
		}
		_ = pause.For(limited, gapAfter(role, err))
	}
	if err := ctx.Err(); err != nil {
		return nil, "", err
	}
	e.noteFinalSilence(ctx, w)
	return nil, "", w.timeoutError(e.device.Info)
}

// gapAfter is the pause before the next attempt. A reader that has released a card may select it again at once.
func gapAfter(role link.Role, failure error) time.Duration {
	activation, ok := errors.AsType[*link.ActivationError](failure)
	if role == link.Target && ok && activation.Released {
		return relistenGap
	}
	return attemptGap
}

// openWhenFree opens the reader if it is not open, and waits while another program holds it.
func (e *Endpoint) openWhenFree(ctx context.Context, w *wait) error {
	for {
		err := e.ensureOpen(ctx)
		if !reader.Held(err) || w.expired() {
			return err
		}
		e.noteObstacle(w, err)
		if err := pause.For(ctx, heldGap); err != nil {
			return err
		}
	}
}

// attempt tries once for a link, in the role and with the link settings that are due.
func (e *Endpoint) attempt(ctx context.Context, opts link.Options, roleEnds time.Time) (*link.Conn, reader.Route, error) {
	role := e.roles[0]
	f := e.fallbacks[role].beforeAttempt(time.Now())
	e.fallbacks[role] = f

	opts = f.params().limit(opts)
	if len(e.roles) > 1 {
		opts.ListenUntil = roleEnds
	} else if f.current != f.fastest {
		opts.ListenUntil = f.restartAt // some readers would otherwise listen with these settings for ever
	}

	route := f.params().Route
	opts.AnyCarrier = f.anyCarrier
	if role == link.Initiator {
		opts.AnyCarrier = f.anyCarrier && e.cardHasSettled()
	} else if f.anyCarrier {
		route, opts = e.listens.apply(route, opts, time.Now())
	}
	conn, err := e.device.Connect(ctx, role, route, opts)
	if err == nil && conn.Info().Carriage == link.APDUs {
		route = reader.APDU
	}
	return conn, route, err
}

// noteLink is for an attempt that gave a link.
func (e *Endpoint) noteLink(role link.Role, route reader.Route) {
	e.noteActivation(role)
	if route != reader.APDU {
		e.cardSeenAt = time.Time{}
	}
	if e.settings.Role != link.AutoRole {
		e.roles = e.roles[:1]
	}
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
