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

// Limits that LimitPartials applies, besides a size.
const (
	MaxPartials   = 256
	MaxPartialAge = 7 * 24 * time.Hour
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

// partialsIn lists a folder only once. One that cannot be listed may still take files.
func (s *Store) partialsIn(folder string) []fs.FileInfo {
	if _, listed := s.listed[folder]; !listed {
		s.listed[folder], _ = listPartials(s.disk, folder)
	}
	return s.listed[folder]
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
	for _, info := range s.partialsIn(folder) {
		if keyIn(info.Name()) == key {
			s.removeUnlessLocked(folder, info)
		}
	}
}

// RemoveStalePartials removes the partial files of these entries that they will not go on with. It
// returns those that are left and that this Store does not use, the oldest first.
func (s *Store) RemoveStalePartials(entries []*Entry) (others []fs.FileInfo) {
	ourKeys := map[string]bool{}
	inUse := map[string]bool{}
	for _, e := range entries {
		ourKeys[s.partialKey(e.Name)] = true
		if e.Held == 0 {
			s.Discard(e)
		} else if e.partial != nil {
			inUse[e.partial.name] = true
		}
	}
	for _, info := range s.partialsIn(".") {
		if inUse[info.Name()] {
			continue
		}
		if ourKeys[keyIn(info.Name())] {
			if gone := s.removeUnlessLocked(".", info); gone {
				continue
			}
		}
		others = append(others, info)
	}
	s.listed["."] = nil
	return others
}

// Room is what a transfer needs for partial files of its own.
type Room struct {
	Files int
	Bytes int64
}

// LimitPartials removes the oldest of the other partial files, until they and the room that is needed
// are together within maxSize and MaxPartials. It also removes any older than MaxPartialAge.
func (s *Store) LimitPartials(others []fs.FileInfo, needed Room, maxSize int64) {
	count := needed.Files + len(others)
	size := needed.Bytes
	for _, info := range others {
		size += info.Size()
	}
	for _, info := range others {
		tooLarge := item.CheckSize(size, maxSize) != nil
		tooMany := count > MaxPartials
		tooOld := time.Since(info.ModTime()) > MaxPartialAge
		if !tooLarge && !tooMany && !tooOld {
			continue
		}
		if gone := s.removeUnlessLocked(".", info); gone {
			size -= info.Size()
			count--
			s.options.Warn(fmt.Errorf("removed the partial file %s, as it was old or room was needed", info.Name()))
		}
	}
}
