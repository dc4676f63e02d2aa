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

var (
	// ErrNoPeer means that the timeout passed with no link that worked.
	ErrNoPeer = errors.New("no peer came")
	// ErrUnstable comes with ErrNoPeer if a peer did come, and its links kept breaking.
	ErrUnstable = errors.New("a peer is there, but its links keep breaking")
	// ErrLLCP means that the peer offers only the NFC Forum's own protocols.
	ErrLLCP = errors.New("found a phone or other device that offers only LLCP, and not NFC-SEC")
)

const (
	attemptGap = 30 * time.Millisecond
	// blockedAfter is longer than any search that finds nobody, and shorter than another reader's listen.
	blockedAfter = 4 * time.Second
	notPeerGap   = 300 * time.Millisecond
	// With link.AutoRole, each role is held for a random span, so that two ends soon differ.
	minSpan, maxSpan = 200 * time.Millisecond, 2500 * time.Millisecond
	// ownRoleSpan is how much longer an Initiator by default keeps to that. The field may be that of
	// an idle reader, whose user is about to start a Target.
	ownRoleSpan = 3 * time.Second
)

// A NoPeerError is ErrNoPeer, with what is known of the wait.
type NoPeerError struct {
	Waited time.Duration
	Reader reader.Info
	// Blocked is set if something held up the Initiator's reader for seconds at a time.
	Blocked bool
	// Last is the most telling failure meanwhile, if there was any.
	Last     error
	unstable bool
}

func (e *NoPeerError) Error() string {
	switch {
	case e.unstable:
		return fmt.Sprintf("%v, and none worked within %v: %v", ErrUnstable, e.Waited, e.Last)
	case e.Last != nil:
		return fmt.Sprintf("%v within %v: %v", ErrNoPeer, e.Waited, e.Last)
	}
	return fmt.Sprintf("%v within %v", ErrNoPeer, e.Waited)
}

func (e *NoPeerError) Is(kind error) bool {
	return kind == ErrNoPeer || kind == ErrUnstable && e.unstable
}

func (e *NoPeerError) Unwrap() error { return e.Last }

// waiting is one wait for a peer, over any number of attempts.
type waiting struct {
	deadline          time.Time // zero for none
	last              error
	unstable, blocked bool
}

func (e *Endpoint) startWaiting() *waiting {
	if e.Timeout == 0 {
		return new(waiting)
	}
	return &waiting{deadline: time.Now().Add(e.Timeout)}
}

// Connect waits for any peer, and runs no handshake.
func (e *Endpoint) Connect(ctx context.Context) (*link.Conn, error) {
	conn, _, err := e.connect(ctx, e.startWaiting())
	return conn, err
}

func (e *Endpoint) connect(ctx context.Context, w *waiting) (*link.Conn, reader.Route, error) {
	if err := e.Open(ctx); err != nil {
		return nil, "", err
	}
	limited := ctx
	if !w.deadline.IsZero() {
		var cancel context.CancelFunc
		limited, cancel = context.WithDeadline(ctx, w.deadline)
		defer cancel()
	}
	for spanEnds := e.newSpan(); limited.Err() == nil; _ = pause.For(limited, attemptGap) {
		began := time.Now()
		conn, route, err := e.attempt(limited, spanEnds)
		w.blocked = w.blocked || e.roles[0] == link.Initiator && time.Since(began) > blockedAfter
		_, notPeer := errors.AsType[*link.NotPeerError](err)
		switch {
		case err == nil:
			if e.ladders[e.roles[0]].linked(); e.Role != link.AutoRole {
				e.roles = e.roles[:1]
			}
			return conn, route, nil
		case limited.Err() != nil:
			continue
		case errors.Is(err, link.ErrNobody):
		case notPeer:
			e.noteNotPeer(w, err)
		case link.Retryable(err):
			w.last = err
			e.ladders[e.roles[0]].linked()
			e.learn(w, link.Info{Role: e.roles[0]}, broke)
		default:
			return nil, "", e.readerFailed(err)
		}
		if len(e.roles) > 1 && time.Now().After(spanEnds) && (e.roles[0] != e.Role || errors.Is(err, link.ErrNobody) && e.device.FeelsField(limited)) {
			slices.Reverse(e.roles)
			spanEnds = e.newSpan()
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, "", err
	}
	return nil, "", &NoPeerError{Waited: e.Timeout, Reader: e.device.Info, Blocked: w.blocked && w.last == nil, Last: w.last, unstable: w.unstable}
}

// newSpan returns when the role that is now due may end.
func (e *Endpoint) newSpan() time.Time {
	span := minSpan + rand.N(maxSpan-minSpan)
	if e.roles[0] == e.Role {
		span += ownRoleSpan
	}
	return time.Now().Add(span)
}

// attempt tries once for a link, in the role and the way that are due.
func (e *Endpoint) attempt(ctx context.Context, spanEnds time.Time) (*link.Conn, reader.Route, error) {
	role := e.roles[0]
	l := e.ladders[role]
	way := l.way()
	opts := way.limit(e.Link)
	if opts.AnyCarrier = l.anyCarrier; len(e.roles) > 1 {
		opts.ListenUntil = spanEnds
	} else if l.at != l.top {
		opts.ListenUntil = l.restartAt // some readers would otherwise listen in this way for ever
	}
	conn, err := e.device.Connect(ctx, role, way.Route, opts)
	if err == nil && conn.Info().Carriage == link.APDUs {
		way.Route = reader.APDU
	}
	return conn, way.Route, err
}

func (e *Endpoint) noteNotPeer(w *waiting, what error) {
	w.last = what
	if e.NotPeer != nil && e.lastNotPeer != what.Error() {
		e.NotPeer(what)
	}
	e.lastNotPeer = what.Error()
}
