package pki

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"software.sslmate.com/src/go-pkcs12"
)

// mesh makes CAs of which each has certified every other, and leaves out their roots.
func mesh(n int) (keys, cas []*Identity) {
	for i := range n {
		keys = append(keys, certify(nil, fmt.Sprint("ca ", i), asCA))
	}
	for _, by := range keys {
		for _, key := range keys {
			if by != key {
				cas = append(cas, recertify(by, key, asCA))
			}
		}
	}
	return keys, cas
}

func TestSearchAmongCAsThatCertifiedEachOther(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	pair, pairCAs := mesh(2)
	many, manyCAs := mesh(7)
	anchored := recertify(root, pair[0], asCA)
	for what, tc := range map[string]struct {
		by        *Identity
		cas, crls []byte
		basis     Basis
		want      error
	}{
		"a loop":                 {pair[0], pems(pairCAs...), nil, AsPeer, ErrUnknownCA},
		"a loop, at a TTP":       {pair[0], pems(pairCAs...), nil, ForOthers, ErrUnknownCA},
		"a way out of the loop":  {pair[1], pems(append(pairCAs, anchored)...), nil, AsPeer, nil},
		"the way out is revoked": {pair[0], pems(append(pairCAs, anchored)...), revoking(root, crlOptions{}, anchored), ValidatedByTTP, ErrRevoked},
		"too many chains":        {many[0], pems(manyCAs...), nil, AsPeer, ErrUnsupported},
		"a short one among them": {many[0], pems(append(manyCAs, many[6])...), nil, AsPeer, nil},
	} {
		verifier := must(verifierFor(t, slices.Concat(pems(root), tc.cas), tc.crls))
		verifier.TTP = issueTTP(root).Cert
		if _, err := verifier.Verify(t.Context(), certify(tc.by, "device").Cert, tc.basis, time.Now()); !errors.Is(err, tc.want) {
			t.Errorf("%s: %v", what, err)
		}
	}

	s := search{trust: must(verifierFor(t, pems(manyCAs...), nil)).Current()}
	tried := 0
	count := func(path) error {
		tried++
		return nil
	}
	_, _ = s.find(s.trust.nodeOf(certify(many[0], "device").Cert), count, func(path) bool { return tried > 2*maxSteps })
	if tried > maxSteps+1 {
		t.Errorf("%d paths were tried", tried)
	}
}

func TestRevocationFollowsACAToItsNewKey(t *testing.T) {
	t.Chdir(t.TempDir())
	root, old, renewed := certify(nil, "root", asCA), certify(nil, "plant", asCA), certify(nil, "plant", asCA)
	oldByNew, newByOld := recertify(renewed, old, asCA), recertify(old, renewed, asCA)
	oldByRoot, newByRoot := recertify(root, old, asCA), recertify(root, renewed, asCA)
	good, bad := certify(old, "good"), certify(old, "bad")
	certsOnly := func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCertSign }
	fresh, stale := revoking(renewed, crlOptions{}, bad), revoking(renewed, crlOptions{age: 3}, bad)
	for what, tc := range map[string]struct {
		cas, crls []byte
		wantGood  error
	}{
		"the new key certified the old":       {pems(renewed, oldByNew), fresh, nil},
		"the old one is an anchor still":      {pems(old, renewed, oldByNew), fresh, nil},
		"the old key certified the new":       {pems(old, newByOld), fresh, nil},
		"one CA certified both":               {pems(root, oldByRoot, newByRoot), fresh, nil},
		"that CA is not given":                {pems(oldByRoot, newByRoot), fresh, nil},
		"the old key's list is silent":        {pems(renewed, oldByNew), slices.Concat(revoking(old, crlOptions{}), fresh), nil},
		"the list has expired":                {pems(renewed, oldByNew), stale, ErrStaleCRL},
		"the list's key has expired":          {pems(old, recertify(old, renewed, asCA, expired)), fresh, ErrNoCRL},
		"its valid certificate lacks cRLSign": {pems(old, recertify(old, renewed, asCA, expired), recertify(old, renewed, asCA, certsOnly)), fresh, ErrNoCRL},
		"the list's key is revoked":           {pems(root, oldByRoot, newByRoot), slices.Concat(fresh, revoking(root, crlOptions{}, newByRoot)), ErrNoCRL},
	} {
		verifier := must(verifierFor(t, tc.cas, tc.crls))
		verifier.TTP = issueTTP(root).Cert
		if _, err := verifier.Verify(t.Context(), good.Cert, AsPeer, time.Now()); !errors.Is(err, tc.wantGood) {
			t.Errorf("%s: the good device: %v", what, err)
		}
		for _, basis := range []Basis{AsPeer, ForOthers, ValidatedByTTP, AsTTP} {
			if _, err := verifier.Verify(t.Context(), bad.Cert, basis, time.Now()); !errors.Is(err, ErrRevoked) {
				t.Errorf("%s: the revoked one, on basis %d: %v", what, basis, err)
			}
		}
	}

	unconnected := must(verifierFor(t, pems(old, renewed), fresh))
	if _, err := unconnected.Verify(t.Context(), bad.Cert, AsPeer, time.Now()); err != nil {
		t.Errorf("another CA of the same name: %v", err)
	}
}

func TestSearchKeepsToPolicyConstraints(t *testing.T) {
	root := certify(nil, "root", asCA)
	ca := certify(root, "ca", asCA, with(critical(struct {
		RequireExplicit int `asn1:"tag:0"`
	}{}, 2, 5, 29, 36)))
	trust := FixedCAs([]*x509.Certificate{root.Cert, ca.Cert}).Current()
	if err := verifyPeer(trust, certify(ca, "without a policy").Cert, time.Now()); !errors.Is(err, ErrConstraint) {
		t.Error(err)
	}
}

func TestPurposesOfACALimitItsDevices(t *testing.T) {
	const client, server, code = x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageCodeSigning
	type list = []x509.ExtKeyUsage
	for _, tc := range []struct {
		root, ca, device list
		want             error
	}{
		{nil, list{code}, list{client}, ErrConstraint},
		{nil, list{code}, nil, ErrConstraint},
		{list{code}, nil, nil, ErrConstraint},
		{nil, list{server}, list{client}, ErrConstraint},
		{list{client}, list{server}, nil, ErrConstraint},
		{list{x509.ExtKeyUsageAny}, list{code, server}, list{client, server}, nil},
	} {
		root := certify(nil, "root", asCA, purposes(tc.root...))
		ca := certify(root, "ca", asCA, purposes(tc.ca...))
		verifier := Verifier{Watcher: FixedCAs([]*x509.Certificate{root.Cert, ca.Cert}), TTP: issueTTP(ca).Cert}
		for _, basis := range []Basis{AsPeer, ForOthers, ValidatedByTTP} {
			if _, err := verifier.Verify(t.Context(), certify(ca, "device", purposes(tc.device...)).Cert, basis, time.Now()); !errors.Is(err, tc.want) {
				t.Errorf("%v, on basis %d: %v", tc, basis, err)
			}
		}
	}
}

func TestTTPCertificateIsNeverAPeer(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	pinned, made := certify(root, "pinned"), issueTTP(root)
	alsoClient := certify(root, "ttp", purposes(x509.ExtKeyUsageClientAuth), func(c *x509.Certificate) { c.UnknownExtKeyUsage = made.Cert.UnknownExtKeyUsage })
	verifier := Verifier{Watcher: FixedCAs([]*x509.Certificate{root.Cert}), TTP: pinned.Cert}
	for i, id := range []*Identity{made, issueOldTTP(root), alsoClient, pinned, recertify(root, pinned)} {
		for _, basis := range []Basis{AsPeer, ForOthers, ValidatedByTTP} {
			if _, err := verifier.Verify(t.Context(), id.Cert, basis, time.Now()); !errors.Is(err, ErrUsage) {
				t.Errorf("certificate %d, on basis %d: %v", i, basis, err)
			}
		}
		if _, err := verifier.Verify(t.Context(), id.Cert, AsOwnTTP, time.Now()); err != nil {
			t.Errorf("certificate %d no longer serves a TTP: %v", i, err)
		}
	}
	out := openssl(t, "x509 -noout -ext extendedKeyUsage -in "+write(t, "ttp.pem", made.CertPEM()))
	if !strings.HasSuffix(out, ": \n    "+oidTTPPurpose.String()+"\n") {
		t.Errorf("OpenSSL reads its purposes as: %s", out)
	}
}

func TestVerifyAndWatchTurnAPanicIntoAnError(t *testing.T) {
	verifier := Verifier{Device: func() (Device, error) { panic("slip") }}
	if _, err := verifier.Verify(t.Context(), nil, AsPaired, time.Now()); !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), "slip") {
		t.Errorf("in Verify: %v", err)
	}
	t.Chdir(t.TempDir())
	locked := write(t, "cas", must(pkcs12.Modern.EncodeTrustStore([]*x509.Certificate{certify(nil, "root", asCA).Cert}, "secret")))
	if _, err := Watch([]string{locked}, nil, func(string) (string, error) { panic("slip") }, nil); !errors.Is(err, ErrFile) || !strings.Contains(err.Error(), "slip") {
		t.Errorf("in reading the files: %v", err)
	}
}

func TestSearchLimitsTheLengthOfAChain(t *testing.T) {
	t.Chdir(t.TempDir())
	cas := []*Identity{certify(nil, "root", asCA)}
	for len(cas) < 10 {
		cas = append(cas, certify(cas[len(cas)-1], fmt.Sprint("ca ", len(cas)), asCA))
	}
	verifier := must(verifierFor(t, pems(cas...), nil))
	verdict, err := verifier.Verify(t.Context(), certify(cas[8], "tenth").Cert, AsPeer, time.Now())
	if err != nil || len(verdict.Chain) != 10 {
		t.Errorf("a chain of 10 certificates: %d, %v", len(verdict.Chain), err)
	}
	if _, err := verifier.Verify(t.Context(), certify(cas[9], "eleventh").Cert, AsPeer, time.Now()); !errors.Is(err, ErrUnsupported) {
		t.Errorf("a chain of 11 certificates: %v", err)
	}
}
