package nfcsec

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/pki"
)

// token is a key that can only sign, like one in a TPM.
type token struct{ key crypto.Signer }

func (t token) Public() crypto.PublicKey { return t.key.Public() }

func (t token) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return t.key.Sign(random, digest, opts)
}

// certified returns a Config for each name, all from one new CA.
func certified(t *testing.T, names ...string) (configs []*Config) {
	ca, err := pki.NewRoot(pki.NewRequest("CA", time.Now(), 1))
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range names {
		id, err := ca.Issue(pki.NewRequest(name, time.Now(), 1))
		if err != nil {
			t.Fatal(err)
		}
		configs = append(configs, &Config{Certificate: id.Cert, Key: token{id.Key}, RootCAs: []*x509.Certificate{ca.Cert}})
	}
	return configs
}

func TestConfigFailsClosed(t *testing.T) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	both := certified(t, "alice", "bob")
	alice, psk := both[0], withPSK.PSK
	for want, config := range map[string]*Config{
		"is nil":                       nil,
		"needs exactly one":            {},
		"exactly one of PSK":           {PSK: psk, Unauthenticated: true},
		"one of PSK, Certificate":      {PSK: psk, Paired: true},
		"too short":                    {PSK: []byte{}},
		"which need a Certificate":     {Unauthenticated: true, RootCAs: alice.RootCAs},
		"which needs Paired":           {PSK: psk, PairedDir: "x"},
		"a Certificate or Paired":      {PSK: psk, PeerName: "bob"},
		"to verify the peer":           {Certificate: alice.Certificate, Key: alice.Key},
		"not that of the certificate":  {Certificate: alice.Certificate, Key: both[1].Key, RootCAs: alice.RootCAs},
		"a certificate and its key":    {Certificate: alice.Certificate, RootCAs: alice.RootCAs},
		"no paired device":             {Paired: true},
		`has the unknown Role "other"`: {PSK: psk, Role: "other"},
	} {
		_, dialErr := Dial(bounded(t), freeReader(t), config)
		_, listenErr := Listen(bounded(t), freeReader(t), config)
		_, _, activateErr := Activate(bounded(t), freeReader(t), config)
		for _, err := range []error{dialErr, listenErr, activateErr} {
			if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "--") {
				t.Errorf("want %q, got %v", want, err)
			}
		}
	}
}

func TestConfigWithACertificateAdmitsOnlyWhomItVerifies(t *testing.T) {
	ours := certified(t, "door", "alice", "carol")
	door, alice, carol := ours[0], ours[1], ours[2]
	stranger := certified(t, "alice")[0]
	stranger.RootCAs = door.RootCAs
	door.VerifyPeer = func(_ context.Context, peer *x509.Certificate) error {
		if peer.Subject.CommonName == "carol" {
			return errors.New("revoked")
		}
		return nil
	}
	wantsAnother := *alice
	wantsAnother.PeerName = "gate"

	l, reader := listen(t, door)
	for name, config := range map[string]*Config{"another CA": stranger, "VerifyPeer": carol, "PeerName": &wantsAnother} {
		if _, err := Dial(bounded(t), reader, config); err == nil || errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("%s: %v", name, err)
		}
	}
	dialed, accepted := connect(t, l, reader, alice)
	defer closeBoth(dialed, accepted)
	peer := accepted.Peer()
	if !peer.Authenticated || peer.Name != "alice" || !peer.Certificate.Equal(alice.Certificate) || peer.Fingerprint != dialed.Peer().Fingerprint {
		t.Errorf("%+v", peer)
	}
}

func TestConfigWithPairedDevicesGivesTheStoredName(t *testing.T) {
	var stores [2]pki.Store
	var devices [2]pki.Device
	for i := range stores {
		stores[i].Dir = t.TempDir()
		devices[i], _ = stores[i].Prepare(t.Context())
	}
	for i, name := range []string{"door", "laptop"} {
		other, _ := pki.NewPeer(name, &devices[1-i].Key.PublicKey)
		if err := stores[i].Add(t.Context(), devices[i], other); err != nil {
			t.Fatal(err)
		}
	}
	l, reader := listen(t, &Config{Paired: true, PairedDir: stores[1].Dir})
	dialed, accepted := connect(t, l, reader, &Config{Paired: true, PairedDir: stores[0].Dir, PeerName: "door"})
	defer closeBoth(dialed, accepted)
	if peer := accepted.Peer(); peer.Name != "laptop" || peer.Certificate != nil || dialed.RemoteAddr().String() != "door" {
		t.Errorf("%+v at %v", peer, dialed.RemoteAddr())
	}
}
