package credential

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/ttp"
)

// Why a Certificate cannot work. Each is a pki.ArgumentError.
var (
	ErrKeyType      error = pki.ArgumentError("the certificate's key is not ECDSA on P-256")
	ErrKeyMismatch  error = pki.ArgumentError("the key is not that of the certificate")
	ErrNoVerifier   error = pki.ArgumentError("there is no CA, TTP or function to verify the peer's certificate")
	ErrOCSPNeedsCAs error = pki.ArgumentError("OCSP needs CAs")
	ErrNoTTPCert    error = pki.ArgumentError("the TTP's answers cannot be checked without its certificate")
	ErrNoTTPAddress error = pki.ArgumentError("the TTP is required, so the Initiator needs its address")
)

// Certificate is an end's certificate, and how it verifies a peer's: by CAs, a TTP or Verify.
type Certificate struct {
	Cert *x509.Certificate
	Key  crypto.Signer

	// CAs are the trusted CAs and their CRLs, if there are any.
	CAs *pki.Watcher
	// OCSP also asks the responder that the peer's certificate names, unless the TTP validates it.
	OCSP bool
	TTP  *TTP
	// PeerName, if set, is a name that the peer's certificate must have.
	PeerName string
	// Verify, if set, must accept the peer's certificate as well. If there are no CAs, it stands in
	// for them, and nothing else checks the certificate's signature or dates.
	Verify func(ctx context.Context, peer *x509.Certificate) error

	// Reword, if set, puts a refusal into the caller's own terms. Its result must wrap its argument.
	Reword func(error) error
}

// TTP is a trusted third party that validates both ends' certificates.
type TTP struct {
	Cert *x509.Certificate // pinned
	// Addresses are HOST:PORT, in the order of fail-over. Only the Initiator needs one.
	Addresses []string
	Policy    pdu.Policy // the zero value is pdu.Require
}

// party returns the TTP, or one that is never used.
func (c *Certificate) party() TTP {
	if c.TTP == nil {
		return TTP{Policy: pdu.Never}
	}
	return *c.TTP
}

func (c *Certificate) certs(role link.Role) (*sec.Certs, error) {
	if err := c.checkKey(); err != nil {
		return nil, err
	}
	if err := c.checkCanVerify(role); err != nil {
		return nil, err
	}
	verifier, err := c.verifier()
	if err != nil {
		return nil, err
	}
	party := c.party()
	// A fault in the TTP's certificate can be reported without waiting for a peer.
	if party.Policy != pdu.Never && party.Cert != nil {
		if _, err := verifier.Verify(context.Background(), party.Cert, pki.AsTTP, time.Now()); err != nil {
			return nil, err
		}
	}
	certs := verifier.Certs(&pki.Identity{Cert: c.Cert}, party.Policy, c.CAs != nil)
	certs.Key = c.Key
	if len(party.Addresses) > 0 {
		certs.TTP = &ttp.Client{Addresses: party.Addresses, Own: c.Cert}
	}
	if c.Verify != nil {
		if certs.Validate == nil {
			certs.Validate = c.checkPeerName
			certs.Names = namesWithoutCAs(verifier)
		}
		certs.Validate = c.thenVerify(certs.Validate)
		certs.CheckBeforeTTP = c.thenVerify(certs.CheckBeforeTTP)
	}
	return certs, nil
}

func (c *Certificate) checkKey() error {
	if c.Cert == nil || c.Key == nil {
		return ErrNoCertificate
	}
	public, isECDSA := c.Cert.PublicKey.(*ecdsa.PublicKey)
	if !isECDSA || public.Curve != elliptic.P256() {
		return ErrKeyType
	}
	if !public.Equal(c.Key.Public()) {
		return ErrKeyMismatch
	}
	return nil
}

// checkCanVerify fails unless there is some way to verify a peer.
func (c *Certificate) checkCanVerify(role link.Role) error {
	party := c.party()
	required := party.Policy == pdu.Require
	lacksAddress := role != link.Target && len(party.Addresses) == 0
	canUseTTP := party.Policy != pdu.Never && party.Cert != nil && !lacksAddress
	switch {
	case required && party.Cert == nil:
		return ErrNoTTPCert
	case required && lacksAddress:
		return ErrNoTTPAddress
	case c.CAs == nil && c.Verify == nil && !canUseTTP:
		return ErrNoVerifier
	case c.CAs == nil && c.OCSP:
		return ErrOCSPNeedsCAs
	}
	return nil
}

func (c *Certificate) verifier() (verifier pki.Verifier, err error) {
	verifier = pki.Verifier{Watcher: c.CAs, TTP: c.party().Cert, Name: c.PeerName, OCSP: c.OCSP, Reword: c.Reword}
	if c.CAs == nil {
		verifier.Watcher, err = pki.Watch(nil, nil, nil, nil) // it has no files, and trusts no CA
	}
	return verifier, err
}

func (c *Certificate) checkPeerName(_ context.Context, peer *x509.Certificate, _ time.Time) error {
	if c.PeerName == "" {
		return nil
	}
	return pki.CheckName(peer, c.PeerName)
}

// namesWithoutCAs takes every name of a certificate that Verify alone has accepted, as checkPeerName does.
func namesWithoutCAs(verifier pki.Verifier) func(context.Context, *x509.Certificate, bool, time.Time) []string {
	return func(ctx context.Context, peer *x509.Certificate, viaTTP bool, now time.Time) []string {
		if viaTTP {
			return verifier.ProvedNames(ctx, peer, viaTTP, now)
		}
		return pki.Names(peer)
	}
}

// thenVerify returns a check that calls Verify once first has passed.
func (c *Certificate) thenVerify(first sec.Validator) sec.Validator {
	return func(ctx context.Context, peer *x509.Certificate, now time.Time) error {
		if err := first(ctx, peer, now); err != nil {
			return err
		}
		return c.Verify(ctx, peer)
	}
}
