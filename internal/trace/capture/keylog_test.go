package capture

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestKeyLogStaysWithinTheLimitForReading(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	_ = os.WriteFile(path, append([]byte("NFCSEC1 00 00 Z 00\n#"), append(bytes.Repeat([]byte("-"), maxKeyLog-1000), '\n')...), 0o600)
	log, err := OpenKeyLog(path)
	if err != nil {
		t.Fatal(err)
	}
	for i := range byte(20) {
		log.Write(bytes.Repeat([]byte{i}, 16), make([]byte, 16), "Z", make([]byte, 32))
	}
	closeErr := log.Close()
	_, openErr := OpenKeyLog(path)
	if keys, err := ReadKeys(path); err != nil || len(keys) < 3 || !errors.Is(closeErr, ErrFile) || !errors.Is(openErr, ErrFile) {
		t.Errorf("%d keys, %v; closing: %v; opening again: %v", len(keys), err, closeErr, openErr)
	}
}
