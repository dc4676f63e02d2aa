package pki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"
	"time"
)

func general(form int, value []byte) asn1.RawValue {
	return asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: form, IsCompound: form == directoryName || form == otherName, Bytes: value}
}

func host(name string) asn1.RawValue    { return general(hostName, []byte(name)) }
func mailbox(name string) asn1.RawValue { return general(mailboxName, []byte(name)) }
func uri(name string) asn1.RawValue     { return general(uriName, []byte(name)) }
func address(b ...byte) asn1.RawValue   { return general(addressName, b) }

func directory(name pkix.Name) asn1.RawValue {
	return general(directoryName, encode(name.ToRDNSequence()).FullBytes)
}

func typed(value string, id ...int) asn1.RawValue {
	text := must(asn1.MarshalWithParams(value, "explicit,tag:0,utf8"))
	return general(otherName, slices.Concat(encode(asn1.ObjectIdentifier(id)).FullBytes, text))
}

var registeredID = general(8, []byte{42, 3})

func alsoNamed(names ...asn1.RawValue) func(*x509.Certificate) {
	return with(pkix.Extension{Id: []int{2, 5, 29, 17}, Value: encode(names).FullBytes})
}

type testSubtree struct {
	Base    asn1.RawValue
	Maximum int `asn1:"optional,tag:1"`
}

// limited sets a CA's name constraints, in place of any that it had.
func limited(permitted, excluded []testSubtree) func(*x509.Certificate) {
	ext := critical(struct {
		Permitted []testSubtree `asn1:"optional,tag:0"`
		Excluded  []testSubtree `asn1:"optional,tag:1"`
	}{permitted, excluded}, 2, 5, 29, 30)
	return func(c *x509.Certificate) {
		c.ExtraExtensions = slices.DeleteFunc(c.ExtraExtensions, func(e pkix.Extension) bool { return e.Id.Equal(ext.Id) })
		c.ExtraExtensions = append(c.ExtraExtensions, ext)
	}
}

func permitting(base asn1.RawValue) func(*x509.Certificate) {
	return limited([]testSubtree{{Base: base}}, nil)
}

func excluding(base asn1.RawValue) func(*x509.Certificate) {
	return limited(nil, []testSubtree{{Base: base}})
}

// Each name is tried under a CA that permits the base, and under one that excludes it.
func TestConstraintsOnEveryFormOfName(t *testing.T) {
	t.Chdir(t.TempDir())
	type relation struct{ whenPermitted, whenExcluded bool }
	var (
		inside       = relation{true, false}
		outside      = relation{false, true}
		otherForm    = relation{true, true}
		incomparable = relation{false, false}
	)
	attribute := func(value string, id ...int) pkix.Name {
		return pkix.Name{ExtraNames: []pkix.AttributeTypeAndValue{{Type: id, Value: value}}}
	}
	subject := func(name pkix.Name) func(*x509.Certificate) { return func(c *x509.Certificate) { c.Subject = name } }
	org := func(name string) pkix.Name { return pkix.Name{Organization: []string{name}} }
	domain := func(name string) pkix.Name { return attribute(name, 0, 9, 2342, 19200300, 100, 1, 25) }
	mailboxInSubject := func(name string) func(*x509.Certificate) { return subject(attribute(name, 1, 2, 840, 113549, 1, 9, 1)) }
	utf8Mailbox := func(name string) asn1.RawValue { return typed(name, 1, 3, 6, 1, 5, 5, 7, 8, 9) }
	noSubject := subject(pkix.Name{})
	principal := typed("u@a.example", 1, 3, 6, 1, 4, 1, 311, 20, 2, 3)
	network := address(192, 0, 2, 0, 255, 255, 255, 0)
	network6 := address(slices.Concat(net.ParseIP("2001:db8::"), net.IP(net.CIDRMask(32, 128)))...)

	for i, tc := range []struct {
		base asn1.RawValue
		name func(*x509.Certificate)
		want relation
	}{
		{host("a.example"), alsoNamed(host("A.example")), inside},
		{host("a.example"), alsoNamed(host("x.y.a.example")), inside},
		{host("a.example"), alsoNamed(host("xa.example")), outside},
		{host(".a.example"), alsoNamed(host("a.example")), outside},
		{host("a.example"), alsoNamed(host("a.example"), host("b.example")), incomparable},
		{host("a.example"), alsoNamed(host("x..a.example")), incomparable},
		{host("x.a.example"), alsoNamed(host("*.a.example")), incomparable},
		{host("a.example"), alsoNamed(uri("urn:x:y")), otherForm},
		{mailbox("a.example"), alsoNamed(mailbox("u@A.example")), inside},
		{mailbox("a.example"), alsoNamed(mailbox("u@x.a.example")), outside},
		{mailbox(".a.example"), alsoNamed(mailbox("u@x.a.example")), inside},
		{mailbox(".a.example"), alsoNamed(mailbox("u@a.example")), outside},
		{mailbox("u@a.example"), alsoNamed(mailbox("u@A.example")), inside},
		{mailbox("u@a.example"), alsoNamed(mailbox("v@a.example")), outside},
		{mailbox("u@a.example"), alsoNamed(mailbox("U@a.example")), incomparable},
		{mailbox("a.example"), alsoNamed(mailbox("nobody")), incomparable},
		{mailbox("a.example"), mailboxInSubject("u@a.example"), inside},
		{mailbox("a.example"), mailboxInSubject("u@b.example"), outside},
		{mailbox("a.example"), alsoNamed(utf8Mailbox("ü@a.example")), inside},
		{mailbox("a.example"), alsoNamed(utf8Mailbox("ü@b.example")), outside},
		{uri("a.example"), alsoNamed(uri("https://u@A.example:8/p")), inside},
		{uri("a.example"), alsoNamed(uri("https://x.a.example/")), outside},
		{uri(".a.example"), alsoNamed(uri("https://x.a.example/")), inside},
		{uri(".a.example"), alsoNamed(uri("https://a.example/")), outside},
		{uri("a.example"), alsoNamed(uri("urn:x:y")), incomparable},
		{uri("a.example"), alsoNamed(uri("https://192.0.2.1/")), incomparable},
		{network, alsoNamed(address(192, 0, 2, 9)), inside},
		{network, alsoNamed(address(192, 0, 3, 9)), outside},
		{network, alsoNamed(address(net.ParseIP("2001:db8::1")...)), outside},
		{network6, alsoNamed(address(net.ParseIP("2001:db8::1")...)), inside},
		{directory(org("A  b")), alsoNamed(directory(org(" a B"))), inside},
		{directory(org("A")), alsoNamed(directory(org("B"))), outside},
		{directory(org("A")), subject(pkix.Name{Organization: []string{"a"}, CommonName: "x"}), inside},
		{directory(org("Ü")), subject(org("u\u0308")), inside},
		{directory(domain("example")), subject(domain("EXAMPLE")), inside},
		{directory(org("A")), alsoNamed(host("a.example")), otherForm},
		{principal, alsoNamed(principal), incomparable},
		{principal, alsoNamed(typed("x", 1, 2, 3)), otherForm},
		{registeredID, alsoNamed(registeredID), incomparable},
		{registeredID, alsoNamed(host("a.example")), otherForm},
	} {
		root := certify(nil, "root", asCA)
		admits := func(limit func(*x509.Certificate)) bool {
			ca := certify(root, "ca", asCA, limit)
			device := certify(ca, "", noSubject, tc.name)
			err := verifyPeer(FixedCAs([]*x509.Certificate{root.Cert, ca.Cert}).Current(), device.Cert, time.Now())
			if err != nil && !errors.Is(err, ErrConstraint) {
				t.Errorf("case %d: %v", i, err)
			}
			return err == nil
		}
		if got := (relation{admits(permitting(tc.base)), admits(excluding(tc.base))}); got != tc.want {
			t.Errorf("case %d, under %q: got %+v, want %+v", i, tc.base.Bytes, got, tc.want)
		}
	}
}

func TestConstraintsAlongAChain(t *testing.T) {
	root := certify(nil, "root", asCA, permitting(host("a.example")), func(c *x509.Certificate) { c.MaxPathLenZero = true })
	unlimitedDepth := recertify(nil, root, asCA, permitting(host("a.example")))
	bounded := recertify(nil, root, asCA, limited([]testSubtree{{Base: host("a.example"), Maximum: 1}}, nil))
	damaged := recertify(nil, root, asCA, limited([]testSubtree{{Base: asn1.RawValue{FullBytes: []byte("\x82\x01a\x81\x00")}}}, nil))
	newKey, sub := certify(root, "root", asCA, hosts("b.example")), certify(root, "sub", asCA, hosts("b.example"))
	for what, tc := range map[string]struct {
		top, ca *Identity
		want    error
	}{
		"a new key counts neither by name nor for depth": {root, newKey, nil},
		"a CA's own names count":                         {unlimitedDepth, sub, ErrConstraint},
		"another CA counts for depth":                    {root, certify(root, "sub", asCA), ErrConstraint},
		"a subtree that cannot be read":                  {damaged, newKey, ErrConstraint},
		"a subtree with a maximum":                       {bounded, newKey, ErrConstraint},
	} {
		trust := FixedCAs([]*x509.Certificate{tc.top.Cert, tc.ca.Cert}).Current()
		if err := verifyPeer(trust, certify(tc.ca, "door", hosts("x.a.example")).Cert, time.Now()); !errors.Is(err, tc.want) {
			t.Errorf("%s: %v", what, err)
		}
	}
}

// An end and a TTP pass over a common name beside a host name, so an end cannot take it on the TTP's verdict.
func TestConstraintsOnACommonNameBesideAHostName(t *testing.T) {
	root := certify(nil, "root", asCA)
	site := certify(root, "site", asCA, permitting(host("a.example")))
	label, hidden := certify(root, "j.doe", hosts("j.a.example")), certify(site, "door.b.example", hosts("x.a.example"))
	cas := []*x509.Certificate{root.Cert, site.Cert}
	for i, tc := range []struct {
		cert  *Identity
		basis Basis
		cas   []*x509.Certificate
		name  string
		want  error
	}{
		{hidden, ForOthers, cas, "", nil},
		{hidden, ValidatedByTTP, nil, "x.a.example", nil},
		{hidden, ValidatedByTTP, nil, "DOOR.b.example", ErrName},
		{hidden, ValidatedByTTP, cas, "door.b.example", ErrConstraint},
		{label, ValidatedByTTP, cas, "j.doe", nil},
	} {
		verifier := Verifier{Watcher: FixedCAs(tc.cas), TTP: issueTTP(root).Cert, Name: tc.name}
		_, err := verifier.Verify(t.Context(), tc.cert.Cert, tc.basis, time.Now())
		if !errors.Is(err, tc.want) || (errors.Is(err, ErrName) && !strings.Contains(err.Error(), "x.a.example")) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}
