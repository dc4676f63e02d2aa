package credential

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
)

// hiddenKey is a key of which only the methods show, as with one in a token.
type hiddenKey struct{ crypto.Signer }

func newCA(t *testing.T) *pki.Identity {
	t.Helper()
	ca, err := pki.NewRoot(pki.NewRequest("CA", time.Now(), 1))
	if err != nil {
		t.Fatal(err)
	}
	return ca
}

func issue(t *testing.T, ca *pki.Identity, request pki.Request) *pki.Identity {
	t.Helper()
	id, err := ca.Issue(request)
	if err != nil {
		t.Fatal(err)
	}
	return id
}

func named(name string) pki.Request { return pki.NewRequest(name, time.Now(), 1) }

func TestChoiceGivesItsPIDsOrIsRefused(t *testing.T) {
	ca := newCA(t)
	alice := issue(t, ca, named("alice"))
	ttpRequest := named("ttp")
	ttpRequest.TTP = true
	ttpCert := issue(t, ca, ttpRequest).Cert
	psk := make([]byte, 16)
	certificate := func(change func(*Certificate)) *Certificate {
		c := &Certificate{Cert: alice.Cert, Key: hiddenKey{alice.Key}, CAs: pki.FixedCAs([]*x509.Certificate{ca.Cert})}
		change(c)
		return c
	}
	good := certificate(func(*Certificate) {})
	withCertificate := func(change func(*Certificate)) Choice { return Choice{Certificate: certificate(change)} }
	onlyTTP := withCertificate(func(c *Certificate) {
		c.CAs = nil
		c.TTP = &TTP{Cert: ttpCert}
	})
	nobody := &Paired{Dir: t.TempDir()}

	for name, tc := range map[string]struct {
		choice Choice
		role   link.Role
		pids   string
		err    error
	}{
		"zero":                {err: ErrNone},
		"none":                {choice: None(), pids: "[PID 02]"},
		"PSK":                 {choice: Choice{PSK: psk}, pids: "[PID 04]"},
		"short PSK":           {choice: Choice{PSK: psk[1:]}, err: ErrShortPSK},
		"empty PSK":           {choice: Choice{PSK: []byte{}, Certificate: good}, err: ErrShortPSK},
		"both":                {choice: Choice{PSK: psk, Certificate: good}, pids: "[PID 04 PID 03]"},
		"PID 04 alone":        {choice: Choice{PIDs: []pdu.PID{2, 4}}, err: ErrNoPSK},
		"PID 03 alone":        {choice: Choice{PSK: psk, PIDs: []pdu.PID{3}}, err: ErrNoCertificate},
		"no key":              {choice: withCertificate(func(c *Certificate) { c.Key = nil }), err: ErrNoCertificate},
		"another key":         {choice: withCertificate(func(c *Certificate) { c.Key = ca.Key }), err: ErrKeyMismatch},
		"Ed25519":             {choice: withCertificate(func(c *Certificate) { c.Cert = &x509.Certificate{PublicKey: ed25519.PublicKey{}} }), err: ErrKeyType},
		"no CA":               {choice: withCertificate(func(c *Certificate) { c.CAs = nil }), err: ErrNoVerifier},
		"TTP without its key": {choice: withCertificate(func(c *Certificate) { c.TTP = &TTP{Addresses: []string{"a:1"}} }), err: ErrNoTTPCert},
		"TTP for a Target":    {choice: onlyTTP, role: link.Target, pids: "[PID 03]"},
		"TTP in either role":  {choice: onlyTTP, role: link.AutoRole, err: ErrNoTTPAddress},
		"nobody paired":       {choice: Choice{Paired: nobody}, err: pki.ErrNoSuchPeer},
		"paired and a PSK":    {choice: Choice{Paired: nobody, PSK: psk, PIDs: []pdu.PID{3}}, err: ErrPairedOnly},
		"paired and a CA":     {choice: Choice{Paired: nobody, Certificate: good}, err: ErrPairedOnly},
		"paired and PID 02":   {choice: Choice{Paired: nobody, PIDs: []pdu.PID{3, 2}}, err: ErrPairedOnly},
	} {
		cfg, err := tc.choice.Config(tc.role)
		wrongPIDs := err == nil && fmt.Sprint(cfg.PIDs) != tc.pids
		if !errors.Is(err, tc.err) || wrongPIDs {
			t.Errorf("%s: got %v, %v", name, cfg.PIDs, err)
		}
	}
}

func TestCertificateAdmitsOnlyWhatEveryCheckAccepts(t *testing.T) {
	ca := newCA(t)
	cas := pki.FixedCAs([]*x509.Certificate{ca.Cert})
	alice := issue(t, ca, named("alice"))
	bob := issue(t, ca, named("bob")).Cert
	outsider := issue(t, newCA(t), named("bob")).Cert
	errRefused := errors.New("refused")
	accept := func(context.Context, *x509.Certificate) error { return nil }
	refuse := func(context.Context, *x509.Certificate) error { return errRefused }

	for name, tc := range map[string]struct {
		checks Certificate
		peer   *x509.Certificate
		want   error
	}{
		"CAs":                       {Certificate{CAs: cas, PeerName: "bob"}, bob, nil},
		"another name":              {Certificate{CAs: cas, PeerName: "carol"}, bob, pki.ErrName},
		"another CA":                {Certificate{CAs: cas, Verify: accept}, outsider, pki.ErrUnknownCA},
		"CAs and a refusal":         {Certificate{CAs: cas, Verify: refuse}, bob, errRefused},
		"a function alone":          {Certificate{Verify: accept}, outsider, nil},
		"a refusal alone":           {Certificate{Verify: refuse}, bob, errRefused},
		"a function and wrong name": {Certificate{Verify: accept, PeerName: "carol"}, bob, pki.ErrName},
	} {
		tc.checks.Cert = alice.Cert
		tc.checks.Key = hiddenKey{alice.Key}
		cfg, err := Choice{Certificate: &tc.checks}.Config(link.Target)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if err := cfg.Certs.Validate(t.Context(), tc.peer, time.Now()); !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", name, err, tc.want)
		}
		names := cfg.Certs.Names(t.Context(), tc.peer, false, time.Now())
		if tc.want == nil && fmt.Sprint(names) != "[bob]" {
			t.Errorf("%s: the peer's names are %q", name, names)
		}
	}
}

func TestCertificateAsksVerifyBesideATTP(t *testing.T) {
	ca := newCA(t)
	alice := issue(t, ca, named("alice"))
	ttpRequest := named("ttp")
	ttpRequest.TTP = true
	errRefused := errors.New("refused")
	cfg, err := Choice{Certificate: &Certificate{
		Cert:   alice.Cert,
		Key:    alice.Key,
		TTP:    &TTP{Cert: issue(t, ca, ttpRequest).Cert},
		Verify: func(context.Context, *x509.Certificate) error { return errRefused },
	}}.Config(link.Target)
	if err != nil {
		t.Fatal(err)
	}
	if err := cfg.Certs.CheckBeforeTTP(t.Context(), issue(t, ca, named("bob")).Cert, time.Now()); !errors.Is(err, errRefused) {
		t.Error(err)
	}
}
