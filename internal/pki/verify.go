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
	// ForOthers is any device's, as a TTP sees it: another party may take it under any of its names.
	ForOthers
	// AsTTP is the TTP's own, which is pinned and so needs no chain.
	AsTTP
	// AsPaired is a peer's of which only the key counts, so it needs no CA and no clock.
	AsPaired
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
	switch basis {
	case AsPaired:
		verdict.Peer, err = v.pairedPeer(cert)
	case AsTTP:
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
	if err := v.Current().checkKnownFaults([]*x509.Certificate{cert}, nil); err != nil {
		return Verdict{}, fmt.Errorf("%w: %w", ErrTTPCert, err)
	}
	if err := CheckDates(cert, now); err != nil {
		return Verdict{}, fmt.Errorf("%w: %w", ErrTTPCert, err)
	}
	return Verdict{Until: cert.NotAfter}, nil
}

func (v Verifier) verifyDevice(ctx context.Context, cert *x509.Certificate, basis Basis, now time.Time) (verdict Verdict, err error) {
	trust := v.Current()
	names := constrainedNames(cert, basis)
	var wrongName error
	if basis != ForOthers && v.Name != "" {
		wrongName = CheckName(cert, v.Name)
		if wrongName == nil {
			names = append(names, v.Name)
		}
	}
	// This needs no valid chain, so that it counts whatever else is wrong.
	if err := trust.checkKnownFaults([]*x509.Certificate{cert}, names); err != nil {
		return Verdict{}, err
	}
	if basis == ValidatedByTTP {
		if _, err := v.verifyTTP(v.TTP, now); err != nil {
			return Verdict{}, fmt.Errorf("it rests on %w", err)
		}
		verdict = Verdict{Until: cert.NotAfter}
	} else {
		verdict, err = trust.validate(cert, names, now)
		if err != nil {
			return Verdict{}, err
		}
	}
	// The name of a certificate that is not trusted means nothing, so other faults come first.
	if wrongName != nil {
		return Verdict{}, wrongName
	}
	if basis == AsPeer && v.OCSP {
		if err := verdict.askOCSP(ctx, now); err != nil {
			return Verdict{}, err
		}
	}
	return verdict, nil
}

// constrainedNames returns the names of a certificate that its CAs' name constraints must allow.
// As in OpenSSL, a common name stands for a host's only where no alternative name does; but a
// TTP cannot know which name will be asked for.
func constrainedNames(cert *x509.Certificate, basis Basis) []string {
	if basis != ForOthers && len(cert.DNSNames) > 0 {
		return nil
	}
	return slices.DeleteFunc(Names(cert), func(name string) bool { return !qualified(name) })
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

// allowsUsage reports whether a certificate lists a key usage, or lists none and so allows all.
func allowsUsage(cert *x509.Certificate, usage x509.KeyUsage) bool {
	return cert.KeyUsage == 0 || cert.KeyUsage&usage != 0
}

// checkUsage fails with ErrUsage unless a certificate may authenticate a device.
func checkUsage(cert *x509.Certificate) error {
	if err := checkP256(cert.PublicKey); err != nil {
		return fmt.Errorf("%w: %w", ErrUsage, err)
	}
	if !allowsUsage(cert, x509.KeyUsageDigitalSignature) {
		return fmt.Errorf("%w: %q may not make digital signatures", ErrUsage, cert.Subject)
	}
	authenticates := func(u x509.ExtKeyUsage) bool {
		return u == x509.ExtKeyUsageAny || u == x509.ExtKeyUsageClientAuth || u == x509.ExtKeyUsageServerAuth
	}
	listsPurposes := len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) > 0
	if listsPurposes && !slices.ContainsFunc(cert.ExtKeyUsage, authenticates) {
		return fmt.Errorf("%w: %q is limited to purposes other than authentication", ErrUsage, cert.Subject)
	}
	return nil
}

// checkTop fails if the last certificate of a path is marked as rejected, has revoked the one
// before it, or has name constraints that the rest break.
func (t *Trust) checkTop(path []*x509.Certificate, names []string) error {
	top := path[len(path)-1]
	below := path[:len(path)-1]
	if t.rejected[holder(top)] {
		return &RejectedError{Subject: top.Subject}
	}
	if len(below) == 0 {
		return nil
	}
	if err := t.crls[holder(top)].check(below[len(below)-1]); err != nil {
		return err
	}
	return checkConstraints(top, below, names)
}

// maxPath bounds the search among CAs that have signed each other.
const maxPath = 10

// parents returns the known CAs by which a path can go on, whatever their dates.
func (t *Trust) parents(path []*x509.Certificate) []*x509.Certificate {
	if len(path) >= maxPath {
		return nil
	}
	inPath := func(ca *x509.Certificate) bool { return slices.ContainsFunc(path, ca.Equal) }
	return slices.DeleteFunc(t.known.issuers(path[len(path)-1]), inPath)
}

// checkKnownFaults fails if every continuation of a path has a rejection, a revocation or a broken constraint.
func (t *Trust) checkKnownFaults(path []*x509.Certificate, names []string) (err error) {
	if err := t.checkTop(path, names); err != nil {
		return err
	}
	for _, ca := range t.parents(path) {
		longer := append(slices.Clip(path), ca)
		err = t.checkKnownFaults(longer, names)
		if err == nil {
			break
		}
	}
	return err
}

// validate looks for a chain to an anchor in which everything holds.
func (t *Trust) validate(cert *x509.Certificate, names []string, now time.Time) (v Verdict, err error) {
	if err := CheckDates(cert, now); err != nil {
		return v, err
	}
	if err := checkUsage(cert); err != nil {
		return v, err
	}
	chains, err := cert.Verify(x509.VerifyOptions{
		Roots: t.roots, Intermediates: t.intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	if err != nil {
		return v, t.explain(cert, now, err)
	}
	for _, chain := range chains {
		v, err = t.checkChain(chain, names, now)
		if err == nil {
			break
		}
	}
	return v, err
}

func (t *Trust) checkChain(chain []*x509.Certificate, names []string, now time.Time) (Verdict, error) {
	v := Verdict{Chain: chain, Until: chain[0].NotAfter}
	for i, issuer := range chain[1:] {
		if err := t.checkTop(chain[:i+2], names); err != nil {
			return Verdict{}, err
		}
		covered, err := t.crls[holder(issuer)].coverage(chain[i], now)
		if err != nil {
			return Verdict{}, err
		}
		v.Until = earliest(v.Until, issuer.NotAfter, covered)
	}
	return v, nil
}

// explain finds the cause of a failed chain, most of which crypto/x509 calls an unknown authority.
func (t *Trust) explain(cert *x509.Certificate, now time.Time, err error) error {
	if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok && e.Reason != x509.Expired {
		return fmt.Errorf("%w: %w", ErrConstraint, err)
	}
	byExpiry := func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }
	path := []*x509.Certificate{cert}
	for {
		if err := checkPlaceInPath(path, now); err != nil {
			return err
		}
		top := path[len(path)-1]
		parents := t.parents(path)
		if why := t.skipped[nameKey(top.RawIssuer)]; why != nil && parents == nil {
			return fmt.Errorf("%w: the CA of %q was skipped: %w", ErrUnsupported, top.Subject, why)
		}
		if !selfIssued(top) {
			if err := checkScheme(top); err != nil {
				return err
			}
		}
		if parents == nil {
			return fmt.Errorf("%w: %q names the issuer %q, and no chain from a trusted CA signs it", ErrUnknownCA, cert.Subject, cert.Issuer)
		}
		path = append(path, slices.MaxFunc(parents, byExpiry))
	}
}

// checkPlaceInPath fails if the dates or extensions of a path's last certificate do not let it stand there.
func checkPlaceInPath(path []*x509.Certificate, now time.Time) error {
	top := path[len(path)-1]
	if err := CheckDates(top, now); err != nil {
		return err
	}
	if len(top.UnhandledCriticalExtensions) > 0 {
		return fmt.Errorf("%w: %q has the critical extension %v, which nfcsec cannot check", ErrUnsupported, top.Subject, top.UnhandledCriticalExtensions[0])
	}
	isIssuer := len(path) > 1
	canBeCA := top.IsCA || top.Version < 3 // earlier versions have no extension to say so
	maySign := canBeCA && allowsUsage(top, x509.KeyUsageCertSign)
	if isIssuer && !maySign {
		return fmt.Errorf("%w: %q may not sign certificates", ErrConstraint, top.Subject)
	}
	limitsDepth := top.BasicConstraintsValid && top.MaxPathLen >= 0
	casBelow := len(path) - 2
	if limitsDepth && casBelow > top.MaxPathLen {
		return fmt.Errorf("%w: %q allows only %d CAs below it", ErrConstraint, top.Subject, top.MaxPathLen)
	}
	return nil
}
