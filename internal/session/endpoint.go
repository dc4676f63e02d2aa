// Package session waits for a peer on a reader, falls back to link settings that work, runs the
// handshake, and tries again at the next touch.
package session

import (
	"context"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
)

// Settings say which reader an Endpoint uses, and how.
type Settings struct {
	Host   reader.Host
	Reader string // as for reader.Open
	Role   link.Role
	// OrOtherRole lets a reader that cannot take Role take the other. It also lets an Initiator that
	// detects another reader's field listen for a while, until its first link.
	OrOtherRole bool
	// Route, if set, is the only route to use. FirstRoute, if set, is the one to try first.
	Route, FirstRoute reader.Route
	// NoFallback keeps the first link settings, however the links fare.
	NoFallback bool
	Link       link.Options
	Observer
}

// Observer is told what happens while an Endpoint waits. Any field may be nil.
type Observer struct {
	// Opened is called each time that the reader is opened, with the role that it takes, which may be
	// link.AutoRole.
	Opened func(reader.Info, link.Role)
	// NotPeer is called when something that is not a peer comes into the field.
	NotPeer func(what error)
	// Obstacle is called when something stands in the way that may yet pass: another program holds the
	// reader, or activations keep failing.
	Obstacle func(what error)
	// FellBack has the link settings now in use, and those that this end began with.
	FellBack func(to, first LinkParams)
	// Interrupted is called when a Job must wait for the next touch.
	Interrupted func(why error)
}

// An Endpoint is an open reader as one end of links. After a fault of the reader, its next use opens
// the reader again. It serves one goroutine at a time.
type Endpoint struct {
	settings Settings
	finder   reader.Finder

	device *reader.Device // nil after a fault
	// roles has the role to try next, and then any that it takes turns with.
	roles     []link.Role
	fallbacks map[link.Role]fallback
	listens   listenTurns
	// cardSeenAt is when an Initiator that looks for NFC-DEP first found a card in its place.
	cardSeenAt time.Time
	// lastNotPeer keeps one card in the field from being reported at every attempt.
	lastNotPeer string
}

// Open opens the reader, and fails at once if it cannot take the role. A reader that another program
// holds is left for the first wait for a peer, which then opens it or fails.
func Open(ctx context.Context, settings Settings) (*Endpoint, error) {
	e := &Endpoint{settings: settings}
	if err := e.ensureOpen(ctx); err != nil && !reader.Held(err) {
		return nil, err
	}
	return e, nil
}

// Settings returns what the Endpoint was opened with.
func (e *Endpoint) Settings() Settings { return e.settings }

// Close restores the reader to how it was found.
func (e *Endpoint) Close() error {
	device := e.device
	if device == nil {
		return nil
	}
	e.device = nil
	return device.Close()
}

// Signal sounds and lights the reader, in one way for a success and in another for a failure. It is for
// use between links, and reports false if the reader cannot do it. It takes under a second, after any
// listen that the reader has yet to end.
func (e *Endpoint) Signal(ctx context.Context, success bool) (signalled bool) {
	return e.device != nil && e.device.Signal(ctx, success)
}

func (e *Endpoint) ensureOpen(ctx context.Context) error {
	if e.device != nil {
		return nil
	}
	s := e.settings
	device, err := e.finder.Open(ctx, s.Host, s.Reader, s.Link.Tap)
	if err != nil {
		return err
	}
	if err := e.chooseRoles(device.Info); err != nil {
		device.Close()
		return err
	}
	e.device = device
	e.listens = listenTurns{canAbort: device.CanAbortListen}

	role := e.roles[0]
	if s.Role == link.AutoRole && len(e.roles) > 1 {
		role = link.AutoRole
	}
	if s.Opened != nil {
		s.Opened(device.Info, role)
	}
	return nil
}

// chooseRoles keeps the wanted roles that the reader can take, each with a fresh fallback.
func (e *Endpoint) chooseRoles(info reader.Info) error {
	s := e.settings
	e.roles = nil
	e.fallbacks = map[link.Role]fallback{}
	var firstErr error
	for _, role := range s.wantedRoles() {
		routes, err := info.Choose(role, s.Route, s.Link.Carriage)
		if err != nil {
			if firstErr == nil {
				firstErr = err
			}
			continue
		}
		e.roles = append(e.roles, role)
		e.fallbacks[role] = newFallback(role, routes, s)
		if s.Role == link.Target {
			break // a Target takes the other role only in place of its own, and never in turns
		}
	}
	if e.roles == nil {
		return firstErr
	}
	return nil
}

func (s Settings) wantedRoles() []link.Role {
	switch {
	case s.Role == link.AutoRole:
		return []link.Role{link.Initiator, link.Target}
	case s.OrOtherRole:
		return []link.Role{s.Role, s.Role.Peer()}
	}
	return []link.Role{s.Role}
}

// closeIfFaulty closes the reader if err is its fault, so that the next use opens it afresh. It
// returns err, with the reader's name in that case.
func (e *Endpoint) closeIfFaulty(err error) error {
	if e.device == nil || !reader.Faulty(err) {
		return err
	}
	name := e.device.Name
	_, _ = e.finder.Look(context.Background(), e.settings.Host.PCSC)
	e.Close()
	return fmt.Errorf("%q: %w", name, err)
}
