// Package ttp is the trusted third party of PID 03 and its client: TAEP over UDP (ECMA-410, annex A).
package ttp

import (
	"context"
	"crypto"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

// Server keeps nothing about a request once it has answered. It has one worker for each core and
// no queue but the socket's, so a flood costs packets and never memory.
type Server struct {
	key   crypto.Signer
	trust *pki.Watcher
	judge judge
	log   *slog.Logger
	now   func() time.Time
}

// NewServer fails if the CAs or CRLs cannot be read.
func NewServer(key crypto.Signer, caPaths, crlPaths []string, log *slog.Logger) (*Server, error) {
	trust, err := pki.Watch(caPaths, crlPaths, func(t *pki.Trust, err error) {
		if err != nil {
			log.Error("reload failed; keeping the old CAs and CRLs", "error", err)
		} else {
			log.Info("reloaded", "cas", len(t.CAs), "crls", len(t.CRLs))
		}
	})
	return &Server{key: key, trust: trust, log: log, now: time.Now}, err
}

// Serve answers requests until ctx ends. It finishes those in hand, and leaves conn open.
// Each signal on reload makes it read the CAs and CRLs again.
func (s *Server) Serve(ctx context.Context, conn *net.UDPConn, reload <-chan os.Signal) {
	learnDestinations(conn)
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() { s.work(ctx, conn) })
	}
	// Requests look for changes too; this is so that a bad file is logged before one comes.
	for tick := time.Tick(time.Second); ctx.Err() == nil; {
		select {
		case <-tick:
			s.trust.Current()
		case <-reload:
			s.trust.Reload()
		case <-ctx.Done():
		}
	}
	_ = conn.SetReadDeadline(time.Unix(1, 0))
	workers.Wait()
}

func (s *Server) work(ctx context.Context, conn *net.UDPConn) {
	packet, control := make([]byte, 1<<16), make([]byte, 128)
	for ctx.Err() == nil {
		n, controlSize, _, from, err := conn.ReadMsgUDPAddrPort(packet, control)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if answer := s.answer(ctx, packet[:max(n, 0)], from); err == nil && answer != nil {
			_, _, _ = conn.WriteMsgUDPAddrPort(answer, control[:controlSize], from) // the client asks again
		}
	}
}

// answer returns nil for anything but a well-formed request.
func (s *Server) answer(ctx context.Context, packet []byte, from netip.AddrPort) []byte {
	req, err := pdu.ParseTAEP(packet)
	if err != nil || req.Code != pdu.TAEPRequest {
		return nil
	}
	f, trust, now := req.Fields, s.trust.Current(), s.now()
	a, b := s.judge.verdict(trust, f.Cert(pdu.CertA), now), s.judge.verdict(trust, f.Cert(pdu.CertB), now)
	f[pdu.ResA] = pdu.NewRes(pdu.ResA, a.err == nil, f.Cert(pdu.CertA))
	f[pdu.ResB] = pdu.NewRes(pdu.ResB, b.err == nil, f.Cert(pdu.CertB))
	if f[pdu.SigTTP], err = sec.Sign(s.key, f[pdu.NA], f[pdu.NB], f[pdu.ResA], f[pdu.ResB]); err != nil {
		s.log.Error("cannot sign", "error", err)
		return nil
	}
	s.log.LogAttrs(ctx, slog.LevelInfo, "verdict", slog.String("from", from.String()), a.attr("a"), b.attr("b"))
	return pdu.TAEP{Code: pdu.TAEPResponse, Identifier: req.Identifier, Fields: f}.Marshal()
}
