package transfer

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"nfcsec/internal/safefile"
)

// A partial file is the first bytes of an item and nothing else. Its name holds the rest:
//
//	.nfcsec-v1-<hash of the peer's identity and the item's name>-<start of the item's SHA-256>.part
const (
	partialPrefix  = ".nfcsec-"
	partialVersion = partialPrefix + "v1-"
)

// store is the output folder during one session. Nothing in it can reach outside.
type store struct {
	root      *os.Root
	peer      string
	overwrite bool
}

// slot is what all of one peer's partial files of one name begin with.
func (s *store) slot(item Item) string {
	sum := sha256.Sum256([]byte(s.peer + "\x00" + item.Name))
	return fmt.Sprintf("%s%x", partialVersion, sum[:8])
}

func (s *store) partial(item Item) string {
	return fmt.Sprintf("%s-%x.part", s.slot(item), item.Digest[:8])
}

// place is where an item stands before a transfer.
type place struct {
	holding
	complete bool // the same file is already there under its name
}

// survey fails if an item could not be stored, and says what is there of it already.
func (s *store) survey(ctx context.Context, item Item) (place, error) {
	name := filepath.FromSlash(item.Name)
	info, err := s.root.Lstat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return place{}, s.failure(item, err)
	case item.Kind == Folder && info.IsDir():
	case item.Kind == Folder || info.IsDir():
		return place{}, fmt.Errorf("%q %w, and is not a %v", item.Name, ErrExists, item.Kind)
	case info.Mode().IsRegular() && info.Size() == item.Size && s.read(ctx, name, item.Size).digest == item.Digest:
		return place{holding{item.Size, item.Digest}, true}, nil
	case !s.overwrite:
		return place{}, fmt.Errorf("%q %w", item.Name, ErrExists)
	}
	if item.Kind == Folder {
		return place{}, nil
	}
	return place{holding: s.read(ctx, s.partial(item), item.Size)}, nil
}

// read measures up to limit bytes of a file. One that cannot be read holds nothing.
func (s *store) read(ctx context.Context, name string, limit int64) holding {
	f, err := s.root.Open(name)
	if err != nil {
		return holding{}
	}
	defer f.Close()
	h, err := measure(ctx, io.LimitReader(f, limit))
	if err != nil {
		return holding{}
	}
	return h
}

// dropOutdated removes this peer's partial files of other versions of the items.
func (s *store) dropOutdated(items []Item) {
	dir, err := s.root.Open(".")
	if err != nil {
		return
	}
	defer dir.Close()
	current := map[string]string{}
	for _, item := range items {
		current[s.slot(item)] = s.partial(item)
	}
	for err == nil {
		var names []string
		names, err = dir.Readdirnames(256)
		for _, name := range names {
			if wanted, ok := current[name[:max(strings.LastIndexByte(name, '-'), 0)]]; ok && name != wanted {
				_ = s.root.Remove(name)
			}
		}
	}
}

func (s *store) failure(item Item, err error) error {
	return fmt.Errorf("%w %q: %w", ErrStore, item.Name, safefile.Cause(err))
}

func (s *store) makeFolder(item Item) error {
	name := filepath.FromSlash(item.Name)
	if err := s.root.MkdirAll(name, 0o777); err != nil {
		return s.failure(item, err)
	}
	safefile.SyncDir(s.root, filepath.Dir(name))
	return nil
}

// incoming is a partial file that is being written.
type incoming struct {
	*store
	item   Item
	file   *os.File
	offset int64
}

func (s *store) open(item Item, offset int64) (*incoming, error) {
	perm := fs.FileMode(0o666)
	if item.Executable {
		perm = 0o777
	}
	f, err := s.root.OpenFile(s.partial(item), os.O_WRONLY|os.O_CREATE, perm)
	if err != nil {
		return nil, s.failure(item, err)
	}
	if err = f.Truncate(offset); err == nil {
		_, err = f.Seek(offset, io.SeekStart)
	}
	if err != nil {
		f.Close()
		return nil, s.failure(item, err)
	}
	return &incoming{store: s, item: item, file: f, offset: offset}, nil
}

func (in *incoming) Write(p []byte) (int, error) {
	n, err := in.file.Write(p)
	if err != nil {
		err = in.failure(in.item, err)
	}
	return n, err
}

// commit reads the whole file back, and names it only if it is the one that was offered.
func (in *incoming) commit(ctx context.Context) error {
	partial := in.partial(in.item)
	if err := cmp.Or(in.file.Sync(), in.file.Close()); err != nil {
		return in.failure(in.item, err)
	}
	if in.read(ctx, partial, in.item.Size+1) != (holding{in.item.Size, in.item.Digest}) {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		_ = in.root.Remove(partial)
		return fmt.Errorf("%w: %q has another SHA-256", ErrDigest, in.item.Name)
	}
	err := safefile.Publish(in.root, partial, filepath.FromSlash(in.item.Name), in.overwrite)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%q %w", in.item.Name, ErrExists)
	} else if err != nil {
		return in.failure(in.item, err)
	}
	return nil
}

// abandon closes the file. Unless keep is set it first takes back what this session wrote.
func (in *incoming) abandon(keep bool) {
	if !keep {
		_ = in.file.Truncate(in.offset)
	}
	in.file.Close()
	if info, err := in.root.Lstat(in.partial(in.item)); err == nil && info.Size() == 0 {
		_ = in.root.Remove(in.partial(in.item))
	}
}
