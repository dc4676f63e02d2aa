package derive

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/testenv"
)

// The answer was computed by "openssl kdf".
func TestKeyKnownAnswer(t *testing.T) {
	secret, _ := hex.DecodeString("000102030405060708090a0b0c0d0e0f")
	fingerprint, _ := hex.DecodeString("f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff")
	const want = "7da881c56b62f490519f1bfc9959b7594c213f84541df4fd9f33a40e84958713"
	key, err := Key(secret, [16]byte(fingerprint), "wg0", DefaultLength)
	if err != nil || hex.EncodeToString(key) != want {
		t.Errorf("got %x, %v; want %s", key, err, want)
	}
}

func TestKeyAgreesWithOpenSSL(t *testing.T) {
	openssl := testenv.Need(t, "openssl")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	random := rand.NewChaCha8([32]byte{})
	for _, c := range []struct {
		label  string
		length int
	}{
		{"a", 1}, {"wg0", 32}, {"disk: home", 33}, {"Tür 7", 64}, {strings.Repeat("x", MaxLabelLength), MaxLength},
	} {
		var secret, fingerprint [16]byte
		_, _ = random.Read(secret[:])
		_, _ = random.Read(fingerprint[:])
		want, err := exec.CommandContext(ctx, openssl, "kdf", "-binary", "-keylen", strconv.Itoa(c.length),
			"-kdfopt", "digest:SHA256",
			"-kdfopt", fmt.Sprintf("hexkey:%x", secret),
			"-kdfopt", fmt.Sprintf("hexsalt:%x", fingerprint),
			"-kdfopt", fmt.Sprintf("hexinfo:%x", "nfcsec derive "+c.label),
			"HKDF").Output()
		if err != nil {
			t.Fatal(err)
		}
		got, err := Key(secret[:], fingerprint, c.label, c.length)
		if err != nil || !bytes.Equal(got, want) {
			t.Errorf("%q: got %.40x, %v; want %.40x", c.label, got, err, want)
		}
	}
}

func TestKeyRefusesBadInput(t *testing.T) {
	secret := make([]byte, 16)
	for _, c := range []struct {
		secret []byte
		label  string
		length int
		want   string
	}{
		{nil, "wg0", 32, "no shared secret"},
		{secret, "", 32, "empty"},
		{secret, strings.Repeat("x", MaxLabelLength+1), 32, "the limit is 255"},
		{secret, "T\xfcr", 32, "not UTF-8"},
		{secret, "wg0\r", 32, "cannot be seen"},
		{secret, "\ufeffwg0", 32, "cannot be seen"},
		{secret, "wg\u00a00", 32, "cannot be seen"},
		{secret, "wg0 ", 32, "ends with a space"},
		{secret, "wg0", 0, "1 to 8160 bytes"},
		{secret, "wg0", -1, "1 to 8160 bytes"},
		{secret, "wg0", MaxLength + 1, "1 to 8160 bytes"},
	} {
		key, err := Key(c.secret, [16]byte{}, c.label, c.length)
		if key != nil || err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q, %d: got %x, %v; want %q", c.label, c.length, key, err, c.want)
		}
	}
}
