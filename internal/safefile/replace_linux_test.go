package safefile

import (
	"bytes"
	"errors"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

const nobody = 65534

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func content(path string) string {
	data, _ := os.ReadFile(path)
	return string(data)
}

// oldFile makes the file "real/file" in a new current folder.
func oldFile(t *testing.T) string {
	t.Chdir(t.TempDir())
	check(t, os.Mkdir("real", 0o755), os.WriteFile("real/file", []byte("old"), 0o600))
	return "real/file"
}

func TestReplaceFollowsLinksAndKeepsTheMode(t *testing.T) {
	path := oldFile(t)
	check(t, os.Chmod(path, 0o662), os.Symlink("../"+path, "real/near"), os.Symlink("real/near", "far"))
	check(t, Replace("far", []byte("new"), 0o600))
	info, err := os.Lstat(path)
	_, notALink := os.Readlink("far")
	check(t, err, notALink)
	if content(path) != "new" || info.Mode() != 0o662 {
		t.Errorf("it holds %q with mode %v", content(path), info.Mode())
	}
}

func TestReplaceRefusesWhatItCannotReplaceWhole(t *testing.T) {
	path := oldFile(t)
	check(t, os.Link(path, "hard"), os.Symlink("hard", "soft"), os.Symlink("gone", "dangling"), os.Symlink("loop", "loop"), unix.Mkfifo("pipe", 0o600))
	for name, want := range map[string]string{
		"hard": "2 hard links", "soft": "2 hard links", "dangling": "does not exist", "loop": "too many levels", "pipe": "not a regular file",
	} {
		err := Replace(name, []byte("new"), 0o600)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if entries, _ := os.ReadDir("."); len(entries) != 6 || content("hard") != "old" {
		t.Errorf("the folder holds %v, and the file %q", entries, content("hard"))
	}
}

func TestReplaceKeepsTheOwnerOrRefuses(t *testing.T) {
	path := oldFile(t)
	if err := os.Chown(path, nobody, nobody); err != nil {
		t.Skip("only root can give a file away")
	}
	check(t, Replace(path, []byte("new"), 0o600), CreateLike("real/lock", nil, path))
	for _, name := range []string{path, "real/lock"} {
		var stat syscall.Stat_t
		check(t, syscall.Stat(name, &stat))
		if stat.Uid != nobody || stat.Gid != nobody {
			t.Errorf("%s belongs to %d:%d", name, stat.Uid, stat.Gid)
		}
	}

	check(t, os.Chmod(".", 0o755), os.Chmod("real", 0o777))
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // the thread acts as another user, and ends with this goroutine
		_ = unix.Setfsuid(nobody - 1)
		result <- Replace(path, []byte("taken"), 0o600)
	}()
	if err := <-result; err == nil || !strings.Contains(err.Error(), "must stay with user") || content(path) != "new" {
		t.Errorf("another user: %v, and it holds %q", err, content(path))
	}
}

func TestReplaceKeepsTheACL(t *testing.T) {
	path := oldFile(t)
	// The owner may read and write, user 7 may read, and the group and others may do nothing.
	acl := []byte("\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x04\x00\x07\x00\x00\x00" +
		"\x04\x00\x00\x00\xff\xff\xff\xff" + "\x10\x00\x04\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff")
	if err := unix.Setxattr("real", "system.posix_acl_default", acl, 0); err != nil {
		t.Skipf("the file system has no ACLs: %v", err)
	}
	got := make([]byte, len(acl))
	check(t, Replace(path, nil, 0o600))
	if _, err := unix.Getxattr(path, aclAttribute, got); !hasNoACL(err) {
		t.Errorf("it took the folder's list: %v", err)
	}
	check(t, unix.Setxattr(path, aclAttribute, acl, 0), Replace(path, nil, 0o600))
	if _, err := unix.Getxattr(path, aclAttribute, got); err != nil || !bytes.Equal(got, acl) {
		t.Errorf("its list is %x: %v", got, err)
	}
}
