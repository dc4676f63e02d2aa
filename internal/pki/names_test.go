package pki

import (
	"crypto/x509"
	"fmt"
	"slices"
	"testing"
	"time"
)

func TestProvedNamesAreThoseThatMayBeAskedFor(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	site := certify(root, "site", asCA, func(c *x509.Certificate) { c.PermittedDNSDomains = []string{"ok.test"} })
	own := must(verifierFor(t, pems(root, site), nil))
	own.TTP = issueTTP(root).Cert
	own.OCSP = true // no certificate here names a responder, so asking one would fail
	onlyTTP := Verifier{Watcher: FixedCAs(nil), TTP: own.TTP}
	var many []string
	for i := range 2 * maxProvedNames {
		many = append(many, fmt.Sprintf("%d.ok.test", i))
	}
	host := hosts("a.ok.test")
	for what, tc := range map[string]struct {
		peer             *Identity
		withCAs, without []string
	}{
		"no constraints": {certify(root, "alice", host), []string{"alice", "a.ok.test"}, []string{"alice", "a.ok.test"}},
		"a host outside": {certify(site, "door.bad.test", host), []string{"a.ok.test"}, []string{"a.ok.test"}},
		"a host inside":  {certify(site, "door.ok.test", host), []string{"door.ok.test", "a.ok.test"}, []string{"a.ok.test"}},
		"a label":        {certify(site, "alice", host), []string{"a.ok.test"}, []string{"alice", "a.ok.test"}},
		"only a label":   {certify(site, "alice"), nil, []string{"alice"}},
		"too many":       {certify(site, many[0], hosts(many...)), many[:maxProvedNames], many[:maxProvedNames]},
	} {
		for _, viaTTP := range []bool{false, true} {
			if got := own.ProvedNames(t.Context(), tc.peer.Cert, viaTTP, time.Now()); !slices.Equal(got, tc.withCAs) {
				t.Errorf("%s, with the CAs, and a TTP %v: %q", what, viaTTP, got)
			}
		}
		if got := onlyTTP.ProvedNames(t.Context(), tc.peer.Cert, true, time.Now()); !slices.Equal(got, tc.without) {
			t.Errorf("%s, with only a TTP: %q", what, got)
		}
	}
}
