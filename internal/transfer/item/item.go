// Package item describes the files, folders, streams and texts in a transfer, and holds the rules for
// their names and number that both ends apply.
package item

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"time"

	"nfcsec/internal/transfer/wire"
)

// Limits of one transfer.
const (
	MaxItems = 10000
	MaxName  = 1024    // bytes in a path
	MaxNames = 2 << 20 // bytes in all paths together
	// MaxItemSize keeps the sum of all sizes from overflowing.
	MaxItemSize = wire.MaxNumber / MaxItems
)

var (
	ErrName     = errors.New("unusable file name")
	ErrTooLarge = errors.New("too much for one transfer")
)

// Kind is what an item is.
type Kind byte

const (
	File Kind = iota
	Folder
	Stream
	Text
)

func (k Kind) String() string { return [...]string{"file", "folder", "stream", "text"}[k] }

// Digest is a SHA-256.
type Digest = [sha256.Size]byte

// DigestOf returns the digest of what a SHA-256 hash has taken so far.
func DigestOf(h hash.Hash) Digest { return Digest(h.Sum(nil)) }

// Item is one thing in a transfer.
type Item struct {
	Kind     Kind
	Name     string      // a relative path with slashes; empty for a stream or a text
	Mode     fs.FileMode // permission bits only
	Modified time.Time   // zero if it did not travel
	Size     int64       // of a stream, known only at its end
	Digest   Digest      // likewise; a receiver may learn that of any item only then
}

// Named reports whether the item is of a kind that has a name.
func (it Item) Named() bool { return it.Kind == File || it.Kind == Folder }

// Prefix is the first bytes of a file in a List, or all of them.
type Prefix struct {
	Index  int
	Size   int64
	Digest Digest
}

// CheckSize fails if size is past a receiver's limit. A limit of zero is no limit.
func CheckSize(size, limit int64) error {
	if limit > 0 && size > limit {
		return fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, limit)
	}
	return nil
}
