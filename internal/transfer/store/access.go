package store

import (
	"errors"
	"io/fs"
	"os"
	"path"

	"nfcsec/internal/transfer/item"
)

// privateMode is that of every partial file. It lies outside the folder that it is bound for, so
// that folder's rights do not protect it.
const privateMode = 0o600

var errWouldLoseSetgid = errors.New("it would lose its set-group-ID bit, as this user is not in its group")

// access says who may use a file.
type access struct {
	mode  fs.FileMode // with an ACL, the group's bits are its mask
	group int
	acl   acl // nil if the mode says all
}

func readAccess(f Handle) (access, error) {
	info, err := f.Stat()
	if err != nil {
		return access{}, err
	}
	list, err := readACL(f)
	return access{mode: info.Mode().Perm(), group: groupOf(info), acl: list}, err
}

// narrowed returns a with the entry's mode and ownerBits, less any right that a or limit lacks. The
// one right that a file can gain is to be run, by those who may read it.
func (a access) narrowed(e *Entry, ownerBits, limit fs.FileMode) access {
	allowed := (a.mode | ownerBits) & limit
	if e.Kind == item.File {
		readBits := allowed & 0o444
		allowed |= readBits >> 2
	}
	mode := allowed & (e.Mode | ownerBits)

	// Linux ignores an ACL whose mask is empty, and gives those whom it denied the rights of anyone.
	emptiesMask := a.acl != nil && a.mode&0o070 != 0 && mode&0o070 == 0
	if emptiesMask {
		mode &= 0o700
	}
	a.mode = mode
	return a
}

// dependsOnGroup reports whether it matters which group the file has.
func (a access) dependsOnGroup() bool { return a.acl != nil || a.inAnotherGroup().mode != a.mode }

// ownerOnly returns a without the rights of anyone but the owner.
func (a access) ownerOnly() access { return access{mode: a.mode & 0o700, group: a.group} }

// inAnotherGroup returns what lets no one new use a file that cannot have a's group. The members of
// both groups then change places with everyone else.
func (a access) inAnotherGroup() access {
	if a.acl != nil {
		return a.ownerOnly()
	}
	shared := a.mode >> 3 & a.mode & 0o007
	a.mode = a.mode&0o700 | shared<<3 | shared
	return a
}

// grant gives a private file this access. Where it has to give less, it returns the cause.
func grant(f Handle, a access) error {
	groupErr := setGroup(f, a.group)
	if groupErr != nil {
		a = a.inAnotherGroup()
	}
	if err := writeACL(f, a.acl, a.mode); err != nil {
		return err // it stays private, as a wider mode would open an ACL that it has inherited
	}
	_ = f.Chmod(a.mode) // FAT has no modes
	return groupErr
}

// accessFor returns the access that an entry's file is to have: that of the file it replaces, or
// else that of a file made in its folder.
func (s *Store) accessFor(e *Entry) (access, error) {
	fresh, err := s.accessOfNewFile(e)
	if err != nil || !e.hasExistingFile() {
		return fresh, err
	}
	old, err := s.accessOfExisting(e)
	if err != nil {
		old = access{mode: e.existing.Mode().Perm(), group: groupOf(e.existing)}
		if old.mode&0o077 != 0 {
			s.warnCannotSet("group and ACL", e, err)
		}
		old = old.ownerOnly()
	}
	return old.narrowed(e, 0o400, fresh.mode), nil
}

// accessOfNewFile makes an empty file in an entry's folder, to see what the umask, the folder's group
// and its default ACL give it.
func (s *Store) accessOfNewFile(e *Entry) (access, error) {
	// It is writable, as Windows may refuse to remove a file that is not.
	sample, err := s.createPartial(path.Dir(e.Name), e, e.Mode|0o600)
	if err != nil {
		return access{}, err
	}
	defer s.closePartial(sample, 0)
	fresh, err := readAccess(sample)
	fresh.mode &= e.Mode | 0o400
	return fresh, err
}

func (s *Store) accessOfExisting(e *Entry) (access, error) {
	f, err := s.disk.Open(e.Name, os.O_RDONLY, 0)
	if err != nil {
		return access{}, err
	}
	defer f.Close()
	return readAccess(f)
}

// narrowExisting takes from a file or folder that was there already the rights that the entry lacks.
func narrowExisting(f Handle, e *Entry) error {
	current, err := readAccess(f)
	if err != nil {
		return err
	}
	ownerBits := fs.FileMode(0o400)
	if e.Kind == item.Folder {
		ownerBits = 0o700
	}
	mode := current.narrowed(e, ownerBits, current.mode).mode
	if mode == current.mode {
		return nil
	}
	if e.Kind == item.Folder {
		mode |= e.existing.Mode() & (fs.ModeSetgid | fs.ModeSticky)
	}
	if mode&fs.ModeSetgid != 0 && !mayKeepSetgid(current.group) {
		return errWouldLoseSetgid
	}
	return f.Chmod(mode)
}
