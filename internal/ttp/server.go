// Package ttp is the trusted third party of PID 03 and its client: TAEP over UDP (ECMA-410, annex A).
package ttp

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/text"
)

// Server keeps nothing about a request once it has answered. It has one worker for each core and
// no queue but the socket's, so a flood costs packets and never memory.
type Server struct {
	cert     *x509.Certificate
	key      crypto.Signer
	verdicts verdictCache
	log      *slog.Logger
	now      func() time.Time
	// certInvalid is set while the server's own certificate is out of date, revoked or a CA's.
	certInvalid atomic.Bool
}

// TrustFiles are the files by which a server validates certificates.
type TrustFiles struct {
	CAs, CRLs []string
	Ask       pki.Passphrase
	// Reword is as in pki.Verifier, and applies to the log too.
	Reword func(error) error
}

// NewServer fails if the CAs or CRLs cannot be read, or if cert is out of date, revoked or has a CA's key.
func NewServer(cert *x509.Certificate, key crypto.Signer, files TrustFiles, log *slog.Logger) (*Server, error) {
	s := &Server{cert: cert, key: key, log: log, now: time.Now}
	s.verdicts.Reword = files.Reword
	s.verdicts.TTP = cert
	watcher, err := pki.Watch(files.CAs, files.CRLs, files.Ask, s.logReload)
	if err != nil {
		return nil, s.verdicts.Explain(err)
	}
	s.verdicts.Watcher = watcher
	s.logWarnings(watcher.Current())
	own := s.verdicts.verdict(context.Background(), cert.Raw, pki.AsOwnTTP, s.now())
	if own.err != nil {
		return nil, own.err
	}
	s.warnOfOtherUses()
	return s, nil
}

// warnOfOtherUses warns of a key that is good for more than verdicts, since a TTP signs bytes that any asker chooses.
func (s *Server) warnOfOtherUses() {
	advice := "a TTP signs for anyone who asks, so " + s.verdicts.Explain(pki.ErrNeedsTTPCert).Error()
	subject := text.Escape(s.cert.Subject.String())
	switch {
	case pki.IsOldTTP(s.cert):
		s.log.Warn("other programs would take this certificate for an OCSP responder's; "+advice, "subject", subject)
	case !pki.MadeForTTP(s.cert):
		s.log.Warn("this certificate looks like a device's, or has other uses; "+advice, "subject", subject)
	}
}

func (s *Server) logReload(trust *pki.Trust, err error) {
	if err != nil {
		s.log.Error("reload failed; keeping the old CAs and CRLs", "error", s.verdicts.Explain(err))
		return
	}
	s.log.Info("reloaded", "cas", len(trust.CAs), "crls", len(trust.CRLs))
	s.logWarnings(trust)
}

func (s *Server) logWarnings(trust *pki.Trust) {
	for _, warning := range trust.Warnings {
		s.log.Warn(text.Escape(s.verdicts.Explain(warning).Error()))
	}
}

// maySign is false while the server's own certificate is invalid. Silence sends clients on to
// another TTP, where a verdict would blame their certificates.
func (s *Server) maySign(ctx context.Context, now time.Time) bool {
	err := s.verdicts.verdict(ctx, s.cert.Raw, pki.AsOwnTTP, now).err
	wasInvalid := s.certInvalid.Swap(err != nil)
	if err != nil && !wasInvalid {
		s.log.Error("answering no requests; start again with a new certificate", "error", text.Escape(err.Error()))
	}
	return err == nil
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
	tick := time.Tick(time.Second)
	for ctx.Err() == nil {
		select {
		case <-tick:
			s.maySign(ctx, s.now())
		case <-reload:
			s.verdicts.Reload()
		case <-ctx.Done():
		}
	}
	_ = conn.SetReadDeadline(time.Unix(1, 0)) // a deadline in the past wakes the workers
	workers.Wait()
}

func (s *Server) work(ctx context.Context, conn *net.UDPConn) {
	packet := make([]byte, maxPacket)
	control := make([]byte, 128)
	for ctx.Err() == nil {
		n, controlSize, _, from, err := conn.ReadMsgUDPAddrPort(packet, control)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		if answer := s.answer(ctx, packet[:n], from); answer != nil {
			_, _, _ = conn.WriteMsgUDPAddrPort(answer, control[:controlSize], from) // the client asks again
		}
	}
}

// answer returns nil for anything but a well-formed request.
func (s *Server) answer(ctx context.Context, packet []byte, from netip.AddrPort) []byte {
	// Anyone can send a packet, so a bug that one sets off must end only that request.
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("dropped a request that set off a bug in nfcsec; please report it",
				"from", from.String(), "panic", text.Escape(fmt.Sprintf("%.400v", cause)))
		}
	}()
	req, err := pdu.ParseTAEP(packet)
	if err != nil || req.Code != pdu.TAEPRequest {
		return nil
	}
	now := s.now()
	if !s.maySign(ctx, now) {
		return nil
	}
	f := req.Fields
	a := s.verdicts.verdict(ctx, f.Cert(pdu.CertA), pki.ForOthers, now)
	b := s.verdicts.verdict(ctx, f.Cert(pdu.CertB), pki.ForOthers, now)
	f[pdu.ResA] = pdu.NewRes(pdu.ResA, a.err == nil, f.Cert(pdu.CertA))
	f[pdu.ResB] = pdu.NewRes(pdu.ResB, b.err == nil, f.Cert(pdu.CertB))
	f[pdu.SigTTP], err = sec.Sign(s.key, f[pdu.NA], f[pdu.NB], f[pdu.ResA], f[pdu.ResB])
	if err != nil {
		s.log.Error("cannot sign", "error", err)
		return nil
	}
	s.log.LogAttrs(ctx, slog.LevelInfo, "verdict", slog.String("from", from.String()), a.attr("a"), b.attr("b"))
	return pdu.TAEP{Code: pdu.TAEPResponse, Identifier: req.Identifier, Fields: f}.Marshal()
}
