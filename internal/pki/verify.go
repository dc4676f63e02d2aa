package pki

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Why a certificate is refused.
var (
	ErrUnknownCA   = errors.New("unknown CA")
	ErrRejected    = errors.New("not trusted")
	ErrDates       = errors.New("expired or not yet valid")
	ErrRevoked     = errors.New("revoked")
	ErrStaleCRL    = errors.New("the CRL has expired")
	ErrNoCRL       = errors.New("no CRL covers")
	ErrUsage       = errors.New("wrong key usage")
	ErrName        = errors.New("wrong name")
	ErrConstraint  = errors.New("beyond what its CA may issue")
	ErrUnsupported = errors.New("not supported")
	ErrOCSP        = errors.New("OCSP gave no good answer")
	// ErrTTPCert comes with one of the others when the certificate at fault is the TTP's.
	ErrTTPCert = errors.New("the TTP's certificate")
)

// Stamp writes a time as messages do.
func Stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 MST") }

// A Verifier decides which certificates one party trusts. The party is an end, a TTP, or a command that checks either.
type Verifier struct {
	*Watcher
	TTP  *x509.Certificate // pinned, if there is one
	Name string            // that the peer must have, if any
	OCSP bool
	// Device, for AsPaired, returns the paired devices as they are now. Name is then one of theirs.
	Device func() (Device, error)
	// Reword, if set, puts errors into the caller's own terms. Its result must wrap its argument.
	Reword func(error) error
}

// Explain applies Reword, if there is one.
func (v Verifier) Explain(err error) error {
	if err == nil || v.Reword == nil {
		return err
	}
	return v.Reword(err)
}

// Basis says in which role a certificate is verified, and so by which rules.
type Basis int

const (
	// AsPeer is a peer's, on this party's own CAs.
	AsPeer Basis = iota
	// ValidatedByTTP is a peer's that the TTP validates. What this party knows against it still counts.
	ValidatedByTTP
	// ForOthers is any device's, as a TTP sees it: as AsPeer, but with no name asked for and no OCSP.
	ForOthers
	// AsTTP is the TTP's own, which is pinned and so needs no chain.
	AsTTP
	// AsPaired is a peer's of which only the key counts, so it needs no CA and no clock.
	AsPaired
	// AsOwnTTP is AsTTP at the TTP itself, which is about to sign with the key.
	AsOwnTTP
)

// Verdict describes a certificate that is trusted.
type Verdict struct {
	Chain []*x509.Certificate // from the certificate up to its anchor, if the basis calls for one
	// Until is when the first of the certificates and CRLs that it rests on expires.
	Until time.Time
	Peer  Peer // if it is a paired device
}

// Verify says whether to trust a certificate, by the files as they are now.
func (v Verifier) Verify(ctx context.Context, cert *x509.Certificate, basis Basis, now time.Time) (verdict Verdict, err error) {
	// Anyone can send a certificate, so a bug that one sets off must only refuse it.
	defer func() {
		if cause := recover(); cause != nil {
			verdict = Verdict{}
			err = fmt.Errorf("%w: %w", ErrUnsupported, internalError(fmt.Sprint(cause)))
		}
	}()
	switch basis {
	case AsPaired:
		verdict.Peer, err = v.pairedPeer(cert)
	case AsTTP:
		verdict, err = v.verifyTTP(cert, now)
	case AsOwnTTP:
		if err := v.Current().checkNotACA(cert); err != nil {
			return Verdict{}, v.Explain(err)
		}
		verdict, err = v.verifyTTP(cert, now)
	default:
		verdict, err = v.verifyDevice(ctx, cert, basis, now)
	}
	if err != nil {
		return Verdict{}, v.Explain(err)
	}
	return verdict, nil
}

func (v Verifier) verifyTTP(cert *x509.Certificate, now time.Time) (Verdict, error) {
	s := search{trust: v.Current(), now: now}
	if err := s.checkKnownFaults(s.trust.nodeOf(cert), claim{}); err != nil {
		return Verdict{}, fmt.Errorf("%w: %w", ErrTTPCert, err)
	}
	if err := CheckDates(cert, now); err != nil {
		return Verdict{}, fmt.Errorf("%w: %w", ErrTTPCert, err)
	}
	return Verdict{Until: cert.NotAfter}, nil
}

func (v Verifier) verifyDevice(ctx context.Context, cert *x509.Certificate, basis Basis, now time.Time) (verdict Verdict, err error) {
	if v.belongsToTTP(cert) {
		return Verdict{}, fmt.Errorf("%w: %q has a TTP's key, which is good for nothing else", ErrUsage, cert.Subject)
	}
	s := search{trust: v.Current(), now: now}
	if basis == AsPeer {
		s.ttp = v.TTP
	}
	device := s.trust.nodeOf(cert)
	claimed := claim{authenticates: true, names: constrainedNames(cert)}
	asksName := basis != ForOthers && v.Name != ""
	if asksName {
		claimed.names = append(claimed.names, spellings(Names(cert), v.Name)...)
	}
	// This needs no valid chain, so that it counts whatever else is wrong.
	if err := s.checkKnownFaults(device, claimed); err != nil {
		return Verdict{}, err
	}
	s.steps = 0
	if basis == ValidatedByTTP {
		verdict, err = v.leaveToTTP(&s, device, claimed)
	} else {
		verdict, err = s.verifyAlone(device, claimed)
	}
	if err != nil {
		return Verdict{}, err
	}
	// The name of a certificate that is not trusted means nothing, so other faults come first.
	if asksName {
		if err := CheckName(cert, v.Name); err != nil {
			return Verdict{}, err
		}
	}
	if basis == AsPeer && v.OCSP {
		if err := v.askOCSP(ctx, verdict.Chain, now); err != nil {
			return Verdict{}, err
		}
	}
	return verdict, nil
}

// verifyAlone decides on a device by this party's own files.
func (s *search) verifyAlone(device *node, claimed claim) (Verdict, error) {
	if err := CheckDates(device.Certificate, s.now); err != nil {
		return Verdict{}, err
	}
	if err := checkUsage(device.Certificate); err != nil {
		return Verdict{}, err
	}
	return s.validate(device, claimed)
}

// leaveToTTP fails where the TTP's verdict would not be enough.
func (v Verifier) leaveToTTP(s *search, device *node, claimed claim) (Verdict, error) {
	if _, err := v.verifyTTP(v.TTP, s.now); err != nil {
		return Verdict{}, fmt.Errorf("it rests on %w", err)
	}
	// A TTP passes over a common name beside a host name, and a CA could hide any host there.
	hasName := spellings(Names(device.Certificate), v.Name) != nil
	checkedByTTP := spellings(constrainedNames(device.Certificate), v.Name) != nil
	if hasName && qualified(v.Name) && !checkedByTTP {
		if _, err := s.findChain(device, claimed, anyChain); err != nil {
			return Verdict{}, fmt.Errorf("%w: a TTP checks its alternative names %q, and not its common name %q; ask for one of those, or give this end the CAs too",
				ErrName, alternativeNames(device.Certificate), v.Name)
		}
	}
	return Verdict{Until: device.NotAfter}, nil
}

// pairedPeer finds the paired device that has the certificate's key. If the file goes bad, no older
// list is used, since a forgotten device might be on it.
func (v Verifier) pairedPeer(cert *x509.Certificate) (Peer, error) {
	self, err := v.Device()
	if err != nil {
		return Peer{}, fmt.Errorf("%w: %w", ErrNotPaired, err)
	}
	key := cert.RawSubjectPublicKeyInfo
	i := slices.IndexFunc(self.Peers, func(p Peer) bool { return bytes.Equal(p.Key, key) })
	if i < 0 {
		return Peer{}, fmt.Errorf("%w: no paired device has its key, %x", ErrNotPaired, Peer{Key: key}.Fingerprint())
	}
	peer := self.Peers[i]
	if v.Name != "" && !peer.hasName(v.Name) {
		return Peer{}, fmt.Errorf("%w: it is %q, not %q", ErrWrongPeer, peer.Name, v.Name)
	}
	return peer, nil
}

// CheckDates fails with ErrDates unless a certificate is valid at now.
func CheckDates(cert *x509.Certificate, now time.Time) error {
	if now.Before(cert.NotBefore) || now.After(cert.NotAfter) {
		return fmt.Errorf("%w: %q runs from %s to %s, and this clock says %s",
			ErrDates, cert.Subject, Stamp(cert.NotBefore), Stamp(cert.NotAfter), Stamp(now))
	}
	return nil
}
