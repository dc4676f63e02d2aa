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
	s := newSurvey(conn.Info(), offers)
	if session.OnlyLLCP(s.Link, opts.Carriage) {
		conn.Close()
		return s, nil
	}

	opts.Timeout = min(cmp.Or(r.Timeout, returnWait), returnWait)
	err = s.askAll(ctx, e, conn, opts, r.Sec)
	if err == nil {
		err = s.tryLowerRates(ctx, e, opts)
	}
	slices.Sort(s.Rates)
	s.Rates = slices.Compact(s.Rates)
	s.Rates = slices.DeleteFunc(s.Rates, func(rate link.Rate) bool { return rate == 0 }) // the reader did not tell
	if err != nil && !errors.Is(err, session.ErrNoPeer) {
		return s, err
	}
	return s, ctx.Err()
}

func newSurvey(first link.Info, offers []Offer) *Survey {
	s := &Survey{Link: first, Rates: []link.Rate{first.Rate}, Offers: slices.Clone(offers)}
	s.ATR, _ = dep.ParseATR(first.Activation, link.Target) // the link has checked it
	for i := range s.Offers {
		s.Offers[i].Answer = NotTried
	}
	return s
}

// askAll makes the first offer on conn, and each other offer on a new link.
func (s *Survey) askAll(ctx context.Context, e *session.Endpoint, conn *link.Conn, opts link.Options, cfg sec.Config) error {
	for i := range s.Offers {
		if i > 0 {
			var err error
			conn, err = e.Connect(ctx, opts, opts.Timeout)
			if err != nil {
				return err
			}
		}
		s.ask(ctx, conn, cfg, &s.Offers[i], opts.Timeout)
		conn.Close()
	}
	return nil
}

// tryLowerRates links once at each rate below that of the first link.
func (s *Survey) tryLowerRates(ctx context.Context, e *session.Endpoint, opts link.Options) error {
	for rate := s.Link.Rate / 2; rate >= link.Rate106; rate /= 2 {
		opts.MaxRate = rate
		conn, err := e.Connect(ctx, opts, opts.Timeout)
		if err != nil {
			return err
		}
		s.Rates = append(s.Rates, conn.Info().Rate)
		conn.Close()
	}
	return nil
}

// firstPDURecorder keeps the first PDU that arrives.
type firstPDURecorder struct {
	link.Link
	first []byte
}

func (r *firstPDURecorder) Receive(ctx context.Context) ([]byte, error) {
	p, err := r.Link.Receive(ctx)
	if r.first == nil {
		r.first = p
	}
	return p, err
}

// ask makes one offer, and fills in its answer.
func (s *Survey) ask(ctx context.Context, conn *link.Conn, cfg sec.Config, o *Offer, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit+sec.TTPWait)
	defer cancel()
	cfg.PIDs = []pdu.PID{o.PID}
	cfg.Service = o.Service
	recorder := &firstPDURecorder{Link: conn}
	if Equipped(cfg, o.PID) {
		o.Err = handshake(ctx, recorder, conn.Info(), cfg)
	} else {
		o.Err = sendBareActReq(ctx, recorder, cfg)
	}
	o.Answer = Confirmed
	if o.Err != nil {
		o.Answer = answerAfterFailure(o.PID, recorder.first)
	}
	if o.PID == pdu.PID3 {
		s.keepCertificate(recorder.first)
	}
}

// answerAfterFailure goes by the peer's first PDU in a handshake that did not complete.
func answerAfterFailure(pid pdu.PID, firstPDU []byte) Answer {
	first, err := pdu.Parse(firstPDU)
	switch {
	case err == nil && first.Msg == pdu.ActRes:
		return Accepted
	case first.Msg != pdu.Error:
		return Unknown
	case pid == pdu.PID3 && !strings.Contains(first.ErrorText(), "not accepted"):
		return Unknown // the certificate or the policy may be all that it refuses
	}
	return Refused
}

// keepCertificate takes the peer's certificate from its first PDU under PID 03, if that is an ACT_RES.
func (s *Survey) keepCertificate(firstPDU []byte) {
	first, _ := pdu.Parse(firstPDU) // a failure leaves no payload that the layout takes
	fields, err := pdu.LayoutOf(pdu.PID3, pdu.ActRes, false).Parse(first.Payload)
	if err != nil {
		return
	}
	s.Cert, _ = x509.ParseCertificate(fields.Cert(pdu.CertB))
}

// Equipped reports whether cfg has the credentials for a PID.
func Equipped(cfg sec.Config, pid pdu.PID) bool {
	switch pid {
	case pdu.PID3:
		return cfg.Certs != nil
	case pdu.PID4:
		return cfg.PSK != nil
	}
	return true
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

// sendBareActReq sends an ACT_REQ that cannot lead to a session, to see whether it is answered.
// It always returns an error, which says how far it came.
func sendBareActReq(ctx context.Context, l link.Link, cfg sec.Config) error {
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
	payload := pdu.LayoutOf(pid, pdu.ActReq, false).Marshal(f)
	if err := send(pdu.PDU{Service: cfg.Service, Msg: pdu.ActReq, PID: pid, Payload: payload}); err != nil {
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
