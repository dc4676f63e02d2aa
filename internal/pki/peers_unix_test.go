//go:build unix

package pki

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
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

// foreignFolder makes a folder of another user's, and returns a check that files are that user's too.
func foreignFolder(t *testing.T) (dir string, checkOwner func(paths ...string)) {
	const user = 65534
	dir = t.TempDir()
	if err := os.Chown(dir, user, user); err != nil {
		t.Skip("only root can give a file away")
	}
	return dir, func(paths ...string) {
		t.Helper()
		for _, path := range paths {
			owner := must(os.Stat(path)).Sys().(*syscall.Stat_t)
			if owner.Uid != user || owner.Gid != user {
				t.Errorf("%s belongs to %d:%d", path, owner.Uid, owner.Gid)
			}
		}
	}
}

func TestStoreThatRootMakesBelongsToTheFoldersOwner(t *testing.T) {
	home, checkOwner := foreignFolder(t)
	for _, dir := range []string{home, filepath.Join(home, ".config", "nfcsec")} {
		s := Store{dir}
		must(s.Prepare(t.Context()))
		checkOwner(dir, s.Path(), filepath.Join(dir, "paired.lock"))
		if Exposed(s.Path()) {
			t.Errorf("other users can read %s", s.Path())
		}
	}
	checkOwner(filepath.Join(home, ".config"))
}

func TestRecordThatRootMakesBelongsToTheFoldersOwner(t *testing.T) {
	dir, checkOwner := foreignFolder(t)
	ca := CA{Dir: dir}
	record := ca.Record(must(NewRoot(NewRequest("device", time.Now(), 1))))
	if err := CreateAll(record); err != nil {
		t.Fatal(err)
	}
	checkOwner(record.Path, filepath.Dir(record.Path))
}
