package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"

	"nfcsec/internal/transfer/item"
)

// A file is offered as a size and a digest, and is sent as that many bytes from its start. So it may
// grow meanwhile. The checks here only find other changes early: what keeps a mixed file from being
// stored is the digest of all that was read.

// maxRehashed is the largest file that is hashed again, as a touch begins, only because it has grown.
const maxRehashed = 32 << 20

// statSameKind fails if the item has gone, or something of another kind has taken its place.
func (src *sourceItem) statSameKind() (fs.FileInfo, error) {
	info, err := src.stat(src.path)
	if err != nil {
		return nil, sourceError(src.path, err)
	}
	noLongerFile := src.Kind == File && !info.Mode().IsRegular()
	noLongerFolder := src.Kind == Folder && !info.IsDir()
	if noLongerFile || noLongerFolder {
		return nil, sourceError(src.path, fmt.Errorf("it is no longer a %v", src.Kind))
	}
	return info, nil
}

func (src *sourceItem) open() (*os.File, error) {
	if _, err := src.statSameKind(); err != nil {
		return nil, err
	}
	f, err := os.Open(src.path)
	if err != nil {
		return nil, sourceError(src.path, err)
	}
	return f, nil
}

// refresh brings an item up to date for an offer. A file that has been offered stays as it was then,
// unless those bytes are gone and the receiver still needs them.
func (src *sourceItem) refresh(ctx context.Context) error {
	if !src.Named() || src.delivered {
		return nil
	}
	info, err := src.statSameKind()
	if err != nil {
		return err
	}
	src.Mode = info.Mode().Perm()
	if src.Kind == Folder {
		src.Modified = info.ModTime()
		return nil
	}
	if src.looksUnchanged(info) {
		return nil
	}
	if src.offered {
		if err := src.checkPath(ctx); !errors.Is(err, ErrChanged) {
			return err
		}
	}
	return src.hashAnew(ctx)
}

// hashAnew makes the item what the file holds now.
func (src *sourceItem) hashAnew(ctx context.Context) error {
	f, err := src.open()
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return sourceError(src.path, err)
	}
	limit := info.Size() // it may grow faster than it can be read
	if limit == 0 {
		limit = item.MaxItemSize // the files in /proc have content and no size
	}
	h, size, err := src.hashPrefix(ctx, f, min(limit, item.MaxItemSize))
	if err != nil {
		return err
	}
	src.Size = size
	src.Digest = item.DigestOf(h)
	src.Modified = info.ModTime()
	src.checked = info
	return nil
}

// hashPrefix hashes up to limit bytes of the item's file.
func (src *sourceItem) hashPrefix(ctx context.Context, f *os.File, limit int64) (hash.Hash, int64, error) {
	h := sha256.New()
	size, err := io.Copy(h, item.ReadPrefix(ctx, f, limit))
	if err != nil {
		return nil, 0, sourceError(src.path, err)
	}
	return h, size, nil
}

func (src *sourceItem) looksUnchanged(info fs.FileInfo) bool {
	if src.checked == nil || !os.SameFile(info, src.checked) {
		return false
	}
	return info.Size() == src.checked.Size() && info.ModTime().Equal(src.checked.ModTime())
}

// checkPath is checkFile for the file that is now at the item's path.
func (src *sourceItem) checkPath(ctx context.Context) error {
	if info, err := src.statSameKind(); err != nil || src.looksUnchanged(info) {
		return err
	}
	f, err := src.open()
	if err != nil {
		return err
	}
	defer f.Close()
	return src.checkFile(ctx, f, maxRehashed)
}

// checkFile returns ErrChanged if f no longer begins with the offered bytes. If there are more than
// rehashLimit of those, it takes a file that has become longer for one that was only appended to.
func (src *sourceItem) checkFile(ctx context.Context, f *os.File, rehashLimit int64) error {
	info, err := f.Stat()
	if err != nil {
		return sourceError(src.path, err)
	}
	grown := os.SameFile(info, src.checked) && info.Size() > src.checked.Size()
	takenAsAppended := grown && src.Size > rehashLimit
	if takenAsAppended || src.looksUnchanged(info) {
		return nil
	}
	h, _, err := src.hashPrefix(ctx, f, src.Size)
	if err != nil {
		return err
	}
	if item.DigestOf(h) != src.Digest {
		return src.changedError()
	}
	src.checked = info
	return nil
}

func (src *sourceItem) changedError() error {
	if src.tooLarge {
		return fmt.Errorf("%s %w, and is now past the receiver's limit", src.path, ErrChanged)
	}
	return fmt.Errorf("%s %w", src.path, ErrChanged)
}

// checkedFile stops reading a file that has been rewritten or truncated, as the rest of it would only
// keep the other files waiting.
type checkedFile struct {
	ctx  context.Context
	src  *sourceItem
	file *os.File
}

func (c checkedFile) ReadAt(b []byte, offset int64) (int, error) {
	if err := c.src.checkFile(c.ctx, c.file, 0); err != nil {
		return 0, err
	}
	n, err := c.file.ReadAt(b, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return n, sourceError(c.src.path, err)
	}
	return n, err
}
