// Package session waits for a peer on a reader and runs the handshake with it.
package session

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sec"
)

var (
	// ErrNoPeer means that the timeout passed with no link.
	ErrNoPeer = errors.New("no peer came")
	// ErrLLCP means that the peer offers only the NFC Forum's own protocols.
	ErrLLCP = errors.New("found a phone or other device that offers only LLCP, and not NFC-SEC")
)

const (
	attemptGap = 30 * time.Millisecond
	// maxEarlyLosses is how many raw activations may die in a row before a Target tries firmware DEP.
	maxEarlyLosses = 3
)

// Observer is told what happens while an Endpoint waits. Any field may be nil.
type Observer struct {
	Waiting      func(reader.Info)
	NotPeer      func(what error) // something that is not a peer is in the field
	RouteChanged func(reader.Route)
}

// Endpoint is one reader in one role. It opens the reader when first needed, and again after a fault.
type Endpoint struct {
	System pcsc.System
	Reader string
	Role   link.Role
	Route  reader.Route // empty for any
	Link   link.Options
	Sec    sec.Config
	// Timeout is how long to wait for a peer; zero is for ever.
	Timeout time.Duration
	Observer

	device      *reader.Device
	routes      []reader.Route
	earlyLosses int
	proven      bool // the route has carried a PDU
	lastNotPeer string
}

// Open opens the reader, and fails at once if it cannot take the role.
func (e *Endpoint) Open(ctx context.Context) error {
	if e.device != nil {
		return nil
	}
	d, err := reader.Open(ctx, e.System, e.Reader, e.Link.Tap)
	if err != nil {
		return err
	}
	routes, err := d.Choose(e.Role, e.Route, e.Link.Carriage)
	if err != nil {
		d.Close()
		return err
	}
	if _, err := strconv.Atoi(e.Reader); err == nil {
		e.Reader = d.Name // after a replug, the index may be another reader's
	}
	e.device, e.routes, e.proven = d, routes, false
	if e.Waiting != nil {
		e.Waiting(d.Info)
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

// waiting is one wait for a peer, over any number of attempts.
type waiting struct {
	deadline time.Time // zero for none
	last     error     // the most telling failure so far
}

func (e *Endpoint) startWaiting() *waiting {
	if e.Timeout == 0 {
		return new(waiting)
	}
	return &waiting{deadline: time.Now().Add(e.Timeout)}
}

// Connect waits for any peer, and runs no handshake.
func (e *Endpoint) Connect(ctx context.Context) (*link.Conn, error) {
	return e.connect(ctx, e.startWaiting())
}

func (e *Endpoint) connect(ctx context.Context, w *waiting) (*link.Conn, error) {
	if err := e.Open(ctx); err != nil {
		return nil, err
	}
	limited := ctx
	if !w.deadline.IsZero() {
		var cancel context.CancelFunc
		limited, cancel = context.WithDeadline(ctx, w.deadline)
		defer cancel()
	}
	for limited.Err() == nil {
		conn, err := e.device.Connect(limited, e.Role, e.routes[0], e.Link)
		_, notPeer := errors.AsType[*link.NotPeerError](err)
		switch {
		case err == nil:
			return conn, nil
		case limited.Err() != nil, errors.Is(err, link.ErrNobody):
		case notPeer:
			e.noteNotPeer(w, err)
		case link.Retryable(err):
			e.noteEarlyLoss(w, err)
		default:
			return nil, e.readerFailed(err)
		}
		_ = pause.For(limited, attemptGap)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if w.last != nil {
		return nil, fmt.Errorf("%w within %v: %w", ErrNoPeer, e.Timeout, w.last)
	}
	return nil, fmt.Errorf("%w within %v", ErrNoPeer, e.Timeout)
}

// readerFailed closes a reader that is at fault, so that the next use opens it afresh.
func (e *Endpoint) readerFailed(err error) error {
	if e.device == nil || !reader.Faulty(err) {
		return err
	}
	name := e.device.Name
	e.Close()
	return fmt.Errorf("%q: %w", name, err)
}

func (e *Endpoint) noteNotPeer(w *waiting, what error) {
	w.last = what
	if e.NotPeer != nil && e.lastNotPeer != what.Error() {
		e.NotPeer(what)
	}
	e.lastNotPeer = what.Error()
}

// noteEarlyLoss counts an activation that died before a first whole PDU. Raw frames are not known
// to work for a Target behind an ACR122U, and this is what their failure would look like.
func (e *Endpoint) noteEarlyLoss(w *waiting, err error) {
	w.last = err
	e.earlyLosses++
	if e.Role == link.Target && !e.proven && e.earlyLosses >= maxEarlyLosses && len(e.routes) > 1 {
		e.routes = e.routes[1:]
		if e.RouteChanged != nil {
			e.RouteChanged(e.routes[0])
		}
	}
}

// Establish waits for a peer and runs one handshake. An activation that dies before a first whole
// PDU does not count as one.
func (e *Endpoint) Establish(ctx context.Context) (*Session, error) {
	return e.establish(ctx, e.startWaiting())
}

func (e *Endpoint) establish(ctx context.Context, w *waiting) (*Session, error) {
	for {
		if err := e.Open(ctx); err != nil {
			return nil, err
		}
		handshake, err := sec.Prepare(e.Sec, e.Role)
		if err != nil {
			return nil, err
		}
		conn, err := e.connect(ctx, w)
		if err != nil {
			return nil, err
		}
		info := conn.Info()
		if e.Link.Carriage != link.Information && info.LLCP && !info.Announced {
			conn.Close()
			e.noteNotPeer(w, ErrLLCP)
			_ = pause.For(ctx, 10*attemptGap)
			continue
		}
		var s *sec.Session
		if e.Link.Carriage == link.Protected && !info.Announced {
			err = fmt.Errorf("%w: it does not announce NFC-SEC", link.ErrCarriage)
		} else {
			s, err = handshake.Run(ctx, conn, info.LocalID, info.PeerID)
		}
		e.proven = e.proven || conn.Info().Heard
		if err == nil {
			e.lastNotPeer = ""
			return &Session{Session: s, Reader: e.device.Name, Route: e.routes[0], Identity: identity(s, e.Sec.PSK), conn: conn}, nil
		}
		conn.Close()
		if conn.Info().Heard || !errors.Is(err, link.ErrLost) {
			return nil, e.readerFailed(err)
		}
		announced := "announced"
		if !info.Announced {
			announced = "did not announce"
		}
		e.noteEarlyLoss(w, fmt.Errorf("a peer that %s NFC-SEC left before a first PDU: %w", announced, err))
	}
}
