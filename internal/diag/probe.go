// Package diag examines this machine and its settings, a peer, and two readers against each other.
package diag

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/trace"
)

// returnWait is how long a peer has to come back after each question.
const returnWait = 6 * time.Second

// Answer is what a peer makes of a PID and service.
type Answer string

const (
	// Confirmed is a whole handshake.
	Confirmed Answer = "confirmed"
	// Accepted is an ACT_RES, in a handshake that this end could not complete.
	Accepted Answer = "accepted"
	Refused  Answer = "refused"
	// Unknown is a refusal that may only be for want of credentials, or no answer at all.
	Unknown  Answer = "unknown"
	NotTried Answer = "not tried"
)

// Offer is one question to a peer, and its answer.
type Offer struct {
	PID     pdu.PID
	Service pdu.Service
	Answer  Answer
	Err     error
}

// Survey is what Probe found.
type Survey struct {
	Link   link.Info
	ATR    dep.ATR     // the Target's, on NFC-DEP
	Rates  []link.Rate // that a link reached
	Offers []Offer
	Cert   *x509.Certificate // not validated, unless PID 03 is Confirmed
}

// Probe asks a Target about each offer on a link of its own, and then tries the lower rates. It
// stops asking when the Target stops coming back.
func Probe(ctx context.Context, e *session.Endpoint, r session.Request, offers []Offer) (*Survey, error) {
	opts := e.Settings().Link
	conn, err := e.Connect(ctx, opts, r.Timeout)
	if err != nil {
		return nil, err
	}
	s := &Survey{Link: conn.Info(), Rates: []link.Rate{conn.Info().Rate}, Offers: slices.Clone(offers)}
	s.ATR, _ = dep.ParseATR(s.Link.Activation, link.Target) // the link has checked it
	timeout := min(cmp.Or(r.Timeout, returnWait), returnWait)
	opts.Timeout = timeout
	for i := range s.Offers {
		s.Offers[i].Answer = NotTried
	}
	if session.OnlyLLCP(s.Link, opts.Carriage) {
		conn.Close()
		return s, nil
	}
	for i := 0; i < len(s.Offers) && err == nil; i++ {
		if i > 0 {
			conn, err = e.Connect(ctx, opts, timeout)
		}
		if err == nil {
			s.ask(ctx, conn, r.Sec, &s.Offers[i], timeout)
			conn.Close()
		}
	}
	for opts.MaxRate = s.Link.Rate / 2; err == nil && opts.MaxRate >= link.Rate106; opts.MaxRate /= 2 {
		if conn, err = e.Connect(ctx, opts, timeout); err == nil {
			s.Rates = append(s.Rates, conn.Info().Rate)
			conn.Close()
		}
	}
	slices.Sort(s.Rates)
	s.Rates = slices.DeleteFunc(slices.Compact(s.Rates), func(r link.Rate) bool { return r == 0 })
	if errors.Is(err, session.ErrNoPeer) {
		err = nil
	}
	return s, cmp.Or(err, ctx.Err())
}

// witness keeps the first PDU that arrives.
type witness struct {
	link.Link
	first []byte
}

func (w *witness) Receive(ctx context.Context) ([]byte, error) {
	p, err := w.Link.Receive(ctx)
	if w.first == nil {
		w.first = p
	}
	return p, err
}

func (s *Survey) ask(ctx context.Context, conn *link.Conn, cfg sec.Config, o *Offer, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit+sec.TTPWait)
	defer cancel()
	cfg.PIDs, cfg.Service = []pdu.PID{o.PID}, o.Service
	w := &witness{Link: conn}
	equipped := Equipped(cfg, o.PID)
	if equipped {
		o.Err = handshake(ctx, w, conn.Info(), cfg)
	} else {
		o.Err = knock(ctx, w, cfg)
	}
	first, err := pdu.Parse(w.first)
	switch {
	case equipped && o.Err == nil:
		o.Answer = Confirmed
	case err == nil && first.Msg == pdu.ActRes:
		o.Answer = Accepted
	case first.Msg != pdu.Error:
		o.Answer = Unknown
	case o.PID == pdu.PID3 && !strings.Contains(first.ErrorText(), "not accepted"):
		o.Answer = Unknown // the certificate or the policy may be all that it refuses
	default:
		o.Answer = Refused
	}
	if f, err := pdu.LayoutOf(pdu.PID3, pdu.ActRes, false).Parse(first.Payload); err == nil && o.PID == pdu.PID3 {
		s.Cert, _ = x509.ParseCertificate(f.Cert(pdu.CertB))
	}
}

// Equipped reports whether cfg has the credentials for a PID.
func Equipped(cfg sec.Config, pid pdu.PID) bool {
	return (pid != pdu.PID3 || cfg.Certs != nil) && (pid != pdu.PID4 || cfg.PSK != nil)
}

func handshake(ctx context.Context, l link.Link, info link.Info, cfg sec.Config) error {
	h, err := sec.Prepare(cfg, link.Initiator)
	if err != nil {
		return err
	}
	s, err := h.Run(ctx, l, info.LocalID, info.PeerID)
	if err != nil {
		return err
	}
	_ = s.Close(ctx)
	return nil
}

// knock sends an ACT_REQ that cannot lead to a session, to see whether it is answered.
func knock(ctx context.Context, l link.Link, cfg sec.Config) error {
	throwaway, err := pki.NewRoot(pki.NewRequest("nfcsec probe", time.Now(), 1))
	if err != nil {
		return err
	}
	f := &pdu.Fields{pdu.TTP: {byte(pdu.Any)}, pdu.NA: make([]byte, pdu.NonceSize), pdu.CertA: pdu.NewCert(pdu.CertA, throwaway.Cert.Raw)}
	rand.Read(f[pdu.NA])
	pid := cfg.PIDs[0]
	send := func(p pdu.PDU) error {
		cfg.Tap.Sent(trace.PDU, p.Marshal())
		return l.Send(ctx, p.Marshal())
	}
	if err := send(pdu.PDU{Service: cfg.Service, Msg: pdu.ActReq, PID: pid, Payload: pdu.LayoutOf(pid, pdu.ActReq, false).Marshal(f)}); err != nil {
		return err
	}
	raw, err := l.Receive(ctx)
	if err != nil {
		return err
	}
	cfg.Tap.Received(trace.PDU, raw)
	if answer, _ := pdu.Parse(raw); answer.Msg == pdu.Error {
		return &sec.PeerError{Text: answer.ErrorText(), PID: pid, After: pdu.ActReq}
	}
	_ = send(pdu.PDU{Service: cfg.Service, Msg: pdu.Tmn})
	return errors.New("this end has no credentials to go on with")
}
