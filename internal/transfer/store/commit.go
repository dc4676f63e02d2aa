package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"time"

	"nfcsec/internal/safefile"
	"nfcsec/internal/transfer/item"
)

var errDamaged = errors.New("its partial file was changed here meanwhile")

// Commit makes an entry that is verified durable under its name.
func (s *Store) Commit(e *Entry) error {
	if err := s.checkNotMoved(); err != nil {
		return e.StoreError(err)
	}
	var err error
	switch {
	case e.Skipped:
		if e.partial != nil {
			s.closePartial(e.partial, e.partial.checkpoint)
		}
	case e.Kind == item.Folder:
		err = s.commitFolder(e)
	case e.AlreadyStored:
		s.removeLeftovers(path.Dir(e.Name), e.Name)
		err = s.updateExisting(e)
	default:
		// An empty file has had no data, and so has no partial file yet.
		if err := s.Write(e, nil); err != nil {
			return err
		}
		err = s.commitFile(e)
	}
	if errors.Is(err, fs.ErrExist) {
		return e.existsError()
	}
	if err != nil {
		return e.StoreError(err)
	}
	e.partial = nil
	e.existing = nil
	return nil
}

func (s *Store) commitFolder(e *Entry) error {
	err := s.disk.Mkdir(e.Name, e.Mode|0o700)
	if !errors.Is(err, fs.ErrExist) {
		s.disk.SyncFolder(path.Dir(e.Name))
		return err
	}
	s.refreshExisting(e)
	if e.existing == nil || !e.existing.IsDir() {
		return err
	}
	if s.options.Overwrite {
		return s.updateExisting(e)
	}
	return nil
}

func (s *Store) commitFile(e *Entry) error {
	s.refreshExisting(e)
	err := s.publish(e, e.partial)

	// The partial file may have been deleted, or lie on another mount.
	_, renameFailed := errors.AsType[*os.LinkError](err)
	if renameFailed && !errors.Is(err, fs.ErrExist) {
		err = s.publishCopy(e)
	}
	// Another receiver may have stored the same file.
	if errors.Is(err, fs.ErrExist) {
		s.refreshExisting(e)
		if digest, ok := s.digestExisting(e); ok && digest == e.Digest {
			err = s.updateExisting(e)
		}
	}
	if err == nil || errors.Is(err, errDamaged) {
		s.closePartial(e.partial, 0)
	}
	return err
}

// publishCopy copies an entry's partial file into the folder that it is bound for, and names the copy.
func (s *Store) publishCopy(e *Entry) error {
	folder := path.Dir(e.Name)
	s.removeLeftovers(folder, e.Name)
	copied, err := s.copyToPartial(folder, e, e.partial, e.Size)
	if err != nil {
		return err
	}
	defer s.closePartial(copied, 0)
	return s.publish(e, copied)
}

// publish reads a partial file back, and names it only if it holds what was verified.
func (s *Store) publish(e *Entry, p *partial) error {
	if !s.isAt(p.name, p) {
		return &os.LinkError{Op: "rename", Old: p.name, New: e.Name, Err: fs.ErrNotExist}
	}
	digest, err := s.digest(p, e.Size)
	if err != nil {
		return err
	}
	if digest != e.Digest {
		return errDamaged
	}
	_ = restrictMode(p, e, 0o400) // it was made no wider, and FAT has no modes
	s.setTime(p.name, e)
	if err := p.Sync(); err != nil {
		return err
	}
	return s.disk.Publish(p.name, e.Name, s.options.Overwrite)
}

// updateExisting gives what was there already the entry's mode and time.
func (s *Store) updateExisting(e *Entry) error {
	f, err := s.OpenExisting(e)
	if err != nil {
		return err
	}
	defer f.Close()
	ownerBits := fs.FileMode(0o400)
	if e.Kind == item.Folder {
		ownerBits = 0o700
	} else if !e.existing.ModTime().Equal(e.Modified) {
		s.setTime(e.Name, e)
	}
	if err := restrictMode(f, e, ownerBits); err != nil {
		s.warnCannotSet("mode", e, err)
	}
	return nil
}

// restrictMode gives f the entry's mode and ownerBits, less any right that f or what it replaces
// lacks. The one right that a file can gain is to be run, by those who may read it.
func restrictMode(f Handle, e *Entry, ownerBits fs.FileMode) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	allowed := info.Mode().Perm()
	if e.hasExistingFile() {
		allowed &= e.existing.Mode() | ownerBits
		keptGroup := copyGroup(f, e.existing)
		if !keptGroup {
			// Its new group gets no more than anyone.
			othersBits := allowed & 0o007
			allowed &= 0o707 | othersBits<<3
		}
	}
	if e.Kind == item.File {
		readBits := allowed & 0o444
		allowed |= readBits >> 2
	}
	mode := allowed & (e.Mode | ownerBits)
	if mode == info.Mode().Perm() {
		return nil
	}
	if info.IsDir() {
		mode |= info.Mode() & (fs.ModeSetgid | fs.ModeSticky)
	}
	return f.Chmod(mode)
}

// setTime gives the file with this name the entry's time, if that travelled.
func (s *Store) setTime(name string, e *Entry) {
	if e.Modified.IsZero() {
		return
	}
	if err := s.disk.Chtimes(name, time.Time{}, e.Modified); err != nil {
		s.warnCannotSet("time", e, err)
	}
}

func (s *Store) warnCannotSet(what string, e *Entry, err error) {
	s.options.Warn(fmt.Errorf("cannot set the %s of %s: %w", what, item.LocalPath(s.options.Folder, e.Name), safefile.Cause(err)))
}
