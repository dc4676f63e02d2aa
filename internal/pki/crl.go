package pki

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
)

// The extensions of RFC 5280 that bear on what a CRL says.
const (
	extAuthorityKey = "2.5.29.35"
	extCRLNumber    = "2.5.29.20"
	extDelta        = "2.5.29.27"
	extScope        = "2.5.29.28"
	extReason       = "2.5.29.21"
	extEntryIssuer  = "2.5.29.29"
	extPoints       = "2.5.29.31"

	reasonHold    = 6
	reasonRelease = 8 // removeFromCRL
)

// CRL is a revocation list of version 1 or 2. It uses the deprecated API because the new one
// refuses version 1, which "openssl ca -gencrl" writes by default.
type CRL struct {
	Issuer     string
	NextUpdate time.Time // zero if it never expires
	Revoked    map[string]time.Time
	// Unsupported is why it cannot be relied on, if it cannot.
	Unsupported error

	number  *big.Int
	base    *big.Int // of a delta: the number of the oldest full CRL that it completes
	scope   scope
	reasons map[string]asn1.Enumerated // of the entries that put on hold, or release
	keyID   []byte
	der     []byte
	list    *pkix.CertificateList
}

// pointName is where a CRL is published, which also tells one part of a split list from another.
type pointName struct {
	Full     []asn1.RawValue `asn1:"optional,tag:0"`
	Relative asn1.RawValue   `asn1:"optional,tag:1"`
}

// scope is an issuing distribution point. The zero scope is every certificate of the CA.
type scope struct {
	Raw            asn1.RawContent
	Point          pointName      `asn1:"optional,tag:0"`
	OnlyDevices    bool           `asn1:"optional,tag:1"`
	OnlyCAs        bool           `asn1:"optional,tag:2"`
	OnlyReasons    asn1.BitString `asn1:"optional,tag:3"`
	Indirect       bool           `asn1:"optional,tag:4"`
	OnlyAttributes bool           `asn1:"optional,tag:5"`
}

func parseCRL(der []byte) (*CRL, error) {
	list, err := x509.ParseDERCRL(der) //nolint:staticcheck // see CRL
	if err != nil {
		return nil, err
	}
	tbs := list.TBSCertList
	c := &CRL{
		Issuer: tbs.Issuer.String(), NextUpdate: tbs.NextUpdate, Revoked: map[string]time.Time{},
		reasons: map[string]asn1.Enumerated{}, der: der, list: list,
	}
	for _, ext := range tbs.Extensions {
		c.noteUnsupported(c.readExtension(ext))
	}
	for _, entry := range tbs.RevokedCertificates {
		c.noteUnsupported(c.readEntry(entry))
	}
	return c, nil
}

// noteUnsupported keeps the first reason why the CRL cannot be relied on.
func (c *CRL) noteUnsupported(reason error) {
	if c.Unsupported == nil {
		c.Unsupported = reason
	}
}

var errIndirect = errors.New("is an indirect CRL, which speaks for other CAs")

func (c *CRL) readExtension(ext pkix.Extension) error {
	var key struct {
		ID []byte `asn1:"optional,tag:0"`
	}
	var read bool
	switch ext.Id.String() {
	case extAuthorityKey:
		read = fits(ext.Value, &key)
		c.keyID = key.ID
	case extCRLNumber:
		read = fits(ext.Value, &c.number)
	case extDelta:
		read = fits(ext.Value, &c.base)
	case extScope:
		read = fits(ext.Value, &c.scope)
	default:
		return checkUnknown(ext)
	}
	switch {
	case !read:
		return fmt.Errorf("has a damaged extension %v", ext.Id)
	case c.scope.Indirect:
		return errIndirect
	case c.scope.OnlyReasons.Bytes != nil:
		return errors.New("covers only some reasons for revocation")
	case c.scope.OnlyAttributes:
		return errors.New("covers only attribute certificates")
	case c.scope.Point.Relative.FullBytes != nil:
		return errors.New("has a distribution point with a relative name")
	}
	return nil
}

func (c *CRL) readEntry(entry pkix.RevokedCertificate) (err error) {
	serial := entry.SerialNumber.Text(16)
	var reason asn1.Enumerated
	for _, ext := range entry.Extensions {
		id := ext.Id.String()
		if id == extReason && fits(ext.Value, &reason) {
			continue
		}
		if id == extEntryIssuer {
			err = errIndirect
		} else if err == nil {
			err = checkUnknown(ext)
		}
	}
	if reason == reasonHold || reason == reasonRelease {
		c.reasons[serial] = reason
	}
	released := reason == reasonRelease && c.Delta()
	if !released {
		c.Revoked[serial] = entry.RevocationTime
	}
	return err
}

func checkUnknown(ext pkix.Extension) error {
	if ext.Critical {
		return fmt.Errorf("has the unknown critical extension %v", ext.Id)
	}
	return nil
}

// Delta reports whether the CRL lists only the changes since a full one.
func (c *CRL) Delta() bool { return c.base != nil }

// Scope says what the CRL is limited to, and is empty for a full list of all the CA's certificates.
func (c *CRL) Scope() (limits []string) {
	if c.Delta() {
		limits = append(limits, fmt.Sprintf("changes since CRL number %v (a delta CRL)", c.base))
	}
	if c.scope.OnlyCAs {
		limits = append(limits, "CAs")
	}
	if c.scope.OnlyDevices {
		limits = append(limits, "certificates that are not CAs")
	}
	if c.scope.Point.Full != nil {
		limits = append(limits, "certificates that name its distribution point")
	}
	return limits
}

// checkSigner fails unless ca may sign CRLs, and signed this one.
func (c *CRL) checkSigner(ca *x509.Certificate) error {
	err := ca.CheckCRLSignature(c.list) //nolint:staticcheck // see CRL
	weak, isWeak := errors.AsType[x509.InsecureAlgorithmError](err)
	if isWeak || errors.Is(err, x509.ErrUnsupportedAlgorithm) {
		return fmt.Errorf(`is signed with %s; have it signed again, as with "openssl ca -gencrl -md sha256"`, schemeName(x509.SignatureAlgorithm(weak), c.der))
	}
	if err != nil {
		return ErrNoCRLSigner
	}
	if !allowsUsage(ca, x509.KeyUsageCRLSign) {
		return errors.New("is signed by a CA whose key usage lacks cRLSign")
	}
	return nil
}

// covers reports whether a certificate of the CRL's CA is within its scope.
func (c *CRL) covers(cert *x509.Certificate) bool {
	if c.scope.OnlyCAs && !cert.IsCA {
		return false
	}
	if c.scope.OnlyDevices && cert.IsCA {
		return false
	}
	if c.scope.Point.Full == nil {
		return true
	}
	for _, named := range distributionPoints(cert) {
		for _, own := range c.scope.Point.Full {
			if own.Tag == named.Tag && bytes.Equal(own.Bytes, named.Bytes) {
				return true
			}
		}
	}
	return false
}

// distributionPoints returns the names under which a certificate's own CA publishes CRLs that cover it for every reason.
func distributionPoints(cert *x509.Certificate) []asn1.RawValue {
	var points []struct {
		Name    pointName      `asn1:"optional,tag:0"`
		Reasons asn1.BitString `asn1:"optional,tag:1"`
		Issuer  asn1.RawValue  `asn1:"optional,tag:2"`
	}
	fits(extension(cert, extPoints), &points)
	// Every certificate has its issuer's name as a point, by section 6.3.3.
	names := []asn1.RawValue{{Tag: directoryName, Bytes: cert.RawIssuer}}
	for _, point := range points {
		if point.Reasons.Bytes == nil && point.Issuer.FullBytes == nil {
			names = append(names, point.Name.Full...)
		}
	}
	return names
}

func extension(cert *x509.Certificate, id string) []byte {
	for _, ext := range cert.Extensions {
		if ext.Id.String() == id {
			return ext.Value
		}
	}
	return nil
}

func (c *CRL) sameScope(other *CRL) bool { return bytes.Equal(c.scope.Raw, other.scope.Raw) }

// updates reports whether c is a delta with the scope of old, and later than it.
func (c *CRL) updates(old *CRL) bool {
	if !c.Delta() || !c.sameScope(old) {
		return false
	}
	unnumbered := c.number == nil || old.number == nil
	return unnumbered || c.number.Cmp(old.number) > 0
}

// completes reports whether the delta c and the CRL full leave no gap between them.
func (c *CRL) completes(full *CRL) bool {
	if full.Delta() || !c.sameScope(full) {
		return false
	}
	return full.number != nil && full.number.Cmp(c.base) >= 0
}

// crlSet is the CRLs of one CA.
type crlSet []*CRL

// check fails with ErrRevoked if any of the CRLs lists the certificate. The CA has signed that
// entry, so it counts whatever the CRL's age or scope; only a later delta can release a hold.
func (s crlSet) check(cert *x509.Certificate) error {
	serial := cert.SerialNumber.Text(16)
	for _, crl := range s {
		when, listed := crl.Revoked[serial]
		if listed && !s.releasesHold(crl, serial) {
			return fmt.Errorf("%w: %q, on %s", ErrRevoked, cert.Subject, Stamp(when))
		}
	}
	return nil
}

// releasesHold reports whether crl only put a certificate on hold, and a later delta has released it.
func (s crlSet) releasesHold(crl *CRL, serial string) bool {
	if crl.reasons[serial] != reasonHold || crl.number == nil {
		return false
	}
	return slices.ContainsFunc(s, func(delta *CRL) bool {
		later := delta.number != nil && delta.updates(crl)
		return later && delta.reasons[serial] == reasonRelease
	})
}

// never stands for the end of a CRL that names none.
var never = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)

// currentUntil returns when a full CRL or its deltas expire, or zero if the deltas need a later one.
func (s crlSet) currentUntil(full *CRL) time.Time {
	var deltas time.Time
	for _, d := range s {
		if !d.updates(full) {
			continue
		}
		if !d.completes(full) {
			return time.Time{}
		}
		deltas = latest(deltas, cmp.Or(d.NextUpdate, never))
	}
	return earliest(cmp.Or(full.NextUpdate, never), cmp.Or(deltas, never))
}

// coverage returns until when the set can show that a certificate is not revoked. A CA with no CRLs
// needs none; one with any needs a full one whose scope holds the certificate.
func (s crlSet) coverage(cert *x509.Certificate, now time.Time) (until time.Time, err error) {
	if len(s) == 0 {
		return never, nil
	}
	for _, crl := range s {
		if !crl.Delta() && crl.covers(cert) {
			until = latest(until, s.currentUntil(crl))
		}
	}
	switch {
	case until.IsZero():
		var limits []string
		for _, crl := range s {
			limits = append(limits, crl.Scope()...)
		}
		return until, fmt.Errorf("%w %q: those of %q hold only %s", ErrNoCRL, cert.Subject, cert.Issuer, strings.Join(slices.Compact(limits), ", or "))
	case now.After(until):
		return until, fmt.Errorf("%w: that of %q ran out on %s, and this clock says %s", ErrStaleCRL, cert.Issuer, Stamp(until), Stamp(now))
	}
	return until, nil
}

func earliest(times ...time.Time) time.Time { return slices.MinFunc(times, time.Time.Compare) }
func latest(times ...time.Time) time.Time   { return slices.MaxFunc(times, time.Time.Compare) }
