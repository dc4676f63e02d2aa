package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"

	"nfcsec/internal/safefile"
	"nfcsec/internal/transfer/item"
)

var (
	errDamaged = errors.New("its partial file was changed here meanwhile")
	// errNeedsCopy means that only a file made in the entry's folder can become the entry.
	errNeedsCopy = errors.New("its partial file cannot be moved into place")
)

// Commit gives an entry that is verified its name. A file is then durable, and a folder is after Finish.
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
		s.unsynced[path.Dir(e.Name)] = true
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

// syncFolders makes the new folders durable. It syncs a folder once, however many were made in it.
func (s *Store) syncFolders() error {
	for folder := range s.unsynced {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		s.disk.SyncFolder(folder)
		delete(s.unsynced, folder)
	}
	return nil
}

func (s *Store) commitFile(e *Entry) error {
	if err := s.syncFolders(); err != nil {
		return err
	}
	if folder := path.Dir(e.Name); folder != "." {
		s.removeLeftovers(folder, e.Name)
	}
	s.refreshExisting(e)
	wanted, err := s.accessFor(e)
	if err != nil {
		return err
	}
	err = s.publishPartial(e, wanted)
	if errors.Is(err, errNeedsCopy) {
		err = s.publishCopy(e, wanted)
	}
	// Another receiver may have stored the same file.
	if errors.Is(err, fs.ErrExist) {
		s.refreshExisting(e)
		if digest, ok := s.digestExisting(e, e.Size); ok && digest == e.Digest {
			err = s.updateExisting(e)
		}
	}
	if err == nil || errors.Is(err, errDamaged) {
		s.closePartial(e.partial, 0)
	}
	return err
}

// publishPartial moves an entry's partial file into place. It returns errNeedsCopy if that file was
// deleted, lies on another mount, or cannot be given what it would inherit in the entry's folder.
func (s *Store) publishPartial(e *Entry, wanted access) error {
	p := e.partial
	missesFolderACL := !copiesACLs && path.Dir(e.Name) != "."
	if missesFolderACL || !s.isAt(p.name, p) {
		return errNeedsCopy
	}
	if err := s.readBack(e, p); err != nil {
		return err
	}
	if err := grant(p, wanted); err != nil {
		p.makePrivate()
		return errNeedsCopy
	}
	err := s.publish(e, p)
	if err != nil {
		p.makePrivate()
	}
	_, renameFailed := errors.AsType[*os.LinkError](err)
	if renameFailed && !errors.Is(err, fs.ErrExist) {
		return errNeedsCopy
	}
	return err
}

// publishCopy copies an entry's partial file into the folder that it is bound for, and names the copy.
func (s *Store) publishCopy(e *Entry, wanted access) error {
	copied, err := s.copyToPartial(path.Dir(e.Name), e, e.partial, e.Size)
	if err != nil {
		return err
	}
	defer s.closePartial(copied, 0)
	if err := s.readBack(e, copied); err != nil {
		return err
	}
	grantErr := grant(copied, wanted)
	if err := s.publish(e, copied); err != nil {
		return err
	}
	if grantErr != nil && wanted.dependsOnGroup() {
		s.warnCannotSet("group and ACL", e, grantErr)
	}
	return nil
}

// readBack fails unless a partial file holds what was verified.
func (s *Store) readBack(e *Entry, p *partial) error {
	digest, err := s.digest(p, e.Size)
	if err == nil && digest != e.Digest {
		return errDamaged
	}
	return err
}

// publish gives a partial file the entry's time, syncs it and names it.
func (s *Store) publish(e *Entry, p *partial) error {
	timeErr := s.setTime(p.name, e)
	if err := p.Sync(); err != nil {
		return err
	}
	if err := s.disk.Publish(p.name, e.Name, s.mayReplace(e)); err != nil {
		return err
	}
	s.noteOwn(e)
	if timeErr != nil {
		s.warnCannotSet("time", e, timeErr)
	}
	return nil
}

// updateExisting gives what was there already the entry's mode, and a file its time too.
func (s *Store) updateExisting(e *Entry) error {
	f, err := s.OpenExisting(e)
	if err != nil {
		return err
	}
	defer f.Close()
	if e.Kind == item.File && !e.existing.ModTime().Equal(e.Modified) {
		if err := s.setTime(e.Name, e); err != nil {
			s.warnCannotSet("time", e, err)
		}
	}
	if err := narrowExisting(f, e); err != nil {
		s.warnCannotSet("mode", e, err)
	}
	return nil
}

func (s *Store) warnCannotSet(what string, e *Entry, err error) {
	s.options.Warn(fmt.Errorf("cannot set the %s of %s: %w", what, item.LocalPath(s.options.Folder, e.Name), safefile.Cause(err)))
}
