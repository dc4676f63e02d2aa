// Package session waits for a peer on a reader, finds a way of linking that works, runs the
// handshake, and tries again at the next touch.
package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
)

// Observer is told what happens while an Endpoint waits. Any field may be nil.
type Observer struct {
	// Waiting has the role that the reader takes, which may be link.AutoRole.
	Waiting func(reader.Info, link.Role)
	NotPeer func(what error) // something that is not a peer is in the field
	// SteppedDown has the way now in use, and the one that this end began with.
	SteppedDown func(to, first Way)
}

// Endpoint is one reader as one end of links. It opens the reader when first needed, and again after a fault.
type Endpoint struct {
	Host   reader.Host
	Reader string
	Role   link.Role
	// OrOtherRole lets a reader that cannot take Role take the other. It also lets an Initiator that
	// feels another's field listen for a while, until its first link.
	OrOtherRole bool
	Route       reader.Route // empty for any
	// OneWay keeps it from stepping down.
	OneWay bool
	Link   link.Options
	Sec    sec.Config
	// Timeout is how long to wait for a peer; zero is for ever.
	Timeout time.Duration
	Observer

	finder reader.Finder
	device *reader.Device
	// roles has the role to try first, and then any that it takes turns with.
	roles       []link.Role
	ladders     map[link.Role]*ladder
	lastNotPeer string
}

// Open opens the reader, and fails at once if it cannot take the role.
func (e *Endpoint) Open(ctx context.Context) error {
	if e.device != nil {
		return nil
	}
	d, err := e.finder.Open(ctx, e.Host, e.Reader, e.Link.Tap)
	if err != nil {
		return err
	}
	if err := e.chooseRoles(d.Info); err != nil {
		d.Close()
		return err
	}
	e.device = d
	if role := e.roles[0]; e.Waiting != nil {
		if len(e.roles) > 1 && e.Role == link.AutoRole {
			role = link.AutoRole
		}
		e.Waiting(d.Info, role)
	}
	return nil
}

func (e *Endpoint) chooseRoles(info reader.Info) (failure error) {
	candidates := []link.Role{e.Role}
	if e.Role == link.AutoRole {
		candidates = []link.Role{link.Initiator, link.Target}
	} else if e.OrOtherRole {
		candidates = append(candidates, e.Role.Peer())
	}
	e.roles, e.ladders = nil, map[link.Role]*ladder{}
	for _, role := range candidates {
		routes, err := info.Choose(role, e.Route, e.Link.Carriage)
		if failure = cmp.Or(failure, err); err == nil && (e.roles == nil || e.Role != link.Target) {
			e.roles, e.ladders[role] = append(e.roles, role), newLadder(role, routes, e.Link)
		}
	}
	if e.roles == nil {
		return failure
	}
	for _, l := range e.ladders {
		if e.OneWay {
			l.ways = l.ways[:1]
		}
	}
	return nil
}

// Close puts the reader back as it was found.
func (e *Endpoint) Close() error {
	d := e.device
	if d == nil {
		return nil
	}
	e.device = nil
	return d.Close()
}

// readerFailed closes a reader that is at fault, so that the next use opens it afresh.
func (e *Endpoint) readerFailed(err error) error {
	if e.device == nil || !reader.Faulty(err) {
		return err
	}
	name := e.device.Name
	_, _ = e.finder.Look(context.Background(), e.Host.PCSC)
	e.Close()
	return fmt.Errorf("%q: %w", name, err)
}

// learn passes the end of a link on to its ladder.
func (e *Endpoint) learn(w *waiting, info link.Info, how outcome) {
	l := e.ladders[info.Role]
	stepped := l.ended(info, how)
	if w.unstable = w.unstable || stepped || info.Stuck; stepped && e.SteppedDown != nil {
		e.SteppedDown(l.way(), l.ways[0])
	}
}

// Establish waits for a peer and runs one handshake. A link that dies before a first whole PDU, or
// that is stuck, does not count as one.
func (e *Endpoint) Establish(ctx context.Context) (*Session, error) {
	return e.establish(ctx, e.startWaiting())
}

func (e *Endpoint) establish(ctx context.Context, w *waiting) (*Session, error) {
	for {
		handshakes, err := e.prepare(ctx)
		if err != nil {
			return nil, err
		}
		conn, route, err := e.connect(ctx, w)
		if err != nil {
			return nil, err
		}
		info := conn.Info()
		if e.Link.Carriage != link.Information && info.LLCP && !info.Announced {
			conn.Close()
			e.noteNotPeer(w, ErrLLCP)
			_ = pause.For(ctx, notPeerGap)
			continue
		}

		var s *sec.Session
		if e.Link.Carriage == link.Protected && !info.Announced {
			err = fmt.Errorf("%w: it does not announce NFC-SEC", link.ErrCarriage)
		} else {
			s, err = handshakes[info.Role].Run(ctx, conn, info.LocalID, info.PeerID)
		}
		if err == nil {
			e.lastNotPeer = ""
			return &Session{
				Session: s, Reader: e.device.Name, Route: route, Identity: identity(s, e.Sec.PSK), conn: conn,
				learn: func(how outcome) { e.learn(w, conn.Info(), how) },
			}, nil
		}
		conn.Close()
		if info = conn.Info(); info.Heard && !info.Stuck || !errors.Is(err, link.ErrLost) {
			e.learn(w, info, finished)
			return nil, e.readerFailed(err)
		}
		if w.last = err; !info.Heard {
			announced := "announced"
			if !info.Announced {
				announced = "did not announce"
			}
			w.last = fmt.Errorf("a peer that %s NFC-SEC left before a first PDU: %w", announced, err)
		}
		e.learn(w, info, broke)
	}
}

// prepare makes the keys for each role beforehand, as a Target has little time once it is activated.
func (e *Endpoint) prepare(ctx context.Context) (handshakes map[link.Role]*sec.Handshake, err error) {
	handshakes, err = map[link.Role]*sec.Handshake{}, e.Open(ctx)
	for i := 0; err == nil && i < len(e.roles); i++ {
		handshakes[e.roles[i]], err = sec.Prepare(e.Sec, e.roles[i])
	}
	return handshakes, err
}
