// Package store puts a transfer's files and folders into an output folder. It knows nothing of the
// peer's records.
//
// A receiver opens a Store for one list of entries. Before any data moves, it calls CheckNamesFit,
// FindExisting, CheckNoneReplaced, FindPartials and PrunePartials. It then passes each entry's
// data to Write, which keeps it in a hidden partial file, and calls Commit once that is verified.
// Finish and Close end the transfer.
package store

import (
	"context"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"os"
	"sync"

	"nfcsec/internal/safefile"
	"nfcsec/internal/transfer/item"
)

var (
	ErrExists = errors.New("already exists")
	ErrStore  = errors.New("cannot store")
	// ErrUnfit means that a name is safe, and the output folder's file system cannot hold it.
	ErrUnfit = errors.New("the output folder cannot hold the name")

	errMoved = errors.New("the output folder was moved or removed")
)

// Options say where a Store puts things, and for whom.
type Options struct {
	Folder    string
	Overwrite bool
	// Own, unless it is nil, takes each file that Commit writes. While such a file is unchanged, a later
	// Store with the same Own replaces it without Overwrite.
	Own OwnFiles
	// Listening keeps the folder's partial files within MaxPartials, MaxPartialAge and MaxSize bytes. A
	// MaxSize of zero is no limit.
	Listening bool
	MaxSize   int64
	// Peer is the sender's identity. A partial file is resumed only for the peer that began it.
	Peer string
	// Warn is told what went wrong without ending the transfer.
	Warn func(error)
	// OpenDisk is MakeDisk, except in tests.
	OpenDisk func(folder string) (Disk, error)
}

// Store is the output folder, open for one list of entries.
type Store struct {
	ctx     context.Context
	options Options
	disk    Disk
	// idle has the partial files that this Store does not have open, for the folders that it has listed.
	idle map[string][]fs.FileInfo
	// unsynced has the folders in which a folder was made since they were last synced.
	unsynced map[string]bool

	mu   sync.Mutex // Close may run during Undisturbed, as a paused transfer can end at any time
	open map[*partial]bool
}

// Entry is an item on its way into the output folder.
type Entry struct {
	item.Item
	// Held is how many of its bytes are here, and Resumed how many of those were here already.
	Held, Resumed int64
	// Hash has taken the bytes that are held.
	Hash hash.Hash
	// AlreadyStored means that the file that has its name is this very file.
	AlreadyStored bool
	// Skipped means that the sender could not read it.
	Skipped bool

	existing fs.FileInfo // what has its name, if anything
	partial  *partial
}

// StoreError returns the ErrStore for a local failure with this entry.
func (e *Entry) StoreError(cause error) error {
	if errors.Is(cause, context.Canceled) {
		return cause
	}
	return fmt.Errorf("%w %q: %w", ErrStore, e.Name, safefile.Cause(cause))
}

func (e *Entry) existsError() error { return fmt.Errorf("%q %w", e.Name, ErrExists) }

// Open goes by the folder's path, which may lead elsewhere than it did for the last transfer. Long
// reads stop when ctx ends.
func Open(ctx context.Context, options Options) (*Store, error) {
	disk, err := options.OpenDisk(options.Folder)
	if err != nil {
		return nil, fmt.Errorf("%w in the output folder: %w", ErrStore, safefile.Cause(err))
	}
	return &Store{
		ctx:      ctx,
		options:  options,
		disk:     disk,
		idle:     map[string][]fs.FileInfo{},
		unsynced: map[string]bool{},
		open:     map[*partial]bool{},
	}, nil
}

// Write adds data to an entry's partial file, which it makes if there is none.
func (s *Store) Write(e *Entry, data []byte) error {
	if e.partial == nil {
		p, err := s.createPartial(".", e, privateMode)
		if err != nil {
			return e.StoreError(err)
		}
		e.partial = p
	}
	if _, err := e.partial.Write(data); err != nil {
		return e.StoreError(err)
	}
	return nil
}

// Discard removes an entry's partial file, if it has one.
func (s *Store) Discard(e *Entry) {
	if e.partial == nil {
		return
	}
	s.closePartial(e.partial, 0)
	e.partial = nil
	e.Held = 0
	e.Resumed = 0
}

// SetAside closes an entry's partial file, if it has one, and leaves it for a later Store to go on with.
func (s *Store) SetAside(e *Entry) {
	if e.partial != nil {
		s.closePartial(e.partial, e.partial.size)
		e.partial = nil
	}
}

// Checkpoint makes Close keep all that has been written so far.
func (s *Store) Checkpoint() {
	for p := range s.open {
		p.checkpoint = p.size
	}
}

// Finish gives folders their times, which storing into them has changed, and makes them durable.
func (s *Store) Finish(entries []*Entry) error {
	for _, e := range entries {
		if e.Kind != item.Folder {
			continue
		}
		if err := s.setTime(e.Name, e); err != nil {
			s.warnCannotSet("time", e, err)
		}
	}
	if err := s.syncFolders(); err != nil {
		return err
	}
	if err := s.checkNotMoved(); err != nil {
		return entries[0].StoreError(err)
	}
	return nil
}

// Close leaves the partial files on disk, less what was written to them since the last Checkpoint.
func (s *Store) Close() {
	for p := range s.open {
		s.closePartial(p, p.checkpoint)
	}
	s.disk.Close()
}

// Undisturbed reports whether the folder and the open partial files are still where they were, and
// nowhere else.
func (s *Store) Undisturbed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.open {
		if !s.isAt(p.name, p) || !HasOneName(p) {
			return false
		}
	}
	return s.checkNotMoved() == nil
}

func (s *Store) checkNotMoved() error {
	named, err := os.Stat(s.options.Folder)
	if err != nil {
		return errMoved
	}
	opened, err := s.disk.Lstat(".")
	if err != nil || !os.SameFile(named, opened) {
		return errMoved
	}
	return nil
}
