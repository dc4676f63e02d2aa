package pki

import (
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
)

// oidTTPPurpose is the extended key usage of a TTP's certificate. No standard has one, and a TTP
// signs bytes that any asker chooses, so it is one that no other program honours. It lies in the
// arc that Microsoft leaves open to anyone with a random GUID.
var oidTTPPurpose = asn1.ObjectIdentifier{1, 2, 840, 113556, 1, 8000, 2554, 18809, 61611, 14136, 19954, 45087, 12709384, 14512897}

// MadeForTTP reports whether a certificate was issued for a TTP, by this release or an earlier one.
func MadeForTTP(cert *x509.Certificate) bool {
	return slices.ContainsFunc(cert.UnknownExtKeyUsage, oidTTPPurpose.Equal) || IsOldTTP(cert)
}

// IsOldTTP recognises the certificates that earlier releases issued for a TTP, which name OCSP
// signing as their purpose. Their bare form tells them from a real responder's.
func IsOldTTP(cert *x509.Certificate) bool {
	const serialBits = 63 // as from shortRandom
	onlyOCSP := slices.Equal(cert.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning})
	onlySigns := cert.KeyUsage == x509.KeyUsageDigitalSignature
	onlyCommonName := len(cert.Subject.Names) == 1 && cert.Subject.CommonName != ""
	extensions := 2 // the two usages
	if cert.AuthorityKeyId != nil {
		extensions++
	}
	bare := onlyCommonName && len(cert.Extensions) == extensions && cert.SerialNumber.BitLen() == serialBits
	return onlyOCSP && onlySigns && bare
}

// belongsToTTP reports whether a certificate was made for a TTP, or has the key of the pinned one.
func (v Verifier) belongsToTTP(cert *x509.Certificate) bool {
	return MadeForTTP(cert) || (v.TTP != nil && sameKey(v.TTP.RawSubjectPublicKeyInfo, cert.RawSubjectPublicKeyInfo))
}

// ErrNeedsTTPCert is the advice for a TTP whose key is good for something else too.
var ErrNeedsTTPCert = errors.New("give it a key and a certificate that were made for a TTP")

// CAWithKeyOf returns the certificate itself if it is a CA's, or else a known CA that has its key, or nil.
func (t *Trust) CAWithKeyOf(cert *x509.Certificate) *x509.Certificate {
	if cert.IsCA || cert.KeyUsage&(x509.KeyUsageCertSign|x509.KeyUsageCRLSign) != 0 {
		return cert
	}
	for ca := range t.nodes {
		if canBeCA(ca) && sameKey(ca.RawSubjectPublicKeyInfo, cert.RawSubjectPublicKeyInfo) {
			return ca
		}
	}
	return nil
}

// checkNotACA fails if a TTP's certificate has the key of a CA.
func (t *Trust) checkNotACA(cert *x509.Certificate) error {
	if ca := t.CAWithKeyOf(cert); ca != nil {
		return fmt.Errorf("%w: this is the key of the CA %q, and a TTP signs bytes that any asker chooses; %w", ErrFile, ca.Subject, ErrNeedsTTPCert)
	}
	return nil
}

// checkNotTheTTP fails for a CA that has the key of the search's TTP. Anyone who can ask that TTP
// may have had it sign a certificate or a CRL.
func (s *search) checkNotTheTTP(ca *node) error {
	if s.ttp != nil && sameKey(s.ttp.RawSubjectPublicKeyInfo, ca.RawSubjectPublicKeyInfo) {
		return fmt.Errorf("%w: the CA %q has the TTP's key, so what it signed counts only if the TTP validates it; a TTP signs for anyone who asks, so %w",
			ErrConstraint, ca.Subject, ErrNeedsTTPCert)
	}
	return nil
}

// canBeCA holds too for the versions before 3, which have no extension to say so.
func canBeCA(cert *x509.Certificate) bool { return cert.IsCA || cert.Version < 3 }

// allowsUsage reports whether a certificate lists a key usage, or lists none and so allows all.
func allowsUsage(cert *x509.Certificate, usage x509.KeyUsage) bool {
	return cert.KeyUsage == 0 || cert.KeyUsage&usage != 0
}

// allowsPurpose is allowsUsage for an extended key usage.
func allowsPurpose(cert *x509.Certificate, purpose x509.ExtKeyUsage) bool {
	listsNone := len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) == 0
	return listsNone || slices.Contains(cert.ExtKeyUsage, purpose) || slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageAny)
}

// allowAuthentication reports whether the certificates all allow client authentication, or all allow that of servers.
func allowAuthentication(certs ...*x509.Certificate) bool {
	allAllow := func(purpose x509.ExtKeyUsage) bool {
		return !slices.ContainsFunc(certs, func(c *x509.Certificate) bool { return !allowsPurpose(c, purpose) })
	}
	return allAllow(x509.ExtKeyUsageClientAuth) || allAllow(x509.ExtKeyUsageServerAuth)
}

// checkUsage fails with ErrUsage unless a certificate may authenticate a device.
func checkUsage(cert *x509.Certificate) error {
	if err := checkP256(cert.PublicKey); err != nil {
		return fmt.Errorf("%w: %w", ErrUsage, err)
	}
	if !allowsUsage(cert, x509.KeyUsageDigitalSignature) {
		return fmt.Errorf("%w: %q may not make digital signatures", ErrUsage, cert.Subject)
	}
	if !allowAuthentication(cert) {
		return fmt.Errorf("%w: %q is limited to purposes other than authentication", ErrUsage, cert.Subject)
	}
	return nil
}

// checkPurposes fails with ErrConstraint if the CAs of a path take away the use for
// authentication that its first certificate has. If that has none, the fault is for checkUsage to name.
func checkPurposes(p path) error {
	if allowAuthentication(p[0].Certificate) && !allowAuthentication(p.certs()...) {
		return fmt.Errorf("%w: the extended key usage of %q does not let %q authenticate", ErrConstraint, p.top().Subject, p[0].Subject)
	}
	return nil
}
