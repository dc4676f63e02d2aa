package pki

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"net"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"
)

var anyUse = asn1.ObjectIdentifier{2, 5, 29, 37, 0}

// certify makes a device's certificate, valid around now, after the changes to its template.
func certify(by *Identity, name string, changes ...func(*x509.Certificate)) *Identity {
	return recertify(by, must(NewRoot(NewRequest(name, time.Now(), 1))), changes...)
}

// recertify is certify for the name and key of one that exists.
func recertify(by, holder *Identity, changes ...func(*x509.Certificate)) *Identity {
	template := &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(shortRandom()), Subject: holder.Cert.Subject, KeyUsage: x509.KeyUsageDigitalSignature,
		NotBefore: time.Now().AddDate(0, 0, -9), NotAfter: time.Now().AddDate(0, 0, 9),
	}
	for _, change := range changes {
		change(template)
	}
	if by == nil {
		by = &Identity{template, holder.Key}
	}
	der := must(x509.CreateCertificate(rand.Reader, template, by.Cert, holder.Key.Public(), by.Key))
	return &Identity{Cert: must(x509.ParseCertificate(der)), Key: holder.Key}
}

func asCA(c *x509.Certificate) {
	c.IsCA, c.BasicConstraintsValid, c.KeyUsage = true, true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign
}

func expired(c *x509.Certificate) { c.NotAfter = time.Now().AddDate(0, 0, -1) }

func hosts(names ...string) func(*x509.Certificate) {
	return func(c *x509.Certificate) { c.DNSNames = names }
}

func purposes(usages ...x509.ExtKeyUsage) func(*x509.Certificate) {
	return func(c *x509.Certificate) { c.ExtKeyUsage = usages }
}

func issueTTP(ca *Identity) *Identity {
	request := NewRequest("ttp", time.Now(), 1)
	request.TTP = true
	return must(ca.Issue(request))
}

// issueOldTTP issues as earlier releases did.
func issueOldTTP(ca *Identity) *Identity {
	template := &x509.Certificate{KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}}
	return must(sign(ca, NewRequest("ttp", time.Now(), 1), template))
}

func with(ext pkix.Extension) func(*x509.Certificate) {
	return func(c *x509.Certificate) { c.ExtraExtensions = append(c.ExtraExtensions, ext) }
}

func critical[T any](value T, id ...int) pkix.Extension {
	return pkix.Extension{Id: id, Critical: true, Value: encode(value).FullBytes}
}

func deltaOf(base int) pkix.Extension { return critical(base, 2, 5, 29, 27) }
func scoped(s scope) pkix.Extension   { return critical(s, 2, 5, 29, 28) }

func at(uri string) pointName {
	return pointName{Full: []asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: 6, Bytes: []byte(uri)}}}
}

type crlOptions struct {
	number, reason, age int // age is in days, and a CRL lasts two
	ext, entryExt       []pkix.Extension
}

func revoking(by *Identity, o crlOptions, revoked ...*Identity) []byte {
	from := time.Now().AddDate(0, 0, -o.age).Add(-time.Hour)
	list := &x509.RevocationList{Number: big.NewInt(int64(o.number)), ThisUpdate: from, NextUpdate: from.AddDate(0, 0, 2), ExtraExtensions: o.ext}
	for _, id := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: id.Cert.SerialNumber, RevocationTime: from, ReasonCode: o.reason, ExtraExtensions: o.entryExt})
	}
	signer := *by.Cert
	signer.KeyUsage |= x509.KeyUsageCRLSign // or Go would not sign
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: must(x509.CreateRevocationList(rand.Reader, list, &signer, by.Key))})
}

func pems(ids ...*Identity) (all []byte) {
	for _, id := range ids {
		all = append(all, id.CertPEM()...)
	}
	return all
}

func marked(id *Identity, m trustMarks) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "TRUSTED CERTIFICATE", Bytes: slices.Concat(id.Cert.Raw, encode(m).FullBytes)})
}

// verifierFor writes the files cas and crls, and reads them.
func verifierFor(t *testing.T, cas, crls []byte) (Verifier, error) {
	var crlPaths []string
	if crls != nil {
		crlPaths = []string{write(t, "crls", crls)}
	}
	w, err := Watch([]string{write(t, "cas", cas)}, crlPaths, nil, func(*Trust, error) {})
	return Verifier{Watcher: w}, err
}

// Each case goes to Verify and to "openssl verify". Where they differ, the case says why.
func TestVerifyAgainstOpenSSL(t *testing.T) {
	t.Chdir(t.TempDir())
	ext := func(e ...pkix.Extension) []pkix.Extension { return e }
	crl := func(by *Identity, e ...pkix.Extension) []byte { return revoking(by, crlOptions{number: 1, ext: e}) }
	lists := func(by *Identity, revoked ...*Identity) []byte {
		return revoking(by, crlOptions{number: 1}, revoked...)
	}
	join := slices.Concat[[]byte]
	// OpenSSL looks for a delta only if told that there is one.
	hasDeltas := pkix.Extension{Id: []int{2, 5, 29, 46}, Value: encode([]struct {
		Name pointName `asn1:"tag:0"`
	}{{at("http://ca/delta")}}).FullBytes}
	unknown := critical(1, 1, 3, 6, 1, 4, 1, 32473, 1)

	root, other := certify(nil, "root", asCA), certify(nil, "other", asCA)
	twin, renamed := certify(nil, "root", asCA), recertify(nil, root, asCA, func(c *x509.Certificate) { c.Subject.CommonName = "renamed" })
	mid := certify(root, "mid", asCA)
	dev, deep := certify(root, "dev", with(hasDeltas)), certify(mid, "deep")
	sharded := certify(root, "dev", func(c *x509.Certificate) { c.CRLDistributionPoints = []string{"http://ca/1"} })
	noCRLSign := recertify(nil, root, asCA, func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCertSign })
	delta := func(o crlOptions, base int, revoked ...*Identity) []byte {
		o.number, o.ext = 5, ext(deltaOf(base))
		return revoking(root, o, revoked...)
	}
	site := certify(root, "site", asCA, func(c *x509.Certificate) {
		c.PermittedDNSDomains, c.ExcludedDNSDomains = []string{".a.example"}, []string{"hq.a.example"}
		c.PermittedEmailAddresses, c.PermittedURIDomains = []string{"a.example"}, []string{".a.example"}
		c.PermittedIPRanges = []*net.IPNet{{IP: net.IP{192, 0, 2, 0}, Mask: net.CIDRMask(24, 32)}}
	})
	hostsOnly := certify(root, "hosts only", asCA, func(c *x509.Certificate) { c.PermittedDNSDomains = []string{".a.example"} })
	orgOnly := func(isCritical bool) *Identity {
		type subtree struct {
			Base pkix.RDNSequence `asn1:"explicit,tag:4"`
		}
		e := critical(struct {
			Permitted []subtree `asn1:"tag:0"`
		}{[]subtree{{pkix.Name{Organization: []string{"A"}}.ToRDNSequence()}}}, 2, 5, 29, 30)
		e.Critical = isCritical
		return certify(root, "org", asCA, with(e))
	}
	strictOrg, laxOrg := orgOnly(true), orgOnly(false)
	in := func(org string) func(*x509.Certificate) {
		return func(c *x509.Certificate) { c.Subject.Organization = []string{org} }
	}
	uses := func(ids ...asn1.ObjectIdentifier) []asn1.ObjectIdentifier { return ids }
	clientUse, mailUse := asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 2}, asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 4}

	const (
		byName  = "what we do not implement is refused by name"
		listing = "the CA has signed the entry, whatever the scope or age of the list"
		label   = "a CA that is limited to some hosts may not give the name of any other device"
	)
	for _, tc := range []struct {
		what      string
		cert      *Identity
		cas, crls []byte
		name      string
		want      error
		says      string
		differs   string
	}{
		{what: "plain", cert: dev, cas: pems(root)},
		{what: "an intermediate", cert: deep, cas: pems(mid, root), crls: join(crl(root), crl(mid))},
		{what: "no intermediate", cert: deep, cas: pems(root), want: ErrUnknownCA},
		{what: "another key under the CA's name", cert: dev, cas: pems(twin), want: ErrUnknownCA},
		{what: "no root", cert: deep, cas: pems(mid), differs: "without a root, the topmost CA is the anchor"},
		{what: "expired", cert: certify(root, "dev", expired), cas: pems(root), want: ErrDates},
		{what: "an expired CA", cert: deep, cas: pems(root, recertify(root, mid, asCA, expired)), want: ErrDates, says: "CN=mid"},
		{what: "an expired CA beside its renewal", cert: deep, cas: pems(root, recertify(root, mid, asCA, expired), mid)},
		{what: "too deep", cert: deep, cas: pems(recertify(nil, root, asCA, func(c *x509.Certificate) { c.MaxPathLenZero = true }), mid), want: ErrConstraint},
		{what: "a CA without keyCertSign", cert: dev, cas: pems(recertify(nil, root, asCA, func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCRLSign })), want: ErrConstraint},
		{what: "a critical extension", cert: certify(root, "dev", with(unknown)), cas: pems(root), want: ErrUnsupported, says: "1.3.6.1.4.1.32473.1"},
		{what: "one in a CA", cert: deep, cas: pems(root, recertify(root, mid, asCA, with(unknown))), want: ErrUnsupported, says: "CN=mid"},
		{what: "SHA-1", cert: certify(root, "dev", func(c *x509.Certificate) { c.SignatureAlgorithm = x509.ECDSAWithSHA1 }), cas: pems(root),
			want: ErrUnsupported, says: "SHA-1", differs: "SHA-1 has collisions"},

		{what: "revoked", cert: dev, cas: pems(root), crls: lists(root, dev), want: ErrRevoked},
		{what: "a revoked CA", cert: deep, cas: pems(root, mid), crls: join(lists(root, mid), crl(mid)), want: ErrRevoked},
		{what: "listed by another CA", cert: dev, cas: pems(root, other), crls: join(crl(root), lists(other, dev))},
		{what: "listed under another name with the CA's key", cert: dev, cas: pems(root, renamed), crls: join(crl(root), lists(renamed, dev))},
		{what: "listed by another key with the CA's name", cert: dev, cas: pems(twin, root), crls: join(crl(root), lists(twin, dev))},
		{what: "a CRL of no known CA", cert: dev, cas: pems(root), crls: crl(twin), want: ErrFile, says: "not signed by any of the given CAs"},
		{what: "a CA without cRLSign", cert: dev, cas: pems(noCRLSign), crls: crl(noCRLSign), want: ErrFile, says: "cRLSign"},
		{what: "an expired CRL", cert: dev, cas: pems(root), crls: revoking(root, crlOptions{age: 3}), want: ErrStaleCRL},
		{what: "an expired CRL beside a new one", cert: dev, cas: pems(root), crls: join(revoking(root, crlOptions{age: 3}), crl(root))},
		{what: "listed only in an older CRL", cert: dev, cas: pems(root), crls: join(revoking(root, crlOptions{age: 1}, dev), crl(root)), want: ErrRevoked, differs: listing},
		{what: "a CRL from tomorrow", cert: dev, cas: pems(root), crls: revoking(root, crlOptions{age: -1}), differs: "a list that is newer than this clock misses nothing"},
		{what: "a CA with no CRL", cert: deep, cas: pems(root, mid), crls: crl(mid), differs: "--crl applies to the CAs that it has lists of"},
		{what: "a CRL's critical extension", cert: dev, cas: pems(root), crls: crl(root, unknown), want: ErrFile, says: "critical extension 1.3.6.1.4.1.32473.1"},
		{what: "an entry's", cert: dev, cas: pems(root), crls: revoking(root, crlOptions{entryExt: ext(unknown)}, mid), want: ErrFile, says: "critical extension"},

		{what: "a delta alone", cert: dev, cas: pems(root), crls: delta(crlOptions{}, 1), want: ErrNoCRL, says: "delta"},
		{what: "a delta and its base", cert: dev, cas: pems(root), crls: join(crl(root), delta(crlOptions{}, 1))},
		{what: "revoked by a delta", cert: dev, cas: pems(root), crls: join(crl(root), delta(crlOptions{}, 1, dev)), want: ErrRevoked},
		{what: "revoked by the base", cert: dev, cas: pems(root), crls: join(lists(root, dev), delta(crlOptions{}, 1)), want: ErrRevoked},
		{what: "an expired base", cert: dev, cas: pems(root), crls: join(revoking(root, crlOptions{number: 1, age: 3}), delta(crlOptions{}, 1)),
			want: ErrStaleCRL, differs: "a delta does not renew its base"},
		{what: "an expired delta", cert: dev, cas: pems(root), crls: join(crl(root), delta(crlOptions{age: 3}, 1)),
			want: ErrStaleCRL, differs: "revocations since then would go unseen"},
		{what: "an expired delta before the base", cert: dev, cas: pems(root), crls: join(revoking(root, crlOptions{number: 6}), delta(crlOptions{age: 3}, 1))},
		{what: "a gap before the delta", cert: dev, cas: pems(root), crls: join(crl(root), delta(crlOptions{}, 3)),
			want: ErrNoCRL, differs: "the delta proves that the base is out of date"},
		{what: "a hold that a delta lifts", cert: dev, cas: pems(root), crls: join(revoking(root, crlOptions{number: 1, reason: reasonHold}, dev), delta(crlOptions{reason: reasonRelease}, 1, dev))},
		{what: "a hold after the delta", cert: dev, cas: pems(root),
			crls: join(revoking(root, crlOptions{number: 6, reason: reasonHold}, dev), delta(crlOptions{reason: reasonRelease}, 1, dev)), want: ErrRevoked},
		{what: "a revocation that a delta lifts", cert: dev, cas: pems(root), crls: join(lists(root, dev), delta(crlOptions{reason: reasonRelease}, 1, dev)),
			want: ErrRevoked, differs: "only a hold can be lifted"},

		{what: "a list of CAs for a device", cert: dev, cas: pems(root), crls: crl(root, scoped(scope{OnlyCAs: true})), want: ErrNoCRL, says: "only CAs"},
		{what: "a list of devices for a CA", cert: deep, cas: pems(root, mid), crls: join(crl(root, scoped(scope{OnlyDevices: true})), crl(mid)), want: ErrNoCRL},
		{what: "each list for its kind", cert: deep, cas: pems(root, mid), crls: join(crl(root, scoped(scope{OnlyCAs: true})), crl(mid, scoped(scope{OnlyDevices: true})))},
		{what: "a fresh list of CAs beside an expired full one", cert: dev, cas: pems(root),
			crls: join(crl(root, scoped(scope{OnlyCAs: true})), revoking(root, crlOptions{age: 3})), want: ErrStaleCRL},
		{what: "its part of a split list", cert: sharded, cas: pems(root), crls: crl(root, scoped(scope{Point: at("http://ca/1")}))},
		{what: "another part", cert: sharded, cas: pems(root), crls: crl(root, scoped(scope{Point: at("http://ca/2")})), want: ErrNoCRL},
		{what: "a part, and it names none", cert: dev, cas: pems(root), crls: crl(root, scoped(scope{Point: at("http://ca/1")})), want: ErrNoCRL},
		{what: "listed out of scope", cert: dev, cas: pems(root), crls: join(crl(root), revoking(root, crlOptions{ext: ext(scoped(scope{OnlyCAs: true}))}, dev)),
			want: ErrRevoked, differs: listing},
		{what: "some reasons", cert: dev, cas: pems(root), crls: crl(root, scoped(scope{OnlyReasons: asn1.BitString{Bytes: []byte{0x40}, BitLength: 2}})), want: ErrFile, says: "some reasons"},
		{what: "attribute certificates", cert: dev, cas: pems(root), crls: crl(root, scoped(scope{OnlyAttributes: true})), want: ErrFile, says: "attribute"},
		{what: "an indirect CRL", cert: dev, cas: pems(root), crls: crl(root, scoped(scope{Indirect: true})), want: ErrFile, says: "indirect", differs: byName},

		{what: "a rejected root", cert: dev, cas: marked(root, trustMarks{Rejected: uses(anyUse)}), want: ErrRejected},
		{what: "what is under it", cert: deep, cas: join(marked(root, trustMarks{Rejected: uses(anyUse)}), pems(mid)), want: ErrRejected},
		{what: "a plain copy beside it", cert: dev, cas: join(marked(root, trustMarks{Rejected: uses(clientUse)}), pems(root)), want: ErrRejected},
		{what: "a rejected intermediate", cert: deep, cas: join(pems(root), marked(mid, trustMarks{Rejected: uses(anyUse)})), want: ErrRejected},
		{what: "trusted for mail only", cert: dev, cas: marked(root, trustMarks{Trusted: uses(mailUse), Alias: "é"}), want: ErrRejected},
		{what: "rejected for mail only", cert: dev, cas: marked(root, trustMarks{Trusted: uses(clientUse), Rejected: uses(mailUse)})},
		{what: "another root is rejected", cert: dev, cas: join(marked(other, trustMarks{Rejected: uses(anyUse)}), pems(root))},
		{what: "distrusted by p11-kit", cert: dev, cas: join([]byte("[p11-kit-object-v1]\nx-distrusted: true\n"), pems(root)), want: ErrRejected,
			differs: "OpenSSL does not read that format's marks"},

		{what: "a permitted common name", cert: certify(site, "door.a.example"), cas: pems(root, site), name: "DOOR.a.example"},
		{what: "one outside", cert: certify(site, "door.b.example"), cas: pems(root, site), name: "door.b.example", want: ErrConstraint},
		{what: "the same, unasked", cert: certify(site, "door.b.example"), cas: pems(root, site), want: ErrConstraint},
		{what: "an excluded one", cert: certify(site, "door.hq.a.example"), cas: pems(root, site), name: "door.hq.a.example", want: ErrConstraint},
		{what: "an alternative name outside", cert: certify(site, "door", hosts("door.b.example")), cas: pems(root, site), want: ErrConstraint},
		{what: "a bad common name that hides behind a good host", cert: certify(site, "door.b.example", hosts("x.a.example")), cas: pems(root, site),
			name: "door.b.example", want: ErrConstraint},
		{what: "the good host", cert: certify(site, "door.b.example", hosts("x.a.example")), cas: pems(root, site), name: "x.a.example"},
		{what: "a host's name in a URI", cert: certify(hostsOnly, "x", hosts("x.a.example"), func(c *x509.Certificate) { c.URIs = []*url.URL{{Path: "door.b.example"}} }),
			cas: pems(root, hostsOnly), name: "door.b.example", want: ErrConstraint},
		{what: "a mailbox outside", cert: certify(site, "bob@b.example"), cas: pems(root, site), name: "bob@b.example", want: ErrConstraint, differs: label},
		{what: "a mailbox inside", cert: certify(site, "bob@a.example"), cas: pems(root, site), name: "bob@a.example"},
		{what: "an address outside", cert: certify(site, "198.51.100.1"), cas: pems(root, site), name: "198.51.100.1", want: ErrConstraint},
		{what: "a URI outside", cert: certify(site, "spiffe://x.b.example/1"), cas: pems(root, site), want: ErrConstraint, differs: label},
		{what: "a mere label", cert: certify(site, "alice"), cas: pems(root, site)},
		{what: "a mere label, asked for", cert: certify(site, "alice"), cas: pems(root, site), name: "alice", want: ErrConstraint, differs: label},
		{what: "a permitted subject", cert: certify(strictOrg, "dev", in("a")), cas: pems(root, strictOrg)},
		{what: "a subject outside", cert: certify(strictOrg, "dev", in("B")), cas: pems(root, strictOrg), want: ErrConstraint},
		{what: "the same, not critical", cert: certify(laxOrg, "dev", in("B")), cas: pems(root, laxOrg), want: ErrConstraint},
	} {
		verifier, err := verifierFor(t, tc.cas, tc.crls)
		verifier.Name = tc.name
		if err == nil {
			_, err = verifier.Verify(t.Context(), tc.cert.Cert, AsPeer, time.Now())
		}
		if !errors.Is(err, tc.want) || !strings.Contains(fmt.Sprint(err), tc.says) {
			t.Errorf("%s: got %v, want %v %s", tc.what, err, tc.want, tc.says)
		}
		command := "verify -no-CApath -no-CAstore -purpose sslclient -CAfile cas"
		if tc.crls != nil {
			command += " -CRLfile crls -extended_crl -use_deltas -crl_check"
			if tc.cert == deep { // otherwise this would ask for a CRL that covers the root itself
				command += "_all"
			}
		}
		if tc.name != "" {
			command += " -verify_hostname " + tc.name
		}
		out := openssl(t, command+" "+write(t, "cert", tc.cert.CertPEM()))
		agrees := strings.Contains(out, "cert: OK") == (err == nil)
		shouldAgree := tc.differs == ""
		if agrees != shouldAgree {
			t.Errorf("%s: we say %v, the expected difference is %q, and OpenSSL says: %s", tc.what, err, tc.differs, out)
		}
	}
}

// With a TTP an end builds no chain, and still acts on all that it knows.
func TestVerifyUsesOwnFilesWhenTheTTPValidates(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	mid := certify(root, "mid", asCA, func(c *x509.Certificate) { c.PermittedDNSDomains = []string{"a.example"} })
	ttp, dev, deep, foreign := certify(root, "ttp"), certify(root, "dev"), certify(mid, "deep"), certify(certify(nil, "other", asCA), "foreign")
	oldRoot, old := recertify(nil, root, asCA, expired), certify(root, "old", expired)
	weak := certify(root, "weak", func(c *x509.Certificate) { c.SignatureAlgorithm = x509.ECDSAWithSHA1 })
	lists := func(age int, revoked ...*Identity) []byte { return revoking(root, crlOptions{age: age}, revoked...) }
	for what, tc := range map[string]struct {
		peer, ttp *Identity
		cas, crls []byte
		name      string
		want      error
	}{
		"a CA that it does not know":    {foreign, ttp, pems(root), lists(0), "", nil},
		"its own files are out of date": {dev, ttp, pems(oldRoot), lists(3), "dev", nil},
		"revoked, by an expired CA":     {dev, ttp, pems(oldRoot), lists(0, dev), "", ErrRevoked},
		"revoked, in an expired list":   {dev, ttp, pems(root), lists(3, dev), "", ErrRevoked},
		"revoked and expired":           {old, ttp, pems(root), lists(0, old), "", ErrRevoked},
		"revoked, and signed weakly":    {weak, ttp, pems(root), lists(0, weak), "", ErrRevoked},
		"its CA is revoked":             {deep, ttp, pems(oldRoot, mid), lists(0, mid), "", ErrRevoked},
		"its CA is rejected":            {dev, foreign, marked(root, trustMarks{Rejected: []asn1.ObjectIdentifier{anyUse}}), nil, "", ErrRejected},
		"the wrong name":                {dev, ttp, pems(root), nil, "deep", ErrName},
		"a name out of bounds":          {deep, ttp, pems(root, mid), nil, "deep", ErrConstraint},
		"the TTP is revoked":            {foreign, ttp, pems(oldRoot), lists(0, ttp), "", ErrRevoked},
		"the TTP's CA is revoked":       {foreign, deep, pems(root, mid), lists(0, mid), "", ErrRevoked},
		"the TTP has expired":           {dev, old, pems(root), nil, "", ErrDates},
	} {
		verifier := must(verifierFor(t, tc.cas, tc.crls))
		verifier.TTP, verifier.Name = tc.ttp.Cert, tc.name
		_, err := verifier.Verify(t.Context(), tc.peer.Cert, ValidatedByTTP, time.Now())
		ttpAtFault := strings.HasPrefix(what, "the TTP")
		if !errors.Is(err, tc.want) || errors.Is(err, ErrTTPCert) != ttpAtFault {
			t.Errorf("%s: %v", what, err)
		}
	}
}

func TestWatcherDropsARootThatBecomesRejected(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	verifier := must(verifierFor(t, pems(root), nil))
	write(t, "cas", marked(root, trustMarks{Rejected: []asn1.ObjectIdentifier{anyUse}}))
	verifier.Reload()
	if _, err := verifier.Verify(t.Context(), certify(root, "dev").Cert, AsPeer, time.Now()); !errors.Is(err, ErrRejected) || len(verifier.Current().Warnings) != 1 {
		t.Errorf("%v, with the warnings %q", err, verifier.Current().Warnings)
	}
}
