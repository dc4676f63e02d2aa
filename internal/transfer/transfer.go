// Package transfer moves files, folders, streams and texts over a secure channel.
// docs/reference/protocol.md describes the framing.
//
// A Sender (send.go) and a Receiver (receive.go) begin each session with hellos, which choose the
// framing (framing.go). They then exchange records over a duplex: two streams of bytes that go on from
// one session to the next, so that a broken link only pauses them. Once either process has ended,
// they start again from what is on the receiver's disk.
//
// This package is that dialogue. Below it, item describes what moves, pack makes it smaller, store
// puts it on disk, and wire reads and writes fields.
package transfer

import (
	"context"
	"os"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/item"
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
	// Fingerprint is the session's. The hellos compare it with the peer's.
	Fingerprint [16]byte
	// IsReaderFault, unless it is nil, recognises the Channel's errors that come from this end's reader.
	// They pause a transfer as a lost link does, since the reader may come back.
	IsReaderFault func(error) bool
}

// broke reports whether err says that the session is over, and that another might follow.
func (p Peer) broke(err error) bool {
	if p.IsReaderFault != nil && p.IsReaderFault(err) {
		return true
	}
	return isAny(err, link.ErrLost, link.ErrSilent)
}

// Result is an item that the receiver has stored.
type Result struct {
	Item
	// Path is where a Receiver put it, if in a folder.
	Path string
	// Resumed is how many bytes the receiver had already.
	Resumed int64
}

// Transfer is all that one Sender brought, whole and verified.
type Transfer struct {
	// Paths are where its top-level items are stored, in the order of the offer.
	Paths []string
	// Input holds what went to a spool, and is nil if nothing did. The Observer must close it.
	Input *os.File
}

// Observer is told how a transfer goes, and only during a call to Run. Any field may be nil.
type Observer struct {
	// Progressed is called with a negative total for a stream.
	Progressed func(done, total int64)
	Stored     func(Result)
	// Completed is called by a Receiver once for each whole transfer, before the receipt, which waits
	// for it to return. It is not called again when a sender comes back for a receipt that was lost.
	Completed func(Transfer)
	// Warned is told what went wrong without ending the transfer.
	Warned func(error)
}

// unknownTotal is the total of a stream.
const unknownTotal = -1

// meter counts the bytes of one transfer, and tells the Observer.
type meter struct {
	Observer
	done, total int64 // bytes of items
	progress    int64
	furthest    int64 // the most bytes that any duplex has carried or found held
	duplexes    int   // that have begun
}

// Progress grows as the receiver takes what it did not have. Sending the same again adds nothing.
func (m *meter) Progress() int64 { return m.progress }

func (m *meter) begin(list *item.List, held int64) {
	m.done = held
	m.total = list.Size
	if list.Items[0].Kind == Stream {
		m.total = unknownTotal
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
