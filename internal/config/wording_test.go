package config

import (
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"testing"

	"nfcsec/internal/pki"
	"nfcsec/internal/ttp"
)

func TestNameFlags(t *testing.T) {
	const ordinary = "it holds no CRL"
	rejected := &pki.RejectedError{Subject: pkix.Name{CommonName: "root"}}
	for _, tc := range []struct {
		cause error
		want  string
	}{
		{pki.ErrNoCertificate, "it holds no certificate; name the certificate with --cert"},
		{pki.ErrNoPrivateKey, "it holds no private key; name the key with --key"},
		{pki.ErrNotCAFolder, `it is not a CA folder; make one with "nfcsec keys ca", or name it with --dir`},
		{pki.ErrNoCRLSigner, "is not signed by any CA in --ca"},
		{pki.ErrUnusedCRL, "holds a CRL, which counts only if the file is in --crl too"},
		{pki.ErrNoPeersDir, "this user has no configuration folder; name one with --peers-dir"},
		{ttp.ErrForged, "the TTP's answer does not verify under --ttp-cert"},
		{rejected, `not trusted: --ca marks "CN=root" as rejected`},
		{&pki.LoneDeltaError{Issuer: "CN=root", Base: big.NewInt(3)}, `the delta CRL of "CN=root" needs its full CRL, number 3 or later, in --crl`},
		{errors.New(ordinary), ordinary},
	} {
		if strings.Contains(tc.cause.Error(), "--") {
			t.Errorf("%q names a flag by itself", tc.cause)
		}
		got := NameFlags(fmt.Errorf("before: %w, after", tc.cause))
		if want := "before: " + tc.want + ", after"; got.Error() != want {
			t.Errorf("got %q, want %q", got, want)
		}
		if !errors.Is(got, tc.cause) {
			t.Errorf("%q no longer wraps its cause", got)
		}
		if again := NameFlags(got); again.Error() != got.Error() {
			t.Errorf("a second rewording gives %q", again)
		}
	}
}
