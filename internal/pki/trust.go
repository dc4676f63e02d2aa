package pki

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Why a certificate is refused.
var (
	ErrUnknownCA = errors.New("unknown CA")
	ErrDates     = errors.New("expired or not yet valid")
	ErrRevoked   = errors.New("revoked")
	ErrStaleCRL  = errors.New("the CRL has expired")
	ErrUsage     = errors.New("wrong key usage")
	ErrName      = errors.New("wrong name")
	ErrOCSP      = errors.New("OCSP gave no good answer")
)

// Stamp writes a time as messages do.
func Stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 MST") }

// Trust is a set of CAs and their revocation lists. It never changes.
type Trust struct {
	CAs  []*x509.Certificate
	CRLs []*CRL

	roots, intermediates *x509.CertPool
	byIssuer             map[string][]*CRL // by the CA's public key
}

func selfSigned(c *x509.Certificate) bool { return issued(c, c) }

// NewTrust makes the self-signed CAs the anchors; if there are none, those that no other one issued.
func NewTrust(cas []*x509.Certificate) *Trust {
	t := &Trust{CAs: cas, roots: x509.NewCertPool(), intermediates: x509.NewCertPool(), byIssuer: map[string][]*CRL{}}
	anchored := slices.ContainsFunc(cas, selfSigned)
	for _, ca := range cas {
		issuedHere := slices.ContainsFunc(cas, func(parent *x509.Certificate) bool { return issued(parent, ca) })
		if selfSigned(ca) || !anchored && !issuedHere {
			t.roots.AddCert(ca)
		} else {
			t.intermediates.AddCert(ca)
		}
	}
	return t
}

// LoadTrust reads CAs, and CRLs that those CAs have signed.
func LoadTrust(caPaths, crlPaths []string) (*Trust, error) {
	var all []*x509.Certificate
	for _, path := range caPaths {
		b, err := Load(path, nil)
		if err != nil {
			return nil, err
		}
		cas := slices.DeleteFunc(b.Certs, func(c *x509.Certificate) bool { return !c.IsCA && !selfSigned(c) })
		if len(cas) == 0 {
			return nil, fileError(path, "it holds no CA certificate")
		}
		all = append(all, cas...)
	}
	t := NewTrust(all)
	for _, path := range crlPaths {
		if err := t.addCRLs(path); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (t *Trust) addCRLs(path string) error {
	b, err := Load(path, nil)
	if err != nil {
		return err
	}
	if len(b.CRLs) == 0 {
		return fileError(path, "it holds no CRL")
	}
	for _, crl := range b.CRLs {
		i := slices.IndexFunc(t.CAs, crl.signedBy)
		if i < 0 {
			return fileError(path, "the CRL of %q is not signed by any CA in --ca", crl.Issuer)
		}
		key := string(t.CAs[i].RawSubjectPublicKeyInfo)
		t.CRLs, t.byIssuer[key] = append(t.CRLs, crl), append(t.byIssuer[key], crl)
	}
	return nil
}

// Verdict is a successful validation.
type Verdict struct {
	Chain []*x509.Certificate // from the certificate up to its anchor
	// Until is when the first of the certificates and CRLs that it rests on expires.
	Until time.Time
}

// CheckDates fails with ErrDates unless a certificate is valid at now.
func CheckDates(cert *x509.Certificate, now time.Time) error {
	if now.Before(cert.NotBefore) || now.After(cert.NotAfter) {
		return fmt.Errorf("%w: %q runs from %s to %s, and this clock says %s",
			ErrDates, cert.Subject, Stamp(cert.NotBefore), Stamp(cert.NotAfter), Stamp(now))
	}
	return nil
}

// CheckUsage fails with ErrUsage unless a certificate may authenticate a device.
func CheckUsage(cert *x509.Certificate) error {
	if err := checkP256(cert.PublicKey); err != nil {
		return fmt.Errorf("%w: %w", ErrUsage, err)
	}
	if cert.KeyUsage != 0 && cert.KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		return fmt.Errorf("%w: %q may not make digital signatures", ErrUsage, cert.Subject)
	}
	authenticates := func(u x509.ExtKeyUsage) bool {
		return u == x509.ExtKeyUsageAny || u == x509.ExtKeyUsageClientAuth || u == x509.ExtKeyUsageServerAuth
	}
	if len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) > 0 && !slices.ContainsFunc(cert.ExtKeyUsage, authenticates) {
		return fmt.Errorf("%w: %q is limited to purposes other than authentication", ErrUsage, cert.Subject)
	}
	return nil
}

// Validate checks a device's certificate: its chain, dates and key usage, and the CRLs of every CA
// in the chain that has any.
func (t *Trust) Validate(cert *x509.Certificate, now time.Time) (Verdict, error) {
	if err := cmp.Or(CheckDates(cert, now), CheckUsage(cert)); err != nil {
		return Verdict{}, err
	}
	chains, err := cert.Verify(x509.VerifyOptions{
		Roots: t.roots, Intermediates: t.intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	if err != nil {
		return Verdict{}, t.explain(cert, now, err)
	}
	var v Verdict
	for _, chain := range chains {
		if v, err = t.checkRevocation(chain, now); err == nil {
			break
		}
	}
	return v, err
}

func (t *Trust) explain(cert *x509.Certificate, now time.Time, err error) error {
	if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok && e.Reason == x509.Expired {
		return cmp.Or(CheckDates(e.Cert, now), err)
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("%w: %q names the issuer %q, and no chain from a trusted CA signs it", ErrUnknownCA, cert.Subject, cert.Issuer)
	}
	return err
}

func (t *Trust) checkRevocation(chain []*x509.Certificate, now time.Time) (Verdict, error) {
	v := Verdict{Chain: chain, Until: chain[0].NotAfter}
	limit := func(end time.Time) {
		if end.Before(v.Until) {
			v.Until = end
		}
	}
	for i, issuer := range chain[1:] {
		limit(issuer.NotAfter)
		crls := t.byIssuer[string(issuer.RawSubjectPublicKeyInfo)]
		var current time.Time // how long the freshest of them lasts
		for _, crl := range crls {
			if when, revoked := crl.Revoked[chain[i].SerialNumber.Text(16)]; revoked {
				return Verdict{}, fmt.Errorf("%w: %q, on %s", ErrRevoked, chain[i].Subject, Stamp(when))
			}
			if end := cmp.Or(crl.NextUpdate, issuer.NotAfter); end.After(current) {
				current = end
			}
		}
		if len(crls) > 0 {
			if now.After(current) {
				return Verdict{}, fmt.Errorf("%w: that of %q ran out on %s, and this clock says %s", ErrStaleCRL, issuer.Subject, Stamp(current), Stamp(now))
			}
			limit(current)
		}
	}
	return v, nil
}
