package sec

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"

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
	policy, err := cfg.Certs.workablePolicy(role)
	if err != nil {
		return nil, err
	}
	a, err := newP256Agreement(cfg)
	return &pid3{pid2: pid2{a}, certs: cfg.Certs, policy: policy}, err
}

// workablePolicy narrows the policy to what this end is equipped to carry out.
func (c *Certs) workablePolicy(role link.Role) (pdu.Policy, error) {
	with := c.Policy != pdu.Never && c.TTPCert != nil && (c.TTP != nil || role == link.Target)
	without := c.Policy != pdu.Require && c.Validate != nil
	switch {
	case c.Paired != nil:
		return pdu.Never, nil
	case with && without:
		return pdu.Any, nil
	case with:
		return pdu.Require, nil
	case without:
		return pdu.Never, nil
	case c.Policy == pdu.Never:
		return 0, errors.New("PID 03 without a TTP needs a CA to validate the peer")
	}
	return 0, ErrNoTTP
}

// negotiate is table 1.
func (m *pid3) negotiate(x *exchange, peer pdu.Policy) error {
	if peer != pdu.Any && m.policy != pdu.Any && peer != m.policy {
		return CheckPolicy.errorf("TTP policy conflict: the peer says %v, and this end says %v", peer, m.policy)
	}
	x.viaTTP = peer != pdu.Never && m.policy != pdu.Never
	return nil
}

func (m *pid3) actReq(ctx context.Context, x *exchange) *pdu.Fields {
	// The rule of 8.3.2. It is asked only now, as the wait for a peer may have been long.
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
	if err := m.meet(ctx, x, req.Cert(pdu.CertA)); err != nil {
		return nil, err
	}
	result := []byte{byte(pdu.Never)}
	if x.viaTTP {
		result = []byte{byte(pdu.Require)}
	}
	sig, err := Sign(m.certs.Key, x.idB, x.idA, result, x.nb, x.na, m.own)
	return &pdu.Fields{
		pdu.TTP: result, pdu.NB: x.nb, pdu.NA: x.na,
		pdu.CertB: pdu.NewCert(pdu.CertB, m.certs.Cert.Raw), pdu.QB: m.own, pdu.SigB: sig,
	}, err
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
	if err := m.meet(ctx, x, res.Cert(pdu.CertB)); err != nil {
		return nil, err
	}
	// The standard checks SigB after asking the TTP; checking first spares it forged requests.
	if !Verify(x.peerCert, res[pdu.SigB], x.idB, x.idA, res[pdu.TTP], x.nb, x.na, res[pdu.QB]) {
		return nil, CheckSignature.errorf("the signature SigB does not verify under the peer's certificate")
	}
	req := &pdu.Fields{pdu.NA: x.na, pdu.NB: x.nb, pdu.QA: m.own}
	if x.viaTTP {
		answer, err := m.certs.TTP.Ask(ctx, &pdu.Fields{
			pdu.NA: x.na, pdu.NB: x.nb, pdu.CertA: pdu.NewCert(pdu.CertA, m.certs.Cert.Raw), pdu.CertB: res[pdu.CertB],
		})
		if err != nil {
			return nil, err
		}
		if err := m.checkVerdicts(ctx, x, answer); err != nil {
			return nil, err
		}
		req[pdu.ResA], req[pdu.ResB], req[pdu.SigTTP] = answer[pdu.ResA], answer[pdu.ResB], answer[pdu.SigTTP]
	}
	if err := m.share(x, res, pdu.QB); err != nil {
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
	return m.share(x, req, pdu.QA)
}

// meet reads the peer's certificate, and validates it unless the TTP will.
func (m *pid3) meet(ctx context.Context, x *exchange, der []byte) error {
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
	case m.certs.Vouched != nil:
		err = m.certs.Vouched(ctx, cert, x.cfg.Now())
	}
	if err != nil {
		return CheckCertificate.errorf("the peer's certificate: %w", err)
	}
	x.peerCert, x.authenticated = cert, true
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
	return cmp.Or(
		m.checkVerdict(ctx, x, f, peer, "the peer's", x.peerCert),
		m.checkVerdict(ctx, x, f, own, "this end's", m.certs.Cert),
	)
}

func (m *pid3) checkVerdict(ctx context.Context, x *exchange, f *pdu.Fields, res pdu.Field, whose string, cert *x509.Certificate) error {
	valid, der := f.Res(res)
	if !bytes.Equal(der, cert.Raw) {
		return CheckTTPAnswer.errorf("the TTP's answer is forged or replayed: %v is not about %s certificate", res, whose)
	}
	if valid {
		return nil
	}
	// A verdict gives no reason, so this end adds what it can see for itself.
	why := errors.New("revoked, or from a CA that the TTP does not know or has no current CRL for")
	if now := x.cfg.Now(); now.After(cert.NotAfter) || now.Before(cert.NotBefore) {
		const day = "2006-01-02 15:04 MST"
		why = fmt.Errorf("expired or not yet valid: it runs from %s to %s, and this clock says %s",
			cert.NotBefore.Format(day), cert.NotAfter.Format(day), now.UTC().Format(day))
	} else if m.certs.Explain != nil {
		if err := m.certs.Explain(ctx, cert, now); err != nil {
			why = fmt.Errorf("%w; this end's own check says: %w", why, err)
		}
	}
	return CheckTTPVerdict.errorf("the TTP rejected %s certificate %q: %w", whose, cert.Subject, why)
}
