package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"time"

	"nfcsec/internal/transfer/item"
)

// Limits on a listener's partial files, besides a size.
const (
	MaxPartials   = 256
	MaxPartialAge = 7 * 24 * time.Hour

	// maxResumed is how many one transfer may go on with. They cannot be removed while it lasts, so the
	// rest of MaxPartials is left for the files that wait together for their check.
	maxResumed = MaxPartials / 2
)

// Partial is a hidden file that an unfinished transfer has left.
type Partial struct {
	Path     string
	Size     int64
	Modified time.Time
}

// Partials lists those in an output folder, the oldest first. With remove, it also deletes them, and
// returns those that it did delete.
func Partials(folder string, remove bool) ([]Partial, error) {
	disk, err := openDisk(folder)
	if err != nil {
		return nil, err
	}
	defer disk.Close()
	found, firstErr := listPartials(disk, ".")
	var list []Partial
	for _, info := range found {
		if remove {
			if err := disk.RemoveAll(info.Name()); err != nil {
				firstErr = cmp.Or(firstErr, fmt.Errorf("%w in the output folder: %w", ErrStore, err))
				continue
			}
		}
		list = append(list, Partial{Path: item.LocalPath(folder, info.Name()), Size: info.Size(), Modified: info.ModTime()})
	}
	return list, firstErr
}

// listPartials returns the oldest first.
func listPartials(disk Disk, folder string) ([]fs.FileInfo, error) {
	var found []fs.FileInfo
	err := eachEntry(disk, folder, func(entry fs.DirEntry) {
		if keyIn(entry.Name()) == "" {
			return
		}
		if info, err := disk.Lstat(path.Join(folder, entry.Name())); err == nil {
			found = append(found, info)
		}
	})
	slices.SortFunc(found, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	return found, err
}

// idleIn returns the partial files in a folder that this Store does not have open, the oldest first.
// It lists a folder only once. One that cannot be listed may still take files.
func (s *Store) idleIn(folder string) []fs.FileInfo {
	if _, listed := s.idle[folder]; !listed {
		s.idle[folder], _ = listPartials(s.disk, folder)
	}
	return s.idle[folder]
}

// noteInUse follows the opening of a partial file at the top of the output folder.
func (s *Store) noteInUse(name string) {
	s.idle["."] = slices.DeleteFunc(s.idleIn("."), func(info fs.FileInfo) bool { return info.Name() == name })
}

// noteIdle follows the closing of one that stays there.
func (s *Store) noteIdle(name string) {
	idle, listed := s.idle["."]
	if !listed {
		return
	}
	if info, err := s.disk.Lstat(name); err == nil {
		s.idle["."] = append(idle, info)
	}
}

// removeIdle calls remove for each idle partial file in a folder, the oldest first, and forgets those
// that it reports gone.
func (s *Store) removeIdle(folder string, remove func(fs.FileInfo) (gone bool)) {
	s.idle[folder] = slices.DeleteFunc(s.idleIn(folder), remove)
}

// removeUnlessLocked removes a partial file that no receiver has open, and reports whether it is gone.
func (s *Store) removeUnlessLocked(folder string, info fs.FileInfo) bool {
	name := path.Join(folder, info.Name())
	if info.Mode().IsRegular() || info.IsDir() {
		f, err := s.disk.Open(name, os.O_RDONLY, 0)
		if err != nil {
			return errors.Is(err, fs.ErrNotExist)
		}
		defer f.Close()
		if err := lockFile(f); errors.Is(err, errLocked) {
			return false
		}
	}
	return s.disk.RemoveAll(name) == nil
}

// removeLeftovers removes what a receiver that was killed has left in a folder for the item with this name.
func (s *Store) removeLeftovers(folder, name string) {
	key := s.partialKey(name)
	s.removeIdle(folder, func(info fs.FileInfo) bool {
		return keyIn(info.Name()) == key && s.removeUnlessLocked(folder, info)
	})
}

// removeIdleOf removes the partial files of these entries that they will not go on with.
func (s *Store) removeIdleOf(entries []*Entry) {
	keys := map[string]bool{}
	for _, e := range entries {
		keys[s.partialKey(e.Name)] = true
	}
	s.removeIdle(".", func(info fs.FileInfo) bool {
		return keys[keyIn(info.Name())] && s.removeUnlessLocked(".", info)
	})
}

// PrunePartials removes the partial files that FindPartials found and the peer did not confirm. A listener
// also removes those of other transfers that are too old, and then the oldest until the entries fit.
func (s *Store) PrunePartials(entries []*Entry) {
	var size int64
	for _, e := range entries {
		if e.Held == 0 {
			s.Discard(e)
		}
		if !e.AlreadyStored {
			size += e.Size
		}
	}
	if !s.options.Listening {
		return
	}
	for _, info := range s.idleIn(".") {
		size += info.Size()
	}
	s.removeIdle(".", func(info fs.FileInfo) bool {
		tooLarge := item.CheckSize(size, s.options.MaxSize) != nil
		tooOld := time.Since(info.ModTime()) > MaxPartialAge
		if !tooLarge && !tooOld {
			return false
		}
		gone := s.evict(info)
		if gone {
			size -= info.Size()
		}
		return gone
	})
	s.makeRoomForPartials(0)
}

// makeRoomForPartials has a listener remove the oldest partial files, until n more are within MaxPartials.
func (s *Store) makeRoomForPartials(n int) {
	if !s.options.Listening {
		return
	}
	count := len(s.idleIn(".")) + len(s.open) + n
	s.removeIdle(".", func(info fs.FileInfo) bool {
		if count <= MaxPartials {
			return false
		}
		gone := s.evict(info)
		if gone {
			count--
		}
		return gone
	})
}

// evict removes a partial file that someone might still have resumed, and so it warns.
func (s *Store) evict(info fs.FileInfo) (gone bool) {
	gone = s.removeUnlessLocked(".", info)
	if gone {
		s.options.Warn(fmt.Errorf("removed the partial file %s, as it was old or room was needed", info.Name()))
	}
	return gone
}
