package main

import (
	"bytes"
	"crypto/ecdh"
	"encoding/base64"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"nfcsec/internal/testenv"
)

// sandboxOfTestBinary runs this test binary as nfcsec, which saves building one.
func sandboxOfTestBinary(t *testing.T) *sandbox {
	return newSandbox(t, testenv.Need(t, "nfcsec"))
}

func contentOf(s *sandbox, name string) []byte {
	s.Helper()
	content, err := os.ReadFile(filepath.Join(s.dir, name))
	s.must(err)
	return content
}

// One end shows the secret and the fingerprint, from which openssl must find the other end's key.
func TestActivateDerivesAsOpenSSLDoes(t *testing.T) {
	openssl := testenv.Need(t, "openssl")
	s := sandboxOfTestBinary(t)
	target := s.start("nfcsec activate --role target --derive 'disk 1' --length 48 --encoding raw -- sh -c 'cat >key'")
	s.start("nfcsec activate --show-secret --json >result").ends(0, "")
	target.ends(0, "")

	var result struct{ Secret, Fingerprint string }
	s.must(json.Unmarshal(contentOf(s, "result"), &result))
	want, err := boundedCommand(t, openssl, "kdf", "-binary", "-keylen", "48", "-kdfopt", "digest:SHA256",
		"-kdfopt", "hexkey:"+result.Secret, "-kdfopt", "hexsalt:"+result.Fingerprint,
		"-kdfopt", "info:nfcsec derive disk 1", "HKDF").Output()
	s.must(err)
	if got := contentOf(s, "key"); !bytes.Equal(got, want) {
		t.Errorf("the command read %x, and openssl derives %x", got, want)
	}
}

// "wg pubkey" needs no interface, and its answer shows which key it has read.
func TestActivateGivesWireGuardAKey(t *testing.T) {
	wg := testenv.Need(t, "wg")
	s := sandboxOfTestBinary(t)
	target := s.start("nfcsec activate --role target --derive wg0 --encoding raw --secret-out key")
	s.start("nfcsec activate -q --derive wg0 --encoding base64 -- "+wg+" pubkey >public").ends(0, "")
	target.ends(0, "")

	private, err := ecdh.X25519().NewPrivateKey(contentOf(s, "key"))
	s.must(err)
	want := base64.StdEncoding.EncodeToString(private.PublicKey().Bytes()) + "\n"
	if got := string(contentOf(s, "public")); got != want {
		t.Errorf("wg printed %q, want %q", got, want)
	}
}

func TestActivateListenerOutlivesAFailedCommand(t *testing.T) {
	s := sandboxOfTestBinary(t)
	listener := s.start("nfcsec activate --role target --keep-listening --json -- sh -c 'cat >>got; echo forged; exit 3' >results")
	for _, name := range []string{"first", "second"} {
		s.start("nfcsec activate --secret-out "+name).ends(0, "")
	}
	s.until("two failures", func() bool { return bytes.Count(contentOf(s, "results"), []byte("exit status 3")) == 2 })
	s.must(listener.Process.Signal(syscall.SIGTERM))
	listener.ends(130, "forged")

	want := string(contentOf(s, "first")) + string(contentOf(s, "second"))
	if got := string(contentOf(s, "got")); got != want {
		t.Errorf("the commands read %q, want %q", got, want)
	}
	lines := strings.Split(string(contentOf(s, "results")), "\n")
	for _, line := range lines[:4] { // a session and a failure for each peer
		var result struct{ Time, Fingerprint string }
		s.must(json.Unmarshal([]byte(line), &result))
		if result.Time == "" || result.Fingerprint == "" {
			t.Errorf("no time or no session in %s", line)
		}
	}
}
