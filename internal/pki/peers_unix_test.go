//go:build unix

package pki

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestStoreLockBelongsToTheFilesOwner(t *testing.T) {
	const service = 65534
	s := Store{t.TempDir()}
	write(t, s.Path(), []byte(storedV1))
	if err := os.Chown(s.Path(), service, service); err != nil {
		t.Skip("only root can give a file away")
	}
	must(s.Forget(t.Context(), "door 7"))
	if owner := must(os.Stat(filepath.Join(s.Dir, "paired.lock"))).Sys().(*syscall.Stat_t).Uid; owner != service {
		t.Errorf("it belongs to user %d", owner)
	}
}
