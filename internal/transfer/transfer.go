// Package transfer moves files, folders, streams and texts over a secure channel.
// docs/protocol.md describes the framing.
//
// A Sender and a Receiver exchange records on a wire, which packs them into a line: two streams of
// bytes that go on from one session to the next. A broken link therefore only pauses them. Once
// either process has ended, they start again from what the store holds on disk.
package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/text"
)

// Limits of one transfer.
const (
	MaxItems = 10000
	MaxName  = 1024    // bytes in a path
	MaxNames = 2 << 20 // bytes in all paths together
)

var (
	ErrNotFramed = errors.New("the peer does not use nfcsec's transfer framing")
	ErrFraming   = errors.New("the peer broke the rules of the transfer framing")
	ErrSameSide  = errors.New("both ends want to do the same")
	ErrName      = errors.New("unusable file name")
	ErrExists    = errors.New("already exists")
	ErrStore     = errors.New("cannot store")
	ErrTooLarge  = errors.New("too much for one transfer")
	ErrDigest    = errors.New("the file is not the one that was offered")
	ErrChanged   = errors.New("changed while it was being sent")
	ErrMissing   = errors.New("the sender could not read all that it offered")
	ErrOtherPeer = errors.New("another peer came than the one that this transfer began with")
	// ErrUnfit means that a name is safe, and the output folder's file system cannot hold it.
	ErrUnfit = errors.New("the output folder cannot hold the name")
	// ErrSource means that what was named cannot be sent.
	ErrSource = errors.New("cannot send")
)

// Channel is a secure channel: a *sec.Session.
type Channel interface {
	Send(ctx context.Context, data []byte) error
	Receive(ctx context.Context) ([]byte, error)
	Poll(ctx context.Context, wait time.Duration) (data []byte, fresh bool, err error)
	Fit(size int) int
	Abort(ctx context.Context, reason string)
}

// Peer is the other end of one session.
type Peer struct {
	Channel
	Role link.Role // of this end
	// Identity tells authenticated peers apart, and is empty for any other.
	Identity string
}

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

// Item is one thing in a transfer.
type Item struct {
	Kind     Kind
	Name     string      // a relative path with slashes; empty for a stream or a text
	Mode     fs.FileMode // permission bits only
	Modified time.Time   // zero if it did not travel
	Size     int64       // of a stream, known only at its end
	Digest   Digest      // likewise; a receiver may learn that of any item only then
}

func (it Item) named() bool { return it.Kind == File || it.Kind == Folder }

// Result is an item that the receiver has stored.
type Result struct {
	Item
	// Path is where a Receiver put it, if in a folder.
	Path string
	// Resumed is how many bytes the receiver had already.
	Resumed int64
}

// Observer is told how a transfer goes, and only during a call to Run. Any field may be nil.
type Observer struct {
	// Progressed is called with a negative total for a stream.
	Progressed func(done, total int64)
	Stored     func(Result)
	// Warned is told what went wrong without ending the transfer.
	Warned func(error)
}

// meter counts the bytes of one transfer.
type meter struct {
	Observer
	done, total int64
	progress    int64
}

// Progress grows as the receiver takes what it did not have. Sending the same again adds nothing.
func (m *meter) Progress() int64 { return m.progress }

func (m *meter) begin(list *manifest, held int64) {
	if m.done, m.total = held, list.size; list.items[0].Kind == Stream {
		m.total = -1
	}
	m.advance(0)
}

func (m *meter) advance(n int64) {
	m.done += n
	if m.Progressed != nil {
		m.Progressed(m.done, m.total)
	}
}

func (m *meter) report(r Result) {
	if m.Stored != nil {
		m.Stored(r)
	}
}

func (m *meter) warn(err error) {
	if m.Warned != nil {
		m.Warned(err)
	}
}

// isAny reports whether err is one of the kinds.
func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// Reason is why a receiver refuses.
type Reason byte

const (
	CannotStore Reason = iota
	NameTaken
	OverLimit
	BadName
)

// A RefusedError is the receiver's authenticated refusal.
type RefusedError struct {
	Reason Reason
	Text   string // untrusted
}

func (e *RefusedError) Error() string {
	return fmt.Sprintf("the peer refused: %s", text.Escape(e.Text))
}
