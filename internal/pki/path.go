package pki

import (
	"crypto/x509"
	"fmt"
	"slices"
	"time"
)

// A node is a certificate, with what a search for paths needs to know of it.
type node struct {
	*x509.Certificate
	holder      holder
	names       []generalName
	constraints constraints
	anchor      bool
	// parents returns the known CAs that signed it, whatever their dates. It checks signatures only once.
	parents func() []*node
}

// A path goes from a certificate up through its CAs.
type path []*node

func (p path) top() *node { return p[len(p)-1] }

func (p path) certs() (certs []*x509.Certificate) {
	for _, n := range p {
		certs = append(certs, n.Certificate)
	}
	return certs
}

// CAs that have certified each other give more paths than could ever be tried.
const (
	maxPath  = 10   // certificates in one path
	maxSteps = 2000 // paths that are tried for one certificate
)

// A search is the work on one certificate.
type search struct {
	trust *Trust
	now   time.Time
	steps int
	// ttp, if set, has a key on whose signatures no chain may rest.
	ttp *x509.Certificate
}

// find returns the shortest path up from start that is complete, and that passes check at every
// length. No CA comes twice in it. Without one, fault is that of the longest path that had any.
func (s *search) find(start *node, check func(path) error, complete func(path) bool) (found path, fault error) {
	queue := []path{{start}}
	for len(queue) > 0 {
		p := queue[0]
		queue = queue[1:]
		if err := check(p); err != nil {
			fault = err
			continue
		}
		if complete(p) {
			return p, nil
		}
		for _, parent := range p.top().parents() {
			if slices.ContainsFunc(p, func(n *node) bool { return n.holder == parent.holder }) {
				continue
			}
			s.steps++
			if len(p) == maxPath || s.steps > maxSteps {
				fault = fmt.Errorf("%w: the CAs above %q form chains of more than %d certificates, or more than %d chains; leave out those that are not needed",
					ErrUnsupported, start.Subject, maxPath, maxSteps)
				break
			}
			queue = append(queue, append(slices.Clip(p), parent))
		}
	}
	return nil, fault
}

// A claim is what a certificate is to be trusted for.
type claim struct {
	authenticates bool
	// names must be within the name constraints in the form that they read as.
	names []string
}

// checkKnownFaults fails if every way up from a certificate has a rejection, a revocation or a
// broken constraint. It needs no anchor and no clock.
func (s *search) checkKnownFaults(cert *node, c claim) error {
	check := func(p path) error { return s.trust.checkTop(p, c) }
	topmost := func(p path) bool { return len(p.top().parents()) == 0 }
	_, fault := s.find(cert, check, topmost)
	return fault
}

// checkTop fails if the last certificate of a path is marked as rejected, has revoked the one
// before it, or has constraints that the rest break.
func (t *Trust) checkTop(p path, c claim) error {
	top := p.top()
	if t.rejected[top.holder] {
		return &RejectedError{Subject: top.Subject}
	}
	if len(p) == 1 {
		return nil
	}
	for _, key := range t.crlSigners[top.holder] {
		if err := t.crls[key].check(p[len(p)-2].Certificate); err != nil {
			return err
		}
	}
	if c.authenticates {
		if err := checkPurposes(p); err != nil {
			return err
		}
	}
	return checkNames(p, c.names)
}

// checkNames fails with ErrConstraint unless the top of a path allows the names below it.
func checkNames(p path, claimed []string) error {
	var names []generalName
	for _, name := range claimed {
		names = append(names, readAs(name))
	}
	for i, n := range p[:len(p)-1] {
		// A CA's certificate for another of its own keys is exempt.
		if i == 0 || !selfIssued(n.Certificate) {
			names = append(names, n.names...)
		}
	}
	for _, name := range names {
		if !p.top().constraints.allow(name) {
			return fmt.Errorf("%w: the name constraints of %q rule out %q", ErrConstraint, p.top().Subject, name)
		}
	}
	return nil
}

// findChain returns a path to an anchor in which everything holds, and that passes the check last.
func (s *search) findChain(cert *node, c claim, last func(path) error) (path, error) {
	var chainFault error
	check := func(p path) error {
		if err := s.trust.checkTop(p, c); err != nil {
			return err
		}
		return s.checkPlace(p)
	}
	complete := func(p path) bool {
		if !p.top().anchor {
			return false
		}
		err := s.verifyWithStandardLibrary(p)
		if err == nil {
			err = last(p)
		}
		if chainFault == nil {
			chainFault = err
		}
		return err == nil
	}
	chain, fault := s.find(cert, check, complete)
	switch {
	case chain != nil:
		return chain, nil
	case chainFault != nil:
		return nil, chainFault
	case fault != nil:
		return nil, fault
	}
	return nil, fmt.Errorf("%w: %q names the issuer %q, and no chain from a trusted CA signs it", ErrUnknownCA, cert.Subject, cert.Issuer)
}

// anyChain is a last check that every chain passes.
func anyChain(path) error { return nil }

// checkPlace fails if the dates, extensions or signature of a path's top do not let it stand there.
func (s *search) checkPlace(p path) error {
	top := p.top()
	if err := CheckDates(top.Certificate, s.now); err != nil {
		return err
	}
	for _, id := range top.UnhandledCriticalExtensions {
		if id.String() != extNameConstraints {
			return fmt.Errorf("%w: %q has the critical extension %v, which nfcsec cannot check", ErrUnsupported, top.Subject, id)
		}
	}
	if err := s.checkNotTheTTP(top); err != nil {
		return err
	}
	if len(p) > 1 {
		if err := checkIssuer(p); err != nil {
			return err
		}
	}
	if top.anchor || selfSigned(top.Certificate) {
		return nil
	}
	if why := s.trust.skipped[nameKey(top.RawIssuer)]; why != nil && len(top.parents()) == 0 {
		return fmt.Errorf("%w: the CA of %q was skipped: %w", ErrUnsupported, top.Subject, why)
	}
	return checkScheme(top.Certificate)
}

// checkIssuer fails with ErrConstraint unless the top of a path may have those below it.
func checkIssuer(p path) error {
	top := p.top()
	if !canBeCA(top.Certificate) || !allowsUsage(top.Certificate, x509.KeyUsageCertSign) {
		return fmt.Errorf("%w: %q may not sign certificates", ErrConstraint, top.Subject)
	}
	casBelow := 0
	for _, ca := range p[1 : len(p)-1] {
		if !selfIssued(ca.Certificate) {
			casBelow++
		}
	}
	limitsDepth := top.BasicConstraintsValid && top.MaxPathLen >= 0
	if limitsDepth && casBelow > top.MaxPathLen {
		return fmt.Errorf("%w: %q allows only %d CAs below it", ErrConstraint, top.Subject, top.MaxPathLen)
	}
	return nil
}

// verifyWithStandardLibrary leaves the last word on a chain's signatures and policies to crypto/x509.
func (s *search) verifyWithStandardLibrary(p path) error {
	options := x509.VerifyOptions{
		Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: s.now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	options.Roots.AddCert(p.top().withoutConstraints())
	for i := 1; i < len(p)-1; i++ {
		options.Intermediates.AddCert(p[i].withoutConstraints())
	}
	if _, err := p[0].withoutConstraints().Verify(options); err != nil {
		return fmt.Errorf("%w: %w", ErrConstraint, err)
	}
	return nil
}

// withoutConstraints hides the limits on names and on depth, where crypto/x509 departs from
// RFC 5280. checkNames and checkIssuer have applied them.
func (n *node) withoutConstraints() *x509.Certificate {
	cert := *n.Certificate
	cert.Extensions = nil
	cert.UnhandledCriticalExtensions = nil
	cert.MaxPathLen = -1
	return &cert
}

// validate looks for a chain for a device, in which the CRLs cover every certificate.
func (s *search) validate(cert *node, c claim) (Verdict, error) {
	var until time.Time
	covered := func(p path) error {
		until = p.expiry()
		for i, issuer := range p[1:] {
			end, err := s.coverage(p[i], issuer)
			if err != nil {
				return err
			}
			until = earliest(until, end)
		}
		return nil
	}
	chain, err := s.findChain(cert, c, covered)
	return Verdict{Chain: chain.certs(), Until: until}, err
}

func (p path) expiry() time.Time {
	end := never
	for _, n := range p {
		end = earliest(end, n.NotAfter)
	}
	return end
}

// coverage returns until when the issuer's CRLs can show that a certificate is not revoked. A CRL
// under another of the issuer's keys shows that only while that key has a valid chain itself.
func (s *search) coverage(cert, issuer *node) (time.Time, error) {
	var usable crlSet
	var signerFault error
	signersEnd := never
	for _, key := range s.trust.crlSigners[issuer.holder] {
		if key != issuer.holder {
			end, err := s.checkCRLSigner(key)
			if err != nil {
				signerFault = err
				continue
			}
			signersEnd = earliest(signersEnd, end)
		}
		usable = append(usable, s.trust.crls[key]...)
	}
	if usable == nil && signerFault != nil {
		//nolint:errorlint // that fault is the signer's, and must not pass for the certificate's
		return time.Time{}, fmt.Errorf("%w %q: those of %q are signed with another of its keys, which fails: %v", ErrNoCRL, cert.Subject, cert.Issuer, signerFault)
	}
	until, err := usable.coverage(cert.Certificate, s.now)
	return earliest(until, signersEnd), err
}

// checkCRLSigner returns until when a CA's key has a valid chain.
func (s *search) checkCRLSigner(key holder) (until time.Time, err error) {
	maySignCRLs := func(p path) error {
		if !allowsUsage(p[0].Certificate, x509.KeyUsageCRLSign) {
			return fmt.Errorf("%w: %q may not sign CRLs", ErrUsage, p[0].Subject)
		}
		return nil
	}
	for _, signer := range s.trust.holders[key] {
		var chain path
		chain, err = s.findChain(signer, claim{}, maySignCRLs)
		if err == nil {
			return chain.expiry(), nil
		}
	}
	return time.Time{}, err
}
