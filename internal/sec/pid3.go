package sec

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
)

// pid3 is ECMA-410 (NEAU-A): PID 02's agreement, signed under certificates.
type pid3 struct {
	pid2
	certs  *Certs
	policy pdu.Policy
}

func newPID3(cfg *Config, role link.Role) (mechanism, error) {
	if cfg.Certs == nil {
		return nil, errors.New("PID 03 needs a certificate and its key")
	}
	policy, err := cfg.Certs.usablePolicy(role)
	if err != nil {
		return nil, err
	}
	a, err := newP256Agreement(cfg)
	return &pid3{pid2: pid2{a}, certs: cfg.Certs, policy: policy}, err
}

// usablePolicy narrows the policy to what this end is equipped to carry out.
func (c *Certs) usablePolicy(role link.Role) (pdu.Policy, error) {
	needsClient := role != link.Target // only the Sender talks to the TTP
	hasTTP := c.TTPCert != nil && (c.TTP != nil || !needsClient)
	withTTP := c.Policy != pdu.Never && hasTTP
	withoutTTP := c.Policy != pdu.Require && c.Validate != nil
	switch {
	case c.Paired != nil:
		return pdu.Never, nil
	case withTTP && withoutTTP:
		return pdu.Any, nil
	case withTTP:
		return pdu.Require, nil
	case withoutTTP:
		return pdu.Never, nil
	case c.Policy == pdu.Never:
		return 0, errors.New("PID 03 without a TTP needs a CA to validate the peer")
	}
	return 0, ErrNoTTP
}

// negotiate decides from both ends' policies whether the TTP is used (table 1).
func (m *pid3) negotiate(x *exchange, peer pdu.Policy) error {
	eitherAcceptsAny := peer == pdu.Any || m.policy == pdu.Any
	if !eitherAcceptsAny && peer != m.policy {
		return CheckPolicy.errorf("TTP policy conflict: the peer says %v, and this end says %v", peer, m.policy)
	}
	x.viaTTP = peer != pdu.Never && m.policy != pdu.Never
	return nil
}

func (m *pid3) actReq(ctx context.Context, x *exchange) *pdu.Fields {
	// A Sender that cannot reach the TTP must not offer it (8.3.2). It looks only now, since the
	// wait for a peer may have been long.
	if m.policy == pdu.Any && !m.certs.TTP.Available(ctx) {
		m.policy = pdu.Never
	}
	x.na = m.nonce
	return &pdu.Fields{pdu.TTP: {byte(m.policy)}, pdu.NA: x.na, pdu.CertA: pdu.NewCert(pdu.CertA, m.certs.Cert.Raw)}
}

// actRes is 10.1.4 and 10.2.4, up to ACT_RES.
func (m *pid3) actRes(ctx context.Context, x *exchange, req *pdu.Fields) (*pdu.Fields, error) {
	x.na, x.nb = req[pdu.NA], m.nonce
	if err := m.negotiate(x, pdu.Policy(req[pdu.TTP][0])); err != nil {
		return nil, err
	}
	if err := m.checkPeerCert(ctx, x, req.Cert(pdu.CertA)); err != nil {
		return nil, err
	}
	result := []byte{byte(pdu.Never)}
	if x.viaTTP {
		result = []byte{byte(pdu.Require)}
	}
	sig, err := Sign(m.certs.Key, x.idB, x.idA, result, x.nb, x.na, m.own)
	if err != nil {
		return nil, err
	}
	return &pdu.Fields{
		pdu.TTP:   result,
		pdu.NB:    x.nb,
		pdu.NA:    x.na,
		pdu.CertB: pdu.NewCert(pdu.CertB, m.certs.Cert.Raw),
		pdu.QB:    m.own,
		pdu.SigB:  sig,
	}, nil
}

// vfyReq is 10.1.3 and 10.2.3, from ACT_RES to VFY_REQ.
func (m *pid3) vfyReq(ctx context.Context, x *exchange, res *pdu.Fields) (*pdu.Fields, error) {
	x.nb = res[pdu.NB]
	result := pdu.Policy(res[pdu.TTP][0])
	if result == pdu.Any {
		return nil, CheckPolicy.errorf("TTP policy conflict: the peer answered %v, which decides nothing", result)
	}
	if err := m.negotiate(x, result); err != nil {
		return nil, err
	}
	if err := x.checkNonces(res); err != nil {
		return nil, err
	}
	if err := m.checkPeerCert(ctx, x, res.Cert(pdu.CertB)); err != nil {
		return nil, err
	}
	// The standard checks SigB after asking the TTP. Checking it first keeps forged requests from the TTP.
	if !Verify(x.peerCert, res[pdu.SigB], x.idB, x.idA, res[pdu.TTP], x.nb, x.na, res[pdu.QB]) {
		return nil, CheckSignature.errorf("the signature SigB does not verify under the peer's certificate")
	}
	req := &pdu.Fields{pdu.NA: x.na, pdu.NB: x.nb, pdu.QA: m.own}
	if x.viaTTP {
		answer, err := m.certs.TTP.Ask(ctx, &pdu.Fields{
			pdu.NA:    x.na,
			pdu.NB:    x.nb,
			pdu.CertA: pdu.NewCert(pdu.CertA, m.certs.Cert.Raw),
			pdu.CertB: res[pdu.CertB],
		})
		if err != nil {
			return nil, err
		}
		if err := m.checkVerdicts(ctx, x, answer); err != nil {
			return nil, err
		}
		req[pdu.ResA] = answer[pdu.ResA]
		req[pdu.ResB] = answer[pdu.ResB]
		req[pdu.SigTTP] = answer[pdu.SigTTP]
	}
	if err := m.agreeOnKeys(x, res, pdu.QB); err != nil {
		return nil, err
	}
	var err error
	req[pdu.SigA], err = Sign(m.certs.Key, x.idA, x.idB, x.na, x.nb, m.own)
	return req, err
}

// accept is the rest of 10.1.4 and 10.2.4.
func (m *pid3) accept(ctx context.Context, x *exchange, req *pdu.Fields) error {
	if err := x.checkNonces(req); err != nil {
		return err
	}
	if !Verify(x.peerCert, req[pdu.SigA], x.idA, x.idB, x.na, x.nb, req[pdu.QA]) {
		return CheckSignature.errorf("the signature SigA does not verify under the peer's certificate")
	}
	if x.viaTTP {
		if err := m.checkVerdicts(ctx, x, req); err != nil {
			return err
		}
	}
	return m.agreeOnKeys(x, req, pdu.QA)
}

// checkPeerCert reads the peer's certificate, and validates it unless the TTP will.
func (m *pid3) checkPeerCert(ctx context.Context, x *exchange, der []byte) error {
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return CheckCertificate.errorf("the peer's certificate cannot be read: %w", err)
	}
	if publicKey(cert) == nil {
		return CheckCertificate.errorf("the peer's certificate has no ECDSA key on P-256")
	}
	switch {
	case m.certs.Paired != nil:
		x.pairedAs, err = m.certs.Paired(ctx, cert)
	case !x.viaTTP:
		err = m.certs.Validate(ctx, cert, x.cfg.Now())
	case m.certs.CheckBeforeTTP != nil:
		err = m.certs.CheckBeforeTTP(ctx, cert, x.cfg.Now())
	}
	if err != nil {
		return CheckCertificate.errorf("the peer's certificate: %w", err)
	}
	x.peerCert = cert
	x.authenticated = true
	return nil
}

// checkVerdicts verifies the TTP's answer. The standard has each end check only the verdict on
// its peer; checking both lets an end say that its own certificate is at fault.
func (m *pid3) checkVerdicts(ctx context.Context, x *exchange, f *pdu.Fields) error {
	if !Verify(m.certs.TTPCert, f[pdu.SigTTP], x.na, x.nb, f[pdu.ResA], f[pdu.ResB]) {
		return CheckTTPAnswer.errorf("the signature SigTTP does not verify: the TTP's answer is forged, replayed or from another TTP")
	}
	own, peer := pdu.ResA, pdu.ResB
	if x.role == link.Target {
		own, peer = peer, own
	}
	if err := m.checkVerdict(ctx, x, f, peer, "the peer's", x.peerCert); err != nil {
		return err
	}
	return m.checkVerdict(ctx, x, f, own, "this end's", m.certs.Cert)
}

func (m *pid3) checkVerdict(ctx context.Context, x *exchange, f *pdu.Fields, res pdu.Field, whose string, cert *x509.Certificate) error {
	valid, der := f.Res(res)
	if !bytes.Equal(der, cert.Raw) {
		return CheckTTPAnswer.errorf("the TTP's answer is forged or replayed: %v is not about %s certificate", res, whose)
	}
	if !valid {
		why := m.explainRejection(ctx, cert, x.cfg.Now())
		return CheckTTPVerdict.errorf("the TTP rejected %s certificate %q: %w", whose, cert.Subject, why)
	}
	return nil
}

// explainRejection says what this end can see for itself, since a verdict gives no reason.
func (m *pid3) explainRejection(ctx context.Context, cert *x509.Certificate, now time.Time) error {
	if now.After(cert.NotAfter) || now.Before(cert.NotBefore) {
		const layout = "2006-01-02 15:04 MST"
		return fmt.Errorf("expired or not yet valid: it runs from %s to %s, and this clock says %s",
			cert.NotBefore.Format(layout), cert.NotAfter.Format(layout), now.UTC().Format(layout))
	}
	why := errors.New("revoked, made for another purpose, outside its CA's name constraints, or from a CA that the TTP does not know or has no current CRL for")
	if m.certs.Explain == nil {
		return why
	}
	if err := m.certs.Explain(ctx, cert, now); err != nil {
		return fmt.Errorf("%w; this end's own check says: %w", why, err)
	}
	return why
}
