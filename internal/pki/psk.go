package pki

import (
	"crypto/rand"
	"fmt"
	"os"
	"runtime"
	"strings"

	"nfcsec/internal/sec"
	"nfcsec/internal/text"
)

const maxSecretFile = 16 << 10

// LoadPSK reads a pre-shared key: hex in any usual spelling, and # comments.
func LoadPSK(path string) ([]byte, error) {
	content, err := text.ReadCommented(path, maxSecretFile, "#")
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrFile, err)
	}
	psk, err := text.HexFile(content)
	if err != nil {
		return nil, fileError(path, "%w; a PSK is random bytes in hex, and never a password", err)
	}
	if len(psk) < sec.MinPSK {
		return nil, fileError(path, "the PSK is too short: it has %d bytes, and needs at least %d (%d hex digits)", len(psk), sec.MinPSK, 2*sec.MinPSK)
	}
	return psk, nil
}

// NewPSK returns the content of a new key file.
func NewPSK() []byte {
	key := make([]byte, 32)
	rand.Read(key)
	return fmt.Appendf(nil, "%x\n", key)
}

// LoadPassphrase reads the first line of a file.
func LoadPassphrase(path string) (string, error) {
	content, err := text.ReadFile(path, maxSecretFile)
	line, _, _ := strings.Cut(content, "\n")
	return line, err
}

// Exposed reports whether other users can read a file. On Windows it cannot tell.
func Exposed(path string) bool {
	if runtime.GOOS == "windows" {
		return false
	}
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return false
	}
	const groupOrOthersRead = 0o044
	return info.Mode()&groupOrOthersRead != 0
}
