package store

import (
	"encoding/hex"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// Until a chmod that follows, the old ACL must not open the file to those whom the new mode shuts out.
func TestWriteACLSetsTheModeInTheSameStep(t *testing.T) {
	// user::rw- user:1234:r-- group::r-- mask::r-- other::r--
	list, _ := hex.DecodeString("02000000" + "01000600ffffffff" + "02000400d2040000" + "04000400ffffffff" + "10000400ffffffff" + "20000400ffffffff")
	f, err := os.Create(t.TempDir() + "/f")
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if err := unix.Fsetxattr(int(f.Fd()), aclAttribute, list, 0); err != nil {
		t.Skip("this ACL cannot be set here:", err)
	}
	if err := writeACL(f, list, 0o500); err != nil {
		t.Fatal(err)
	}
	got, err := readAccess(f)
	if err != nil || got.mode != 0o500 || len(got.acl) != len(list) {
		t.Errorf("it has %o and the ACL %x: %v", got.mode, got.acl, err)
	}
}
