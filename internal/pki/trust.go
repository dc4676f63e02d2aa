package pki

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
)

// Trust is a set of CAs and their revocation lists. It never changes.
type Trust struct {
	CAs  []*x509.Certificate
	CRLs []*CRL
	// Warnings say what the files hold that does not count.
	Warnings []error

	// known, nodes and holders have the rejected CAs too.
	known    index
	nodes    map[*x509.Certificate]*node
	holders  map[holder][]*node
	rejected map[holder]bool
	skipped  map[string]error // by nameKey

	crls       map[holder]crlSet
	signers    []holder            // the keys of crls, in the order of the files
	crlSigners map[holder][]holder // those of signers that are the same CA's
}

// A holder is a name and a key. It is the same for all their certificates, however often they were renewed.
type holder struct{ name, key string }

func holderOf(c *x509.Certificate) holder {
	return holder{nameKey(c.RawSubject), string(c.RawSubjectPublicKeyInfo)}
}

func selfIssued(c *x509.Certificate) bool { return bytes.Equal(c.RawSubject, c.RawIssuer) }
func selfSigned(c *x509.Certificate) bool { return issued(c, c) }

// issued goes by names and key IDs where the signature is of a kind that cannot be checked. So it
// sorts certificates and finds reasons to refuse them, and is never the reason to accept one.
func issued(parent, child *x509.Certificate) bool {
	if !bytes.Equal(parent.RawSubject, child.RawIssuer) {
		return false
	}
	err := parent.CheckSignature(child.SignatureAlgorithm, child.RawTBSCertificate, child.Signature)
	_, weak := errors.AsType[x509.InsecureAlgorithmError](err)
	if weak || errors.Is(err, x509.ErrUnsupportedAlgorithm) {
		noKeyID := child.AuthorityKeyId == nil || parent.SubjectKeyId == nil
		return noKeyID || bytes.Equal(child.AuthorityKeyId, parent.SubjectKeyId)
	}
	return err == nil
}

// index finds certificates by subject and key ID, so that many cost no more each than few.
type index map[indexKey][]*x509.Certificate

// An indexKey without a key ID finds all the certificates of that name.
type indexKey struct{ name, keyID string }

func newIndex(certs []*x509.Certificate) index {
	x := index{}
	for _, c := range certs {
		name := nameKey(c.RawSubject)
		for _, keyID := range slices.Compact([]string{"", string(c.SubjectKeyId)}) {
			key := indexKey{name, keyID}
			x[key] = append(x[key], c)
		}
	}
	return x
}

// find returns those of a name that fit. The key ID is only a hint, as not all CAs keep to it.
func (x index) find(name string, keyID []byte, fit func(*x509.Certificate) bool) (found []*x509.Certificate) {
	for _, hint := range slices.Compact([]string{string(keyID), ""}) {
		for _, c := range x[indexKey{name, hint}] {
			if fit(c) {
				found = append(found, c)
			}
		}
		if found != nil {
			break
		}
	}
	return found
}

func (x index) issuers(child *x509.Certificate) []*x509.Certificate {
	if selfSigned(child) {
		return nil
	}
	return x.find(nameKey(child.RawIssuer), child.AuthorityKeyId, func(parent *x509.Certificate) bool { return issued(parent, child) })
}

func (t *Trust) newNode(cert *x509.Certificate) *node {
	n := &node{Certificate: cert, holder: holderOf(cert), names: generalNames(cert), constraints: parseConstraints(cert)}
	n.parents = sync.OnceValue(func() (parents []*node) {
		seen := map[holder]bool{}
		for _, issuer := range t.known.issuers(cert) {
			key := t.nodes[issuer].holder
			if seen[key] {
				continue
			}
			seen[key] = true
			// The key's other certificates count too, even those with another key ID.
			for _, parent := range t.holders[key] {
				if bytes.Equal(parent.RawSubject, cert.RawIssuer) {
					parents = append(parents, parent)
				}
			}
		}
		return parents
	})
	return n
}

// nodeOf returns the node of a certificate, which may be one of the CAs.
func (t *Trust) nodeOf(cert *x509.Certificate) *node {
	for _, n := range t.holders[holderOf(cert)] {
		if n.Equal(cert) {
			return n
		}
	}
	return t.newNode(cert)
}

// newTrust makes the self-signed CAs the anchors; if there are none, those that no other one issued.
// A CA that is rejected or unusable keeps its place, or those under it would rise to be anchors.
func newTrust(b *Bundle) *Trust {
	t := &Trust{
		known: newIndex(b.Certs), nodes: map[*x509.Certificate]*node{}, holders: map[holder][]*node{},
		rejected: map[holder]bool{}, skipped: map[string]error{}, crls: map[holder]crlSet{}, crlSigners: map[holder][]holder{},
	}
	hasRoot := slices.ContainsFunc(b.Certs, selfSigned)
	for _, u := range b.Unusable {
		t.skipped[u.subject] = u.Err
		if u.subject == u.issuer {
			hasRoot = true
		}
	}
	for _, ca := range b.Rejected {
		t.rejected[holderOf(ca)] = true
	}
	for _, ca := range b.Certs {
		n := t.nodeOf(ca)
		t.nodes[ca] = n
		if !slices.Contains(t.holders[n.holder], n) { // the files may hold it twice
			t.holders[n.holder] = append(t.holders[n.holder], n)
		}
		if t.rejected[n.holder] {
			continue
		}
		t.CAs = append(t.CAs, ca)
		topmost := !hasRoot && !t.knowsIssuerOf(ca)
		n.anchor = topmost || selfSigned(ca)
	}
	return t
}

// knowsIssuerOf reports whether the files hold a certificate's issuer, usable or not.
func (t *Trust) knowsIssuerOf(cert *x509.Certificate) bool {
	return t.known.issuers(cert) != nil || t.skipped[nameKey(cert.RawIssuer)] != nil
}

// LoadTrust reads CAs, and CRLs that those CAs have signed.
func LoadTrust(caPaths, crlPaths []string, ask Passphrase) (*Trust, error) {
	var all Bundle
	var warnings []error
	for _, path := range caPaths {
		b, err := loadCAs(path, ask)
		if err != nil {
			return nil, err
		}
		for _, u := range b.Unusable {
			warnings = append(warnings, fmt.Errorf("%s: skipping %w", path, u.Err))
		}
		// It is no error even if nothing is left, or a listener would go on with its old trust.
		if len(b.Rejected) > 0 {
			warnings = append(warnings, fmt.Errorf("%s marks %d of its certificates as rejected, such as %q, and nothing under them is trusted",
				path, len(b.Rejected), b.Rejected[0].Subject))
		}
		if len(b.CRLs) > 0 && !slices.Contains(crlPaths, path) {
			warnings = append(warnings, fmt.Errorf("%s %w", path, ErrUnusedCRL))
		}
		all.Certs = append(all.Certs, b.Certs...)
		all.Rejected = append(all.Rejected, b.Rejected...)
		all.Unusable = append(all.Unusable, b.Unusable...)
	}
	t := newTrust(&all)
	t.Warnings = warnings
	for _, path := range crlPaths {
		if err := t.addCRLs(path); err != nil {
			return nil, err
		}
	}
	t.findCRLSigners()
	for _, set := range t.crls {
		for _, crl := range set {
			if crl.Delta() && !slices.ContainsFunc(set, crl.completes) {
				t.Warnings = append(t.Warnings, &LoneDeltaError{Issuer: crl.Issuer, Base: crl.base})
			}
		}
	}
	return t, nil
}

// loadCAs leaves in the bundle only the certificates that can be CAs.
func loadCAs(path string, ask Passphrase) (*Bundle, error) {
	b, err := loadCerts(path, ask)
	if err != nil {
		return nil, err
	}
	var cas []*x509.Certificate
	for _, c := range b.Certs {
		if !c.IsCA && !selfSigned(c) {
			continue
		}
		if err := checkCAKey(c); err != nil {
			b.Unusable = append(b.Unusable, unusable(c.RawSubject, c.RawIssuer, err))
			continue
		}
		cas = append(cas, c)
	}
	b.Certs = cas
	if len(b.Certs)+len(b.Rejected) == 0 {
		return nil, b.Lacks("CA certificate")
	}
	return b, nil
}

func (t *Trust) addCRLs(path string) error {
	b, err := Load(path, nil)
	if err != nil {
		return err
	}
	// A damaged block may have been a CRL, whatever its label.
	b.Unusable = slices.DeleteFunc(b.Unusable, func(u Unusable) bool { return u.subject != "" })
	if len(b.CRLs) == 0 || len(b.Unusable) > 0 {
		return b.Lacks("CRL")
	}
	for _, crl := range b.CRLs {
		name := foldName(crl.list.TBSCertList.Issuer)
		why := ErrNoCRLSigner
		signers := t.known.find(name, crl.keyID, func(ca *x509.Certificate) bool {
			err := crl.checkSigner(ca)
			if err != nil && !errors.Is(err, ErrNoCRLSigner) {
				why = err
			}
			return err == nil
		})
		caSkipped := t.skipped[name] != nil && t.known[indexKey{name: name}] == nil
		switch {
		case signers == nil && caSkipped:
			t.Warnings = append(t.Warnings, fmt.Errorf("%s: skipping the CRL of %q along with that CA", path, crl.Issuer))
		case signers == nil:
			return fileError(path, "the CRL of %q %w", crl.Issuer, why)
		case crl.Unsupported != nil:
			return fileError(path, "the CRL of %q %w; nfcsec needs the CA's ordinary CRL", crl.Issuer, crl.Unsupported)
		default:
			signer := holderOf(signers[0])
			if t.crls[signer] == nil {
				t.signers = append(t.signers, signer)
			}
			t.CRLs = append(t.CRLs, crl)
			t.crls[signer] = append(t.crls[signer], crl)
		}
	}
	return nil
}
