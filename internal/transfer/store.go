package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"sync"
	"time"

	"nfcsec/internal/safefile"
)

// store is the output folder while one line lasts.
type store struct {
	disk
	ctx   context.Context
	to    Destination
	peer  string
	warn  func(error)
	found map[string][]fs.FileInfo // the partial files in some folders, when first looked for

	mu   sync.Mutex // a line that has paused may end at any time
	open map[*partial]bool
}

// openStore goes by the folder's path, which may lead elsewhere than it did for the last transfer.
func openStore(ctx context.Context, to Destination, open func(string) (disk, error), peer string, warn func(error)) (*store, error) {
	d, err := open(to.Folder)
	if err != nil {
		return nil, fmt.Errorf("%w in the output folder: %w", ErrStore, safefile.Cause(err))
	}
	return &store{disk: d, ctx: ctx, to: to, peer: peer, warn: warn, found: map[string][]fs.FileInfo{}, open: map[*partial]bool{}}, nil
}

// close keeps the partial files, and unless all is set takes back what this session added to them.
func (s *store) close(all bool) {
	for p := range s.open {
		if all {
			p.kept = p.size
		}
		s.release(p, p.kept)
	}
	s.Close()
}

// trust keeps what has come so far, whatever a later session does.
func (s *store) trust() {
	for p := range s.open {
		p.kept = p.size
	}
}

var errMoved = errors.New("the output folder was moved or removed")

func (s *store) checkInPlace() error {
	named, err := os.Stat(s.to.Folder)
	opened, openedErr := s.Lstat(".")
	if err != nil || openedErr != nil || !os.SameFile(named, opened) {
		return errMoved
	}
	return nil
}

// undisturbed reports whether the folder and the open partial files are still where they were, and nowhere else.
func (s *store) undisturbed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.open {
		if !s.isAt(p.name, p) || !hasOneName(p) {
			return false
		}
	}
	return s.checkInPlace() == nil
}

func failure(a *arrival, err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	return fmt.Errorf("%w %q: %w", ErrStore, a.Name, safefile.Cause(err))
}

func exists(a *arrival) error { return fmt.Errorf("%q %w", a.Name, ErrExists) }

// findFiles notes what has each item's name, and returns the files that may be the item itself.
func (s *store) findFiles(arrivals []*arrival) (held []holding, err error) {
	for i, a := range arrivals {
		a.there, err = s.Lstat(a.Name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			a.there = nil
		case err != nil:
			return nil, failure(a, err)
		case a.there.IsDir() != (a.Kind == Folder):
			return nil, fmt.Errorf("%w, and is not a %v", exists(a), a.Kind)
		default:
			if digest, ok := s.digestThere(a); ok {
				held = append(held, holding{i, a.Size, digest})
			}
		}
	}
	return held, s.ctx.Err()
}

// openThere opens the file or folder that had an item's name, and fails if another has it now.
func (s *store) openThere(a *arrival) (file, error) {
	info, err := s.Lstat(a.Name)
	if err != nil {
		return nil, err
	}
	if info.Mode().Type() != a.there.Mode().Type() || !info.IsDir() && (info.Size() != a.there.Size() || !info.ModTime().Equal(a.there.ModTime())) {
		return nil, errors.New("it was changed here meanwhile")
	}
	return s.Open(a.Name, os.O_RDONLY, 0)
}

// digestThere hashes what has an item's name, if that is a readable file of its size.
func (s *store) digestThere(a *arrival) (Digest, bool) {
	if !a.there.Mode().IsRegular() || a.there.Size() != a.Size {
		return Digest{}, false
	}
	f, err := s.openThere(a)
	if err != nil {
		return Digest{}, false
	}
	defer f.Close()
	digest, err := s.digest(f, a.Size)
	return digest, err == nil
}

// digest hashes one byte more than expected, so that a longer file has another digest.
func (s *store) digest(f file, size int64) (Digest, error) {
	h := sha256.New()
	_, err := copyStart(s.ctx, h, f, size+1)
	return digestOf(h), err
}

// write adds data to an item's partial file, which it makes if there is none.
func (s *store) write(a *arrival, data []byte) (err error) {
	if a.part == nil {
		a.part, err = s.create(".", a)
	}
	if err == nil {
		_, err = a.part.Write(data)
	}
	if err != nil {
		return failure(a, err)
	}
	return nil
}

// discard forgets what is held of an item.
func (s *store) discard(a *arrival) {
	if a.part != nil {
		s.release(a.part, 0)
		a.part, a.held, a.resumed = nil, 0, 0
	}
}

// settle makes an item that is verified durable under its name.
func (s *store) settle(a *arrival) error {
	err := s.checkInPlace()
	switch {
	case err != nil:
	case a.skipped:
		if a.part != nil {
			s.release(a.part, a.part.kept)
		}
	case a.Kind == Folder:
		err = s.makeFolder(a)
	case a.same:
		s.removeLeft(path.Dir(a.Name), a.Name)
		err = s.update(a)
	default:
		if err := s.write(a, nil); err != nil { // an empty file has had no data
			return err
		}
		err = s.commit(a)
	}
	if errors.Is(err, fs.ErrExist) {
		return exists(a)
	} else if err != nil {
		return failure(a, err)
	}
	a.part, a.there = nil, nil
	return nil
}

func (s *store) makeFolder(a *arrival) error {
	err := s.Mkdir(a.Name, a.Mode|0o700)
	if !errors.Is(err, fs.ErrExist) {
		s.SyncFolder(path.Dir(a.Name))
		return err
	}
	if a.there, _ = s.Lstat(a.Name); a.there == nil || !a.there.IsDir() {
		return err
	}
	if s.to.Overwrite {
		return s.update(a)
	}
	return nil
}

// commit names a file. If its partial file has been deleted, or lies on another mount, it names a copy.
func (s *store) commit(a *arrival) error {
	a.there, _ = s.Lstat(a.Name)
	err := s.publish(a, a.part)
	if _, stuck := errors.AsType[*os.LinkError](err); stuck && !errors.Is(err, fs.ErrExist) {
		folder := path.Dir(a.Name)
		s.removeLeft(folder, a.Name)
		var beside *partial
		if beside, err = s.clone(folder, a, a.part, a.Size); err == nil {
			err = s.publish(a, beside)
			s.release(beside, 0)
		}
	}
	if errors.Is(err, fs.ErrExist) { // another receiver may have stored the same file
		if a.there, _ = s.Lstat(a.Name); a.there != nil {
			if digest, ok := s.digestThere(a); ok && digest == a.Digest {
				err = s.update(a)
			}
		}
	}
	if err == nil || errors.Is(err, errDamaged) {
		s.release(a.part, 0)
	}
	return err
}

var errDamaged = errors.New("its partial file was changed here meanwhile")

// publish reads a partial file back, and names it only if it holds what was verified.
func (s *store) publish(a *arrival, p *partial) error {
	if !s.isAt(p.name, p) {
		return &os.LinkError{Op: "rename", Old: p.name, New: a.Name, Err: fs.ErrNotExist}
	}
	if digest, err := s.digest(p, a.Size); err != nil {
		return err
	} else if digest != a.Digest {
		return errDamaged
	}
	_ = s.restrict(p, a, 0o400) // it was made no wider, and FAT has no modes
	s.setTime(p.name, a)
	if err := p.Sync(); err != nil {
		return err
	}
	return s.Publish(p.name, a.Name, s.to.Overwrite)
}

// update gives what was there already the item's mode and time.
func (s *store) update(a *arrival) error {
	f, err := s.openThere(a)
	if err != nil {
		return err
	}
	defer f.Close()
	owner := fs.FileMode(0o400)
	if a.Kind == Folder {
		owner = 0o700
	} else if !a.there.ModTime().Equal(a.Modified) {
		s.setTime(a.Name, a)
	}
	if err := s.restrict(f, a, owner); err != nil {
		s.warn(fmt.Errorf("cannot set the mode of %s: %w", within(s.to.Folder, a.Name), safefile.Cause(err)))
	}
	return nil
}

// restrict gives f the item's mode and the owner's bits, less any right that f or what it replaces
// lacks. The one right that a file can gain is to be run, by those who may read it.
func (s *store) restrict(f file, a *arrival, owner fs.FileMode) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	allowed := info.Mode().Perm()
	if a.there != nil && a.there.Mode().IsRegular() {
		if allowed &= a.there.Mode() | owner; !takeGroup(f, a.there) {
			allowed &= 0o707 | allowed&7<<3 // its new group gets no more than anyone
		}
	}
	if a.Kind == File {
		allowed |= allowed & 0o444 >> 2
	}
	mode := allowed & (a.Mode | owner)
	switch {
	case mode == info.Mode().Perm():
		return nil
	case info.IsDir():
		mode |= info.Mode() & (fs.ModeSetgid | fs.ModeSticky)
	}
	return f.Chmod(mode)
}

func (s *store) setTime(name string, a *arrival) {
	if a.Modified.IsZero() {
		return
	}
	if err := s.Chtimes(name, time.Time{}, a.Modified); err != nil {
		s.warn(fmt.Errorf("cannot set the time of %s: %w", within(s.to.Folder, a.Name), safefile.Cause(err)))
	}
}

// finish gives folders their times, which storing into them has changed.
func (s *store) finish(arrivals []*arrival) error {
	for _, a := range arrivals {
		if a.Kind == Folder {
			s.setTime(a.Name, a)
		}
	}
	if err := s.checkInPlace(); err != nil {
		return failure(arrivals[0], err)
	}
	return nil
}
