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

// ErrChangedHere means that the file that had an entry's name is no longer as it was found.
var ErrChangedHere = errors.New("it was changed here meanwhile")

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
		if digest, ok := s.digestExisting(e, e.Size); ok {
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

// OwnFiles has, by name, the files that one receiver has written.
type OwnFiles map[string]OwnFile

// An OwnFile is known by its content, as an edit can keep a file's size and time.
type OwnFile struct {
	Size   int64
	Digest item.Digest
}

// noteOwn records that this receiver has written an entry's file.
func (s *Store) noteOwn(e *Entry) {
	if s.options.Own != nil {
		s.options.Own[e.Name] = OwnFile{Size: e.Size, Digest: e.Digest}
	}
}

// isOwn reports whether the file that has an entry's name holds just what this receiver wrote there.
func (s *Store) isOwn(e *Entry) bool {
	own, written := s.options.Own[e.Name]
	if !written {
		return false
	}
	digest, ok := s.digestExisting(e, own.Size)
	return ok && digest == own.Digest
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
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrChangedHere
	}
	if err != nil {
		return nil, err
	}
	if now.Mode().Type() != e.existing.Mode().Type() {
		return nil, ErrChangedHere
	}
	if differ(now, e.existing) && !now.IsDir() {
		return nil, ErrChangedHere
	}
	return s.disk.Open(e.Name, os.O_RDONLY, 0)
}

// digestExisting hashes what has an entry's name, if that is a readable file of this size.
func (s *Store) digestExisting(e *Entry, size int64) (item.Digest, bool) {
	if !e.hasExistingFile() || e.existing.Size() != size {
		return item.Digest{}, false
	}
	f, err := s.OpenExisting(e)
	if err != nil {
		return item.Digest{}, false
	}
	defer f.Close()
	digest, err := s.digest(f, size)
	return digest, err == nil
}

// digest hashes one byte more than expected, so that a longer file has another digest.
func (s *Store) digest(f Handle, size int64) (item.Digest, error) {
	h := sha256.New()
	_, err := io.Copy(h, item.ReadPrefix(s.ctx, f, size+1))
	return item.DigestOf(h), err
}
