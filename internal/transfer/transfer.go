// Package transfer moves files, folders, streams and texts over a secure channel.
// docs/protocol.md describes the framing.
package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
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
	ErrOtherPeer = errors.New("another peer came than the one that this transfer began with")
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
	Kind       Kind
	Name       string // a relative path with slashes; empty for a stream or a text
	Executable bool
	Size       int64  // of a stream, known only at its end
	Digest     Digest // likewise
}

// Result is an item that the receiver has stored.
type Result struct {
	Item
	// Resumed is how many bytes the receiver had already.
	Resumed int64
}

// Observer is told how a transfer goes. Any field may be nil.
type Observer struct {
	// Progressed is called with a negative total for a stream.
	Progressed func(done, total int64)
	Stored     func(Result)
}

// meter counts the bytes of one transfer.
type meter struct {
	Observer
	done, total int64
	moved       int64 // over all sessions
}

// Progress grows with each byte that crosses the air, over all sessions.
func (m *meter) Progress() int64 { return m.moved }

func (m *meter) begin(items []Item, had []holding) {
	m.done, m.total = 0, 0
	for i, item := range items {
		m.done, m.total = m.done+had[i].size, m.total+item.Size
	}
	if items[0].Kind == Stream {
		m.total = -1
	}
	m.advance(0)
}

func (m *meter) advance(n int) {
	m.done, m.moved = m.done+int64(n), m.moved+int64(n)
	if m.Progressed != nil {
		m.Progressed(m.done, m.total)
	}
}

func (m *meter) report(r Result) {
	if m.Stored != nil {
		m.Stored(r)
	}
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
