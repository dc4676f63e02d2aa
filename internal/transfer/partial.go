package transfer

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"time"
)

// A partial file is the first bytes of an item and nothing else. It lies at the top of the output folder:
//
//	.nfcsec-v2-<slot>-<random>-<a hint of the item's name>.part
//	.nfcsec-v1-<slot>-<start of the item's SHA-256>.part
//
// The slot is a hash of the peer's identity and the item's name. Whoever writes one of version 2 holds
// its lock. One of version 1 has no lock, so nothing tells whether it is in use, and it is only read.
const (
	partialPrefix = ".nfcsec-"
	lockedPrefix  = partialPrefix + "v2-"
	partialSuffix = ".part"
	slotSize      = 16
)

// Limits on the partial files under a listener, besides MaxSize.
const (
	maxPartials   = 256
	maxPartialAge = 7 * 24 * time.Hour
)

// Partial is a hidden file that an unfinished transfer has left.
type Partial struct {
	Path     string
	Size     int64
	Modified time.Time
}

// Partials lists those in an output folder, the oldest first. With remove, it also deletes them, and
// returns those that it did delete.
func Partials(folder string, remove bool) (list []Partial, err error) {
	d, err := openDisk(folder)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	found, err := listPartials(d, ".")
	for _, info := range found {
		if remove {
			if failed := d.RemoveAll(info.Name()); failed != nil {
				err = cmp.Or(err, fmt.Errorf("%w in the output folder: %w", ErrStore, failed))
				continue
			}
		}
		list = append(list, Partial{within(folder, info.Name()), info.Size(), info.ModTime()})
	}
	return list, err
}

func listPartials(d disk, folder string) (found []fs.FileInfo, err error) {
	err = eachEntry(d, folder, func(entry fs.DirEntry) {
		if slotIn(entry.Name()) != "" {
			if info, err := d.Lstat(path.Join(folder, entry.Name())); err == nil {
				found = append(found, info)
			}
		}
	})
	slices.SortFunc(found, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	return found, err
}

// slotIn returns the slot of a partial file's name, and nothing for any other name.
func slotIn(name string) string {
	for _, prefix := range []string{lockedPrefix, partialPrefix + "v1-"} {
		if rest, ok := strings.CutPrefix(name, prefix); ok && len(rest) > slotSize && strings.HasSuffix(rest, partialSuffix) {
			return rest[:slotSize]
		}
	}
	return ""
}

func (s *store) slot(name string) string {
	sum := sha256.Sum256([]byte(s.peer + "\x00" + name))
	return fmt.Sprintf("%x", sum[:slotSize/2])
}

// newName returns a path in a folder for a partial file of the item with this name.
func (s *store) newName(folder, name string) string {
	hint := strings.Map(func(r rune) rune {
		if r == ' ' || !portable(r) {
			return '_'
		}
		return r
	}, path.Base(name))
	return path.Join(folder, lockedPrefix+s.slot(name)+"-"+strings.ToLower(rand.Text()[:8])+"-"+hint[:min(len(hint), 40)]+partialSuffix)
}

// partial is a partial file that this process alone writes.
type partial struct {
	file
	name string
	size int64
	kept int64 // how much of it to keep if this session proves suspect
}

func (p *partial) Write(data []byte) (int, error) {
	n, err := p.WriteAt(data, p.size)
	p.size += int64(n)
	return n, err
}

// create makes an empty partial file that no one can read who may not read the item, or what it replaces.
func (s *store) create(folder string, a *arrival) (*partial, error) {
	perm := a.Mode | 0o600
	if a.there != nil && a.there.Mode().IsRegular() {
		perm &= a.there.Mode() | 0o711
	}
	for range 3 {
		name := s.newName(folder, a.Name)
		f, err := s.Open(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
		if err != nil {
			return nil, err
		}
		// Where there are no locks, no one else can lock it either, and so no one else writes to it.
		if p := (&partial{file: f, name: name}); !errors.Is(lock(f), errLocked) {
			return s.adopt(p, a), nil
		}
		f.Close() // another receiver was quicker
	}
	return nil, errLocked
}

func (s *store) adopt(p *partial, a *arrival) *partial {
	s.open[p] = true
	_ = s.restrict(p, a, 0o600) // FAT has no modes
	return p
}

// clone copies the start of a file into a new partial file.
func (s *store) clone(folder string, a *arrival, from io.ReaderAt, size int64) (*partial, error) {
	p, err := s.create(folder, a)
	if err != nil {
		return nil, err
	}
	if _, err = copyStart(s.ctx, p, from, size); err == nil {
		err = p.Sync()
	}
	if err != nil {
		s.release(p, 0)
		return nil, err
	}
	p.kept = p.size
	return p, nil
}

// claim takes over a partial file, or a copy if it may be in use or have another name. It returns nil
// if the file cannot be read.
func (s *store) claim(a *arrival, info fs.FileInfo) (*partial, error) {
	name := info.Name()
	f, err := s.Open(name, os.O_RDWR, 0)
	writable := err == nil
	if !writable {
		if f, err = s.Open(name, os.O_RDONLY, 0); err != nil {
			return nil, nil // it is someone else's, or has gone
		}
	}
	if writable && strings.HasPrefix(name, lockedPrefix) && lock(f) == nil && hasOneName(f) && s.isAt(name, f) {
		if info, err := f.Stat(); err == nil {
			return s.adopt(&partial{file: f, name: name, size: info.Size(), kept: info.Size()}, a), nil
		}
	}
	defer f.Close()
	return s.clone(".", a, f, info.Size())
}

// isAt reports whether an open file still has a name.
func (s *store) isAt(name string, f file) bool {
	named, err := s.Lstat(name)
	opened, statErr := f.Stat()
	return err == nil && statErr == nil && os.SameFile(named, opened)
}

// release closes a partial file, and keeps so many bytes of it.
func (s *store) release(p *partial, keep int64) {
	if keep == 0 {
		_ = s.RemoveAll(p.name)
	} else if keep < p.size && hasOneName(p) && s.isAt(p.name, p) {
		_ = p.Truncate(keep)
	}
	p.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, p)
}

// removeIdle removes a partial file unless a receiver has it open.
func (s *store) removeIdle(folder string, info fs.FileInfo) bool {
	name := path.Join(folder, info.Name())
	if info.Mode().IsRegular() || info.IsDir() {
		f, err := s.Open(name, os.O_RDONLY, 0)
		if err != nil {
			return errors.Is(err, fs.ErrNotExist)
		}
		defer f.Close()
		if errors.Is(lock(f), errLocked) {
			return false
		}
	}
	return s.RemoveAll(name) == nil
}

// partialsIn lists a folder only once. One that cannot be listed may still take files.
func (s *store) partialsIn(folder string) []fs.FileInfo {
	if _, listed := s.found[folder]; !listed {
		s.found[folder], _ = listPartials(s, folder)
	}
	return s.found[folder]
}

// removeLeft removes what a receiver that was killed has left in a folder for the item with this name.
func (s *store) removeLeft(folder, name string) {
	slot := s.slot(name)
	for _, info := range s.partialsIn(folder) {
		if slotIn(info.Name()) == slot {
			s.removeIdle(folder, info)
		}
	}
}

// findPartials claims the longest partial file of each item that is due. It first refuses any item
// that would need to replace a file and may not.
func (s *store) findPartials(arrivals []*arrival) (held []holding, err error) {
	if i := slices.IndexFunc(arrivals, func(a *arrival) bool { return a.Kind == File && a.there != nil && !a.same }); i >= 0 && !s.to.Overwrite {
		return nil, exists(arrivals[i])
	}
	slots := map[string][]fs.FileInfo{}
	for _, info := range s.partialsIn(".") {
		slots[slotIn(info.Name())] = append(slots[slotIn(info.Name())], info)
	}
	for i, a := range arrivals {
		var best fs.FileInfo
		for _, info := range slots[s.slot(a.Name)] {
			if info.Mode().IsRegular() && info.Size() > 0 && info.Size() <= a.Size && (best == nil || info.Size() > best.Size()) {
				best = info
			}
		}
		if best == nil || a.same || len(held) == maxPartials {
			continue
		}
		if a.part, err = s.claim(a, best); err == nil && a.part != nil {
			a.hash = sha256.New()
			if a.part.size, err = copyStart(s.ctx, a.hash, a.part, min(a.part.size, a.Size)); a.part.size > 0 {
				held = append(held, holding{i, a.part.size, digestOf(a.hash)})
			}
		}
		if err != nil {
			return nil, failure(a, err)
		}
	}
	return held, nil
}

// tidy removes the partial files that these items have no more use for. Under a listener it then
// removes the oldest of the others, until they and this transfer together are within the limits.
func (s *store) tidy(arrivals []*arrival) {
	var size int64
	slots, ours := map[string]bool{}, map[string]bool{}
	for _, a := range arrivals {
		if slots[s.slot(a.Name)] = true; a.held == 0 {
			s.discard(a)
		} else if a.part != nil {
			ours[a.part.name] = true
		}
		if !a.same {
			size += a.Size
		}
	}
	others := slices.DeleteFunc(s.partialsIn("."), func(info fs.FileInfo) bool {
		return ours[info.Name()] || slots[slotIn(info.Name())] && s.removeIdle(".", info)
	})
	if s.found["."] = nil; !s.to.Listening {
		return
	}
	for _, info := range others {
		size += info.Size()
	}
	count := len(others) + min(len(arrivals), maxGroup)
	for _, info := range others {
		if (s.to.checkSize(size) != nil || count > maxPartials || time.Since(info.ModTime()) > maxPartialAge) && s.removeIdle(".", info) {
			size, count = size-info.Size(), count-1
			s.warn(fmt.Errorf("removed the partial file %s, as it was old or room was needed", info.Name()))
		}
	}
}
