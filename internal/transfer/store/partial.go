package store

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"

	"nfcsec/internal/transfer/item"
)

// A partial file is the first bytes of an item and nothing else. It lies at the top of the output folder:
//
//	.nfcsec-v2-<key>-<random>-<a hint of the item's name>.part
//	.nfcsec-v1-<key>-<start of the item's SHA-256>.part
//
// The key is a hash of the peer's identity and the item's name. Whoever writes one of version 2 holds
// its lock. One of version 1 has no lock, so nothing tells whether it is in use, and it is only read.
const (
	partialPrefixV1 = item.ReservedPrefix + "v1-"
	partialPrefixV2 = item.ReservedPrefix + "v2-"
	partialSuffix   = ".part"
	keySize         = 16 // hex digits
	maxHint         = 40
)

// partialKey returns the key for the peer's item with this name.
func (s *Store) partialKey(name string) string {
	sum := sha256.Sum256([]byte(s.options.Peer + "\x00" + name))
	return fmt.Sprintf("%x", sum[:keySize/2])
}

// keyIn returns the key in a partial file's name, and nothing for any other name.
func keyIn(name string) string {
	for _, prefix := range []string{partialPrefixV2, partialPrefixV1} {
		rest, ok := strings.CutPrefix(name, prefix)
		if ok && len(rest) > keySize && strings.HasSuffix(rest, partialSuffix) {
			return rest[:keySize]
		}
	}
	return ""
}

// reservePartialName returns a path in a folder for a partial file of the item with this name, and makes
// room for it. Every partial file gets its name here, so none escapes the limit on their number.
func (s *Store) reservePartialName(folder, name string) string {
	if folder == "." {
		s.makeRoomForPartials(1)
	}
	hint := strings.Map(func(r rune) rune {
		if r == ' ' || !isPortable(r) {
			return '_'
		}
		return r
	}, path.Base(name))
	hint = hint[:min(len(hint), maxHint)]
	random := strings.ToLower(rand.Text()[:8])
	return path.Join(folder, partialPrefixV2+s.partialKey(name)+"-"+random+"-"+hint+partialSuffix)
}

// partial is a partial file that this process alone writes.
type partial struct {
	Handle
	name       string
	size       int64
	checkpoint int64 // how much of it to keep if this session fails a check
}

func (p *partial) Write(data []byte) (int, error) {
	n, err := p.WriteAt(data, p.size)
	p.size += int64(n)
	return n, err
}

// makePrivate takes all rights from everyone but the owner. FAT has no modes, and may refuse.
func (p *partial) makePrivate() { _ = p.Chmod(privateMode) }

// createPartial makes an empty partial file.
func (s *Store) createPartial(folder string, e *Entry, perm fs.FileMode) (*partial, error) {
	for range 3 {
		name := s.reservePartialName(folder, e.Name)
		f, err := s.disk.Open(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
		if err != nil {
			return nil, err
		}
		// Any other failure means that there are no locks here. No one else can then lock it either,
		// and so no one else writes to it.
		err = lockFile(f)
		if !errors.Is(err, errLocked) {
			return s.trackPartial(f, name, 0), nil
		}
		f.Close() // another receiver was quicker
	}
	return nil, errLocked
}

// trackPartial adds a locked file to those that Close must close.
func (s *Store) trackPartial(f Handle, name string, size int64) *partial {
	p := &partial{Handle: f, name: name, size: size, checkpoint: size}
	s.open[p] = true
	return p
}

// copyToPartial copies the start of a file into a new partial file.
func (s *Store) copyToPartial(folder string, e *Entry, from io.ReaderAt, size int64) (*partial, error) {
	p, err := s.createPartial(folder, e, privateMode)
	if err != nil {
		return nil, err
	}
	_, err = io.Copy(p, item.ReadPrefix(s.ctx, from, size))
	if err == nil {
		err = p.Sync()
	}
	if err != nil {
		s.closePartial(p, 0)
		return nil, err
	}
	p.checkpoint = p.size
	return p, nil
}

// closePartial closes a partial file, and keeps so many bytes of it. With none to keep, it removes it.
func (s *Store) closePartial(p *partial, keep int64) {
	if keep == 0 {
		_ = s.disk.RemoveAll(p.name)
	} else if keep < p.size && s.isOnlyAt(p.name, p) {
		_ = p.Truncate(keep)
	}
	p.Close()
	if keep > 0 {
		s.noteIdle(p.name)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, p)
}

// isAt reports whether an open file still has a name.
func (s *Store) isAt(name string, f Handle) bool {
	named, err := s.disk.Lstat(name)
	if err != nil {
		return false
	}
	opened, err := f.Stat()
	return err == nil && os.SameFile(named, opened)
}

// isOnlyAt is isAt for a file that must have no other name, as writing would change that one too.
func (s *Store) isOnlyAt(name string, f Handle) bool { return HasOneName(f) && s.isAt(name, f) }

// FindPartials opens and hashes the longest partial file of each entry that is not stored already. It
// removes the entries' other partial files.
func (s *Store) FindPartials(entries []*Entry) ([]item.Prefix, error) {
	byKey := map[string][]fs.FileInfo{}
	for _, info := range s.idleIn(".") {
		key := keyIn(info.Name())
		byKey[key] = append(byKey[key], info)
	}
	limit := MaxPartials
	if s.options.Listening {
		limit = maxResumed
	}
	var candidates []item.Prefix
	for i, e := range entries {
		if len(s.open) == limit {
			break
		}
		longest := longestUsable(byKey[s.partialKey(e.Name)], e.Size)
		if longest == nil || e.AlreadyStored {
			continue
		}
		size, err := s.resumePartial(e, longest)
		if err != nil {
			return nil, e.StoreError(err)
		}
		if size > 0 {
			candidates = append(candidates, item.Prefix{Index: i, Size: size, Digest: item.DigestOf(e.Hash)})
		}
	}
	s.removeIdleOf(entries)
	return candidates, nil
}

// longestUsable returns the longest of these files that could be the start of one of this size, or nil.
func longestUsable(partials []fs.FileInfo, size int64) fs.FileInfo {
	var longest fs.FileInfo
	for _, info := range partials {
		usable := info.Mode().IsRegular() && 0 < info.Size() && info.Size() <= size
		if usable && (longest == nil || info.Size() > longest.Size()) {
			longest = info
		}
	}
	return longest
}

// resumePartial makes a partial file the entry's own, hashes it, and returns how many bytes it holds.
func (s *Store) resumePartial(e *Entry, info fs.FileInfo) (int64, error) {
	p, err := s.claimPartial(e, info)
	if err != nil || p == nil {
		return 0, err
	}
	e.partial = p
	e.Hash = sha256.New()
	p.size, err = io.Copy(e.Hash, item.ReadPrefix(s.ctx, p, min(p.size, e.Size)))
	return p.size, err
}

// claimPartial takes over a partial file, or a copy if it may be in use or have another name. It
// returns nil if the file cannot be read.
func (s *Store) claimPartial(e *Entry, info fs.FileInfo) (*partial, error) {
	name := info.Name()
	f, err := s.disk.Open(name, os.O_RDWR, 0)
	writable := err == nil
	if !writable {
		f, err = s.disk.Open(name, os.O_RDONLY, 0)
	}
	if err != nil {
		return nil, nil // it is someone else's, or has gone
	}
	if writable && strings.HasPrefix(name, partialPrefixV2) {
		locked := lockFile(f) == nil
		if locked && s.isOnlyAt(name, f) {
			if now, err := f.Stat(); err == nil {
				s.noteInUse(name)
				p := s.trackPartial(f, name, now.Size())
				p.makePrivate() // an earlier release gave it the entry's mode
				return p, nil
			}
		}
	}
	defer f.Close()
	return s.copyToPartial(".", e, f, info.Size())
}
