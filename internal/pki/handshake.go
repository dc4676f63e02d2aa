package pki

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

// Sources says where an end's credentials are. A field is zero if that credential is not in use.
type Sources struct {
	PSKFile  string
	Paired   bool
	PeersDir string
	TTPs     []string
	TTPCert  string
}

// Certs returns the settings of a PID 03 handshake in which the verifier checks every certificate.
// Without CAs, only the TTP can validate a peer.
func (v Verifier) Certs(id *Identity, policy pdu.Policy, hasCAs bool) *sec.Certs {
	certs := &sec.Certs{Cert: id.Cert, Key: id.Key, Policy: policy, TTPCert: v.TTP, Names: v.ProvedNames}
	certs.CheckBeforeTTP = v.validator(ValidatedByTTP)
	if hasCAs {
		certs.Validate = v.validator(AsPeer)
		certs.Explain = v.validator(ForOthers)
	}
	return certs
}

func (v Verifier) validator(basis Basis) sec.Validator {
	return func(ctx context.Context, cert *x509.Certificate, now time.Time) error {
		_, err := v.Verify(ctx, cert, basis, now)
		return err
	}
}

// PairedCerts returns the settings of a PID 03 handshake between paired devices.
func (v Verifier) PairedCerts(self Device) (*sec.Certs, error) {
	cert, err := pairedCert(self.Key)
	if err != nil {
		return nil, err
	}
	pairedName := func(ctx context.Context, peer *x509.Certificate) (string, error) {
		verdict, err := v.Verify(ctx, peer, AsPaired, time.Time{})
		return verdict.Peer.Name, err
	}
	return &sec.Certs{Cert: cert, Key: self.Key, Paired: pairedName}, nil
}

// Throwaway makes credentials for two ends, "device A" and "device B", that trust each other under
// every PID. They are kept only in memory.
func Throwaway() (ends [2]sec.Config, err error) {
	psk := make([]byte, 32)
	rand.Read(psk)
	ca, err := NewRoot(NewRequest("demo CA", time.Now(), 1))
	if err != nil {
		return ends, err
	}
	verifier := Verifier{Watcher: FixedCAs([]*x509.Certificate{ca.Cert})}
	for i, name := range []string{"device A", "device B"} {
		id, err := ca.Issue(NewRequest(name, time.Now(), 1))
		if err != nil {
			return ends, err
		}
		ends[i] = sec.Config{PSK: psk, Certs: verifier.Certs(id, pdu.Never, true)}
	}
	return ends, nil
}
