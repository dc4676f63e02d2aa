package pki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

var graphCount = flag.Int("graphs", 25, "how many random graphs of CAs to try")

// A graph is CAs that have certified each other at random, with their CRLs and some devices.
type graph struct {
	random       *rand.Rand
	keys         []*Identity // two of them may have one name
	cas, devices []*Identity
	crls         []byte
	revoked      map[*Identity]bool // by the key that issued it
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func (g *graph) oneIn(n int) bool { return g.random.IntN(n) == 0 }

// sometimes returns a few of the changes, or more often none.
func (g *graph) sometimes(changes ...func(*x509.Certificate)) (chosen []func(*x509.Certificate)) {
	for _, change := range changes {
		if g.oneIn(10) {
			chosen = append(chosen, change)
		}
	}
	return chosen
}

func (g *graph) randomPurposes() func(*x509.Certificate) {
	return purposes(pick(g.random, x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageCodeSigning, x509.ExtKeyUsageAny))
}

func (g *graph) randomConstraint() func(*x509.Certificate) {
	base := pick(g.random, host("a.example"), host(".a.example"), mailbox("a.example"), mailbox(".a.example"), uri("a.example"), uri(".a.example"),
		address(192, 0, 2, 0, 255, 255, 255, 0), directory(pkix.Name{Organization: []string{"A"}}), registeredID)
	return pick(g.random, permitting(base), excluding(base))
}

func (g *graph) randomName() func(*x509.Certificate) {
	domain := pick(g.random, "a.example", "x.a.example", "b.example")
	return alsoNamed(pick(g.random, host(domain), mailbox("u@"+domain), uri("https://"+domain+"/"), address(192, 0, pick[byte](g.random, 2, 3), 1),
		directory(pkix.Name{Organization: []string{pick(g.random, "a", "B")}}), registeredID))
}

func newGraph(seed uint64) *graph {
	g := &graph{random: rand.New(rand.NewPCG(seed, 0)), revoked: map[*Identity]bool{}}
	for range 2 + g.random.IntN(4) {
		g.keys = append(g.keys, certify(nil, pick(g.random, "east", "west", "north", "south"), asCA))
	}
	issuerOf := map[*Identity]*Identity{}
	addCA := func(by, key *Identity) {
		changes := g.sometimes(expired, g.randomPurposes(), g.randomName(), func(c *x509.Certificate) { c.MaxPathLenZero = true })
		if g.oneIn(2) {
			changes = append(changes, g.randomConstraint())
		}
		keyID := func(c *x509.Certificate) { c.AuthorityKeyId = by.Cert.SubjectKeyId }
		ca := recertify(by, key, append(changes, asCA, keyID)...)
		g.cas = append(g.cas, ca)
		if by != key {
			issuerOf[ca] = by
		}
	}
	addCA(g.keys[0], g.keys[0])
	for i, key := range g.keys[1:] {
		addCA(g.keys[g.random.IntN(i+1)], key)
	}
	for range g.random.IntN(6) {
		addCA(pick(g.random, g.keys...), pick(g.random, g.keys...))
	}
	for range 6 {
		by := pick(g.random, g.keys...)
		changes := g.sometimes(expired, g.randomPurposes())
		changes = append(changes, g.randomName(), func(c *x509.Certificate) { c.Subject.Organization = []string{pick(g.random, "A", "A", "B")} })
		device := certify(by, pick(g.random, "door", "door", "door.a.example", "door.b.example"), changes...)
		g.devices = append(g.devices, device)
		issuerOf[device] = by
	}
	if g.oneIn(3) {
		return g
	}
	for _, key := range g.keys {
		var listed []*Identity
		for _, id := range slices.Concat(g.cas, g.devices) {
			by := issuerOf[id]
			if by != nil && by.Cert.Subject.CommonName == key.Cert.Subject.CommonName && g.oneIn(8) {
				listed = append(listed, id)
				g.revoked[id] = g.revoked[id] || by == key
			}
		}
		g.crls = append(g.crls, revoking(key, crlOptions{age: pick(g.random, 0, 0, 0, 0, 0, 0, 0, 3)}, listed...)...)
	}
	return g
}

var opensslError = regexp.MustCompile(`error (\d+) at (\d+) depth`)

// opensslRefusal returns what "openssl verify" says against a chain, or nothing if it admits the
// chain or differs for a listed reason. It gets that chain alone, since it tries only one.
func opensslRefusal(t *testing.T, chain []*x509.Certificate, hasCRLs bool) string {
	var ids []*Identity
	for _, cert := range chain {
		ids = append(ids, &Identity{Cert: cert})
	}
	write(t, "cert", pems(ids[0]))
	write(t, "chain", pems(ids[1:]...))
	write(t, "anchor", pems(ids[len(ids)-1]))

	// Either end of a session may be the client, so either purpose will do.
	purpose := "sslclient"
	usages := func(usage x509.ExtKeyUsage) bool {
		return slices.ContainsFunc(chain, func(c *x509.Certificate) bool { return slices.Contains(c.ExtKeyUsage, usage) })
	}
	if usages(x509.ExtKeyUsageServerAuth) {
		purpose = "sslserver"
	}
	// Difference: anyExtendedKeyUsage allows every purpose in RFC 5280, and none in OpenSSL.
	if usages(x509.ExtKeyUsageAny) {
		purpose = "any"
	}
	command := "verify -no-CApath -no-CAstore -CAfile anchor -untrusted chain -purpose " + purpose
	if out := openssl(t, command+" cert"); !strings.Contains(out, "cert: OK") {
		return out
	}
	if !hasCRLs {
		return ""
	}
	out := openssl(t, command+" -CRLfile crls -extended_crl -crl_check_all cert")
	fault := opensslError.FindStringSubmatch(out)
	if fault == nil {
		return ""
	}
	// Difference: an anchor is trusted because it was given, and needs no CRL of its own.
	if fault[2] == fmt.Sprint(len(chain)-1) {
		return ""
	}
	return out
}

// hasFreshCRLUnderAnotherKey reports whether one of a chain's CAs has signed a current CRL with another key.
func hasFreshCRLUnderAnotherKey(trust *Trust, chain []*x509.Certificate) bool {
	for _, ca := range chain[1:] {
		for _, key := range trust.crlSigners[holderOf(ca)] {
			if key != holderOf(ca) && trust.crls[key][0].NextUpdate.After(time.Now()) {
				return true
			}
		}
	}
	return false
}

func TestVerifyRandomGraphsAgainstOpenSSL(t *testing.T) {
	t.Chdir(t.TempDir())
	outcomes := map[error]int{}
	expected := []error{nil, ErrDates, ErrRevoked, ErrStaleCRL, ErrUsage, ErrConstraint}
	ttp := certify(nil, "ttp").Cert
	for seed := range uint64(*graphCount) {
		g := newGraph(seed)
		verifier := must(verifierFor(t, pems(g.cas...), g.crls))
		verifier.TTP = ttp
		for i, device := range g.devices {
			verdict, err := verifier.Verify(t.Context(), device.Cert, AsPeer, time.Now())
			_, atTTP := verifier.Verify(t.Context(), device.Cert, ForOthers, time.Now())
			_, besideTTP := verifier.Verify(t.Context(), device.Cert, ValidatedByTTP, time.Now())
			if (err == nil) != (atTTP == nil) {
				t.Errorf("seed %d, device %d: the end says %v, and the TTP %v", seed, i, err, atTTP)
			}
			kind := slices.IndexFunc(expected, func(want error) bool { return errors.Is(err, want) })
			if kind < 0 { // every device has a way to the first root, and a panic would show here too
				t.Fatalf("seed %d, device %d: %v", seed, i, err)
			}
			outcomes[expected[kind]]++
			if err != nil {
				continue
			}
			if besideTTP != nil {
				t.Errorf("seed %d, device %d: admitted alone, and with a TTP: %v", seed, i, besideTTP)
			}
			for id, revoked := range g.revoked {
				if revoked && slices.ContainsFunc(verdict.Chain, id.Cert.Equal) {
					t.Errorf("seed %d, device %d: admitted though %v is revoked", seed, i, id.Cert.Subject)
				}
			}
			refusal := opensslRefusal(t, verdict.Chain, g.crls != nil)
			// Differences, where a CA has two keys. A current CRL under one stands in for an expired CRL
			// under the other, as RFC 5280 allows. And OpenSSL gives up if the chain of a CRL's signer
			// has such a CRL in turn.
			aboutSigner := strings.Contains(refusal, "CRL has expired") || strings.Contains(refusal, "[CRL path] error 54")
			if aboutSigner && hasFreshCRLUnderAnotherKey(verifier.Current(), verdict.Chain) {
				continue
			}
			if refusal != "" {
				t.Errorf("seed %d, device %d: admitted, and OpenSSL says: %s", seed, i, refusal)
			}
		}
	}
	t.Log(outcomes)
	if len(outcomes) != len(expected) {
		t.Errorf("not every outcome was drawn: %v", outcomes)
	}
}
