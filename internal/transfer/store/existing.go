package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"nfcsec/internal/transfer/item"
)

var errExistingChanged = errors.New("it was changed here meanwhile")

// FindExisting notes what has each entry's name, and returns the files that may be the entry itself.
func (s *Store) FindExisting(entries []*Entry) ([]item.Prefix, error) {
	var candidates []item.Prefix
	for i, e := range entries {
		info, err := s.disk.Lstat(e.Name)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, e.StoreError(err)
		}
		e.existing = info
		if info.IsDir() != (e.Kind == item.Folder) {
			return nil, fmt.Errorf("%w, and is not a %v", e.existsError(), e.Kind)
		}
		if digest, ok := s.digestExisting(e); ok {
			candidates = append(candidates, item.Prefix{Index: i, Size: e.Size, Digest: digest})
		}
	}
	return candidates, s.ctx.Err()
}

// CheckNoneReplaced fails if an entry would replace a file that it may not.
func (s *Store) CheckNoneReplaced(entries []*Entry) error {
	for _, e := range entries {
		nameTaken := e.Kind == item.File && e.existing != nil && !e.AlreadyStored
		if nameTaken && !s.mayReplace(e) {
			return e.existsError()
		}
	}
	return nil
}

func (s *Store) mayReplace(e *Entry) bool { return s.options.Overwrite || s.isOwn(e) }

// OwnFiles has, by name, the files that one receiver has written, as it left them.
type OwnFiles map[string]fs.FileInfo

// noteOwn records that f, which has the entry's name, is as this receiver wrote it.
func (s *Store) noteOwn(e *Entry, f Handle) {
	if s.options.Own == nil {
		return
	}
	if info, err := f.Stat(); err == nil {
		s.options.Own[e.Name] = info
	}
}

// isOwn reports whether this receiver wrote the file that has an entry's name, and no one has changed it.
func (s *Store) isOwn(e *Entry) bool {
	own, written := s.options.Own[e.Name]
	if !written || !e.hasExistingFile() {
		return false
	}
	return os.SameFile(own, e.existing) && !differ(own, e.existing)
}

// differ reports whether a file was written to between two looks at it.
func differ(a, b fs.FileInfo) bool { return a.Size() != b.Size() || !a.ModTime().Equal(b.ModTime()) }

// ExistingFileSize returns the size of the regular file that has the entry's name, if one has.
func (e *Entry) ExistingFileSize() (size int64, ok bool) {
	if !e.hasExistingFile() {
		return 0, false
	}
	return e.existing.Size(), true
}

func (e *Entry) hasExistingFile() bool { return e.existing != nil && e.existing.Mode().IsRegular() }

// refreshExisting looks again at what has an entry's name.
func (s *Store) refreshExisting(e *Entry) { e.existing, _ = s.disk.Lstat(e.Name) }

// OpenExisting opens, for reading, the file or folder that had an entry's name. It fails if that has
// changed since.
func (s *Store) OpenExisting(e *Entry) (Handle, error) {
	now, err := s.disk.Lstat(e.Name)
	if err != nil {
		return nil, err
	}
	if now.Mode().Type() != e.existing.Mode().Type() {
		return nil, errExistingChanged
	}
	if differ(now, e.existing) && !now.IsDir() {
		return nil, errExistingChanged
	}
	return s.disk.Open(e.Name, os.O_RDONLY, 0)
}

// digestExisting hashes what has an entry's name, if that is a readable file of its size.
func (s *Store) digestExisting(e *Entry) (item.Digest, bool) {
	if !e.hasExistingFile() || e.existing.Size() != e.Size {
		return item.Digest{}, false
	}
	f, err := s.OpenExisting(e)
	if err != nil {
		return item.Digest{}, false
	}
	defer f.Close()
	digest, err := s.digest(f, e.Size)
	return digest, err == nil
}

// digest hashes one byte more than expected, so that a longer file has another digest.
func (s *Store) digest(f Handle, size int64) (item.Digest, error) {
	h := sha256.New()
	_, err := io.Copy(h, item.ReadPrefix(s.ctx, f, size+1))
	return item.DigestOf(h), err
}
