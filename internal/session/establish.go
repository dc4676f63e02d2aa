package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/sec"
)

// notPeerGap is the pause after a link with something that is not a peer.
const notPeerGap = 300 * time.Millisecond

// A Request says what session is wanted, and how long to wait for it.
type Request struct {
	Sec sec.Config
	// Timeout is how long to wait for a peer; zero is for ever.
	Timeout time.Duration
}

// Establish waits for a peer and runs one handshake. A link that is lost before a first whole PDU,
// or that is stuck, does not count as one.
func (e *Endpoint) Establish(ctx context.Context, r Request) (*Session, error) {
	return e.establish(ctx, r.Sec, newWait(r.Timeout))
}

func (e *Endpoint) establish(ctx context.Context, cfg sec.Config, w *wait) (*Session, error) {
	for {
		if err := e.openWhenFree(ctx, w); err != nil {
			return nil, err
		}
		handshakes, err := e.prepareHandshakes(cfg)
		if err != nil {
			return nil, err
		}
		conn, route, err := e.connect(ctx, e.settings.Link, w)
		if err != nil {
			return nil, err
		}
		if OnlyLLCP(conn.Info(), e.settings.Link.Carriage) {
			conn.Close()
			e.noteNotPeer(w, ErrLLCP)
			_ = pause.For(ctx, notPeerGap)
			continue
		}

		confirmed, err := e.handshake(ctx, handshakes[conn.Info().Role], conn)
		if err == nil {
			e.lastNotPeer = ""
			return &Session{
				Session:  confirmed,
				Reader:   e.device.Name,
				Route:    route,
				Identity: identity(confirmed, cfg.PSK),
				conn:     conn,
				ended:    func(how outcome) { e.noteLinkEnd(w, conn.Info(), how) },
			}, nil
		}

		conn.Close()
		info := conn.Info()
		linkNeverWorked := !info.Heard || info.Stuck
		if !linkNeverWorked || !errors.Is(err, link.ErrLost) {
			e.noteLinkEnd(w, info, finished)
			return nil, e.closeIfFaulty(err)
		}
		w.noteFailure(describeLoss(info, err))
		e.noteLinkEnd(w, info, lost)
	}
}

// OnlyLLCP reports whether a peer offers LLCP and no NFC-SEC, as phones do. A user who asks for
// information PDUs knows better than the peer's ATR.
func OnlyLLCP(peer link.Info, asked link.Carriage) bool {
	return peer.LLCP && !peer.Announced && asked != link.Information
}

// prepareHandshakes makes the keys for each role beforehand, as a Target has little time once it is
// activated.
func (e *Endpoint) prepareHandshakes(cfg sec.Config) (map[link.Role]*sec.Handshake, error) {
	handshakes := map[link.Role]*sec.Handshake{}
	for _, role := range e.roles {
		h, err := sec.Prepare(cfg, role)
		if err != nil {
			return nil, err
		}
		handshakes[role] = h
	}
	return handshakes, nil
}

func (e *Endpoint) handshake(ctx context.Context, h *sec.Handshake, conn *link.Conn) (_ *sec.Session, err error) {
	defer recoverInto(&err)
	info := conn.Info()
	if e.settings.Link.Carriage == link.Protected && !info.Announced {
		return nil, fmt.Errorf("%w: it does not announce NFC-SEC", link.ErrCarriage)
	}
	return h.Run(ctx, conn, info.LocalID, info.PeerID)
}

// describeLoss adds what little is known of a peer that sent no PDU.
func describeLoss(info link.Info, err error) error {
	switch {
	case info.Heard:
		return err
	case info.Announced:
		return fmt.Errorf("a peer that announced NFC-SEC left before a first PDU: %w", err)
	}
	return fmt.Errorf("a peer that did not announce NFC-SEC left before a first PDU: %w", err)
}
