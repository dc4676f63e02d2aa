package pki

import (
	"errors"
	"testing"
	"time"
)

func TestVerifyTakesNothingThatTheTTPsKeySigned(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	// Under the root's name, the TTP's key passes for a new key of that CA.
	ttp := certify(root, "root")
	asRoot := recertify(nil, ttp, asCA)
	asIntermediate := recertify(root, ttp, asCA)
	below := certify(asRoot, "below", asCA)
	device := certify(root, "device")
	forged := certify(asRoot, "forged")
	for what, tc := range map[string]struct {
		peer      *Identity
		cas, crls []byte
		want      error
	}{
		"a root":                   {forged, pems(asRoot), nil, ErrConstraint},
		"a CA under that root":     {certify(below, "deep"), pems(asRoot, below), nil, ErrConstraint},
		"another CA beside it":     {device, pems(root, asRoot), nil, nil},
		"a CRL":                    {device, pems(root, asIntermediate), revoking(asRoot, crlOptions{}), ErrNoCRL},
		"a CRL beside a stale one": {device, pems(root, asIntermediate), append(revoking(asRoot, crlOptions{}), revoking(root, crlOptions{age: 3})...), ErrStaleCRL},
	} {
		verifier := must(verifierFor(t, tc.cas, tc.crls))
		if _, err := verifier.Verify(t.Context(), tc.peer.Cert, AsPeer, time.Now()); err != nil {
			t.Errorf("%s, with no TTP pinned: %v", what, err)
		}
		verifier.TTP = ttp.Cert
		if _, err := verifier.Verify(t.Context(), tc.peer.Cert, AsPeer, time.Now()); !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", what, err, tc.want)
		}
		// A TTP of an earlier release may run on a CA's key.
		if _, err := verifier.Verify(t.Context(), tc.peer.Cert, ValidatedByTTP, time.Now()); err != nil {
			t.Errorf("%s, validated by the TTP: %v", what, err)
		}
	}
}
