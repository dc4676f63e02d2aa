package store_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"nfcsec/internal/transfer/store"
)

// The witnesses here are setfacl and getfacl, and the kernel's answer to another user who opens a file.

// A user has one group.
type user struct{ id, group int }

var (
	root     = user{0, 0}
	receiver = user{1200, 2200}
)

const teamGroup = 2300

// do runs f on a thread that is this user. The thread ends with f.
func (u user) do(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		id := uintptr(u.id)
		group := uintptr(u.group)
		for _, call := range [][4]uintptr{
			{syscall.SYS_SETGROUPS},
			{syscall.SYS_SETRESGID, group, group, group},
			{syscall.SYS_SETRESUID, id, id, id},
		} {
			if _, _, errno := syscall.RawSyscall(call[0], call[1], call[2], call[3]); errno != 0 {
				result <- errno
				return
			}
		}
		result <- f()
	}()
	return <-result
}

func (u user) canRead(path string) bool {
	return u.do(func() error {
		_, err := os.ReadFile(path)
		return err
	}) == nil
}

// The main thread must not become another user, as it would not end.
func init() { runtime.LockOSThread() }

// An inbox is an output folder that belongs to receiver, and that anyone can enter.
type inbox struct {
	t        *testing.T
	folder   string
	mount    string
	warnings []error
}

func newInbox(t *testing.T) *inbox {
	t.Helper()
	if _, err := exec.LookPath("setfacl"); err != nil {
		t.Skip("setfacl is not installed")
	}
	if err := receiver.do(func() error { return nil }); err != nil {
		t.Skip("only root can act as other users:", err)
	}
	umask := syscall.Umask(0o022)
	t.Cleanup(func() { syscall.Umask(umask) })
	in := &inbox{t: t, folder: t.TempDir()}
	failOnError(t, os.Chmod(filepath.Dir(in.folder), 0o755))
	in.shell("chown 1200 . && chmod 755 .")
	if exec.Command("setfacl", "-m", "u:0:rx", filepath.Dir(in.folder)).Run() != nil {
		t.Skip("this file system has no ACLs")
	}
	return in
}

func (in *inbox) shell(script string) string {
	in.t.Helper()
	cmd := exec.CommandContext(in.t.Context(), "sh", "-ec", script)
	cmd.Dir = in.folder
	output, err := cmd.CombinedOutput()
	if err != nil {
		in.t.Fatalf("%s: %v: %s", script, err, output)
	}
	return string(output)
}

// rights returns a file's group, flags and ACL.
func (in *inbox) rights(name string) string {
	in.t.Helper()
	_, rights, _ := strings.Cut(in.shell("getfacl -nE "+name), "# group: ")
	return strings.Join(strings.Fields(rights), " ")
}

func (in *inbox) receive(as user, f func(*store.Store) error) {
	in.t.Helper()
	warn := func(err error) { in.warnings = append(in.warnings, err) }
	s, disk := openWith(in.t, store.Options{Folder: in.folder, Overwrite: true, Warn: warn})
	disk.Mount = in.mount
	failOnError(in.t, as.do(func() error {
		defer s.Close()
		return f(s)
	}))
}

func (in *inbox) receiveFile(as user, name string, mode fs.FileMode) {
	in.t.Helper()
	e := fileEntry(name, "new")
	e.Mode = mode
	in.receive(as, func(s *store.Store) error { return storeFile(s, e, "new") })
}

// leavePartial leaves the first byte of a file, and returns the path of its partial file.
func (in *inbox) leavePartial(as user, name string) string {
	in.t.Helper()
	in.receive(as, func(s *store.Store) error {
		defer s.Checkpoint()
		return s.Write(fileEntry(name, "new"), []byte("n"))
	})
	partials, err := store.Partials(in.folder, false)
	failOnError(in.t, err)
	return partials[0].Path
}

func TestAccessOfANewFileIsThatOfOneMadeInItsFolder(t *testing.T) {
	for _, setUp := range []string{
		"chgrp 2300 d; chmod g+s d",
		"setfacl -dm u:1234:rw,g::-,o::- d",
		"chgrp 2300 .; chmod g+s .; setfacl -dm u:1234:rw .", // none of which d inherits
	} {
		for _, as := range []user{root, receiver} {
			for _, how := range []string{"at once", "resumed", "on another mount"} {
				in := newInbox(t)
				in.shell("mkdir d; chown 1200 d")
				switch how {
				case "resumed":
					in.leavePartial(as, "d/e/f")
				case "on another mount":
					in.mount = "d"
				}
				in.shell(setUp)
				in.receive(as, func(s *store.Store) error { return s.Commit(folderEntry("d/e")) })
				in.receiveFile(as, "d/e/f", 0o644)
				failOnError(t, as.do(func() error {
					return errors.Join(os.Mkdir(in.folder+"/d/local", 0o755), os.WriteFile(in.folder+"/d/local/f", nil, 0o644))
				}))
				for name, local := range map[string]string{"d/e": "d/local", "d/e/f": "d/local/f"} {
					if got, want := in.rights(name), in.rights(local); got != want || in.warnings != nil {
						t.Errorf("%q, as %v, %s: %s has %q, want %q; warnings: %v", setUp, as, how, name, got, want, in.warnings)
					}
				}
			}
		}
	}
}

func TestAccessOfAReplacedFileIsKept(t *testing.T) {
	for _, tc := range []struct {
		setUp string
		as    user
		sent  fs.FileMode
		want  string
		warns bool
	}{
		{"setfacl -m u:1234:r,g::-,o::- d/f", receiver, 0o644, "2200 user::rw- user:1234:r-- group::--- mask::r-- other::---", false},
		{"setfacl -m u:1234:r d/f", receiver, 0o600, "2200 user::rw- user:1234:r-- group::r-- mask::--- other::---", false},
		{"setfacl -dm u:1234:r . d; chmod 640 d/f", receiver, 0o644, "2200 user::rw- group::r-- other::---", false},
		{"chgrp 2300 d/f; chmod 640 d/f", root, 0o644, "2300 user::rw- group::r-- other::---", false},
		{"chgrp 2300 d d/f; chmod g+s d; chmod 640 d/f", receiver, 0o644, "2300 user::rw- group::r-- other::---", false},
		{"chgrp 2300 d/f; chmod 640 d/f", receiver, 0o644, "2200 user::rw- group::--- other::---", true},
		{"chgrp 2300 d/f; chmod 604 d/f", receiver, 0o644, "2200 user::rw- group::--- other::---", true},
		{"chgrp 2300 d/f", receiver, 0o644, "2200 user::rw- group::r-- other::r--", false},
		{"chown 0 d/f; setfacl -m u:1200:-,u:1234:- d/f", receiver, 0o644, "2200 user::rw- group::--- other::---", true},
	} {
		for _, mount := range []string{"", "d"} {
			in := newInbox(t)
			in.mount = mount
			in.shell("mkdir d; echo old >d/f; chown -R 1200:2200 d; " + tc.setUp)
			in.receiveFile(tc.as, "d/f", tc.sent)
			if got := in.rights("d/f"); got != tc.want || (in.warnings != nil) != tc.warns {
				t.Errorf("%q, mount %q: it has %q, want %q; warnings: %v", tc.setUp, mount, got, tc.want, in.warnings)
			}
		}
	}
}

func TestAccessNeverGainsAReader(t *testing.T) {
	readers := []user{{1234, 2400}, {1235, teamGroup}, {1236, receiver.group}, {1237, 2500}, {1238, 2400}}
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	in := newInbox(t)
	for i := range 150 {
		name := fmt.Sprint(i, "/f")
		setUp := fmt.Sprintf("mkdir %d; chown 1200 %[1]d; cd %[1]d; printf %s >f; chown 1200:%s f; chmod %s f; %s; %s", i,
			pick("old", "old", "new"),
			pick("2200", "2300"),
			pick("600", "640", "604", "644"),
			pick(":", "setfacl -m u:1234:r f", "setfacl -m u:1234:-,m::r f", "setfacl -m g:2500:-,m::r f"),
			pick(":", "setfacl -dm u:1238:r .", "chgrp 2500 .; chmod g+s ."))
		in.shell(setUp)
		path := in.folder + "/" + name
		var denied []user
		for _, reader := range readers {
			if !reader.canRead(path) {
				denied = append(denied, reader)
			}
		}
		as := []user{root, receiver}[random.IntN(2)]
		sent := []fs.FileMode{0o644, 0o604, 0o777}[random.IntN(3)]
		in.receiveFile(as, name, sent)
		for _, reader := range denied {
			if reader.canRead(path) {
				t.Errorf("%q, then %o as %v: %v can now read it: %s", setUp, sent, as, reader, in.rights(name))
			}
		}
	}
}

func TestAccessToAPartialFileIsItsOwnersAlone(t *testing.T) {
	in := newInbox(t)
	in.shell("setfacl -dm u:1234:r .")
	stranger := user{1234, 2400}
	partial := in.leavePartial(receiver, "f")
	if stranger.canRead(partial) {
		t.Error("a new one can be read")
	}

	failOnError(t, os.Chmod(partial, 0o644)) // as earlier releases left it
	if !stranger.canRead(partial) {
		t.Fatal("the stranger cannot read any file")
	}
	e := fileEntry("f", "new")
	s, _ := openStore(t, in.folder, "")
	_, err := s.FindPartials([]*store.Entry{e})
	if err != nil || stranger.canRead(partial) {
		t.Error("a resumed one can be read:", err)
	}

	failOnError(t, s.Write(e, []byte("ew")))
	in.shell("echo taken >f")
	if err := s.Commit(e); !errors.Is(err, store.ErrExists) || stranger.canRead(partial) {
		t.Error("one that did not get its name can be read:", err)
	}
}

func TestAccessOfAFolderKeepsItsSetgidBit(t *testing.T) {
	for as, want := range map[user]string{root: "2700\n", receiver: "2755\n"} {
		in := newInbox(t)
		in.shell("mkdir d; chown 1200:2300 d; chmod 2755 d")
		e := folderEntry("d")
		e.Mode = 0o700
		in.receive(as, func(s *store.Store) error { return s.Commit(e) })
		if got := in.shell("stat -c %a d"); got != want || (in.warnings != nil) != (as == receiver) {
			t.Errorf("as %v it has %s; warnings: %v", as, got, in.warnings)
		}
	}
}

func TestAccessOnARealMountWithoutACLs(t *testing.T) {
	in := newInbox(t)
	in.shell("mkdir d; setfacl -dm u:1234:r .")

	// The mount is in a namespace of this thread's own, and ends with it.
	var mountErr error
	var modes []fs.FileMode
	failOnError(t, root.do(func() error {
		mountErr = mountPrivately(in.folder + "/d")
		if mountErr != nil {
			return nil
		}
		options := store.Options{Folder: in.folder, Overwrite: true, Warn: func(err error) { t.Error(err) }, OpenDisk: store.MakeDisk}
		s, err := store.Open(t.Context(), options)
		if err != nil {
			return err
		}
		defer s.Close()
		for _, content := range []string{"first", "second"} {
			if err := storeFile(s, fileEntry("d/f", content), content); err != nil {
				return err
			}
			info, err := os.Stat(in.folder + "/d/f")
			if err != nil {
				return err
			}
			modes = append(modes, info.Mode())
			if err := os.Chmod(in.folder+"/d/f", 0o640); err != nil {
				return err
			}
		}
		return nil
	}))
	if mountErr != nil {
		t.Skip("cannot mount here:", mountErr)
	}
	if modes[0] != 0o644 || modes[1] != 0o640 {
		t.Errorf("new and then replaced, it has %v", modes)
	}
}

// mountPrivately mounts a ramfs, which has no ACLs, for the calling thread alone.
func mountPrivately(folder string) error {
	if err := syscall.Unshare(syscall.CLONE_NEWNS); err != nil {
		return err
	}
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""); err != nil {
		return err
	}
	return syscall.Mount("ramfs", folder, "ramfs", 0, "")
}
