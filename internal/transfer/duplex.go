package transfer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/wire"
)

const (
	// A break loses the ENC that is under way, and each ENC costs a tag and reader commands. So they grow
	// as a session lasts: quickly from firstENC, or slowly from minENC once the link has broken.
	minENC   = 400
	firstENC = 3 << 10
	fullENC  = 8 << 10
	// maxEmptyENCs is how many in a row may hold nothing.
	maxEmptyENCs = 64
	// maxPause is how long a duplex keeps its files and memory for the next touch.
	maxPause = 10 * time.Minute
)

// A duplex is a stream of bytes in each direction, cut into ENCs that fill their frames.
//
// The dialogue that uses it runs in a goroutine of its own, and only while start or resume waits for
// it. When the link breaks, they return the error, and the dialogue's read or write blocks until the
// next session.
type duplex struct {
	ctx     context.Context
	cancel  context.CancelFunc
	peer    Peer
	framing framing
	id      duplexID
	// final is set once a broken link must end the duplex.
	final bool
	// brokeBefore is set if an earlier session has broken off.
	brokeBefore bool
	// The sender's resume header shares an ENC with its first data of a session. unsentHeader is that
	// header at the sender, and afterHeader the rest of that ENC at the receiver.
	unsentHeader, afterHeader []byte

	in            []byte // received and not yet read
	received      int64
	out           []byte // from the first byte that the peer has not confirmed
	sent          int    // of out
	confirmed     int64
	sentInSession int

	// If the framing has busy ENCs, a receiver sends them and a sender accepts them.
	sendsBusy, acceptsBusy bool
	owesConfirmation       bool
	stopBusy               func() // nil unless busy ENCs are being sent

	meter                *meter
	accepted, wasResumed bool
	heldAtAccept         int64
	counted              int64 // the position that the meter's progress includes

	paused  chan error
	resumed chan func() error
	ended   chan struct{}
	// err and panicked are set before ended is closed.
	err      error
	panicked any
}

func newDuplex(g greeting, m *meter) *duplex {
	m.duplexes++
	return &duplex{
		peer:    g.peer,
		framing: g.framing,
		meter:   m,
		paused:  make(chan error),
		resumed: make(chan func() error),
		ended:   make(chan struct{}),
	}
}

// start runs the dialogue until it returns or the link breaks.
func (d *duplex) start(ctx context.Context, dialogue func() error) error {
	d.ctx, d.cancel = context.WithCancel(ctx)
	go func() {
		defer close(d.ended)
		defer d.cancel()
		defer d.endBusy()
		defer func() { d.panicked = recover() }()
		d.err = dialogue()
	}()
	return d.waitForPauseOrEnd(ctx)
}

// resume is start for a later session, whose peer has received so many bytes. It calls onResume in
// the dialogue's goroutine.
func (d *duplex) resume(ctx context.Context, peer Peer, peerReceived int64, onResume func()) error {
	switchSession := func() error {
		arrived := peerReceived - d.confirmed
		if arrived < 0 || arrived > int64(len(d.out)) {
			return wire.Violation("it resumes where this end never was")
		}
		d.peer = peer
		d.sentInSession = 0
		d.wasResumed = true
		d.brokeBefore = true
		d.confirm(int(arrived))
		onResume()
		return nil
	}
	select {
	case d.resumed <- switchSession:
	case <-d.ended:
	}
	return d.waitForPauseOrEnd(ctx)
}

func (d *duplex) waitForPauseOrEnd(ctx context.Context) error {
	stop := context.AfterFunc(ctx, d.cancel)
	defer stop()
	select {
	case err := <-d.paused:
		return err
	case <-d.ended:
		if d.panicked != nil {
			panic(d.panicked) // on the goroutine of the session, which can recover from it
		}
		return d.err
	}
}

// pauseIfLinkLost turns a broken link into a pause. It returns nil once the next session has come,
// and the caller then tries again. Any other error passes through.
func (d *duplex) pauseIfLinkLost(err error) error {
	if !d.canPauseFor(err) {
		return err
	}
	d.paused <- err
	select {
	case switchSession := <-d.resumed:
		return switchSession()
	case <-d.ctx.Done():
	case <-time.After(maxPause):
		d.cancel()
	}
	return err
}

func (d *duplex) canPauseFor(err error) bool {
	if !d.peer.broke(err) || !d.framing.resumable() || d.ctx.Err() != nil {
		return false
	}
	// After a stuck link the ends link again at once, so even a final duplex can wait for that.
	return !d.final || errors.Is(err, link.ErrStuck)
}

// confirm drops the first n bytes of out, which have arrived, and sends on from there.
func (d *duplex) confirm(n int) {
	d.out = d.out[n:]
	d.sent = 0
	d.confirmed += int64(n)
	d.countProgress()
}

// position is how many bytes are known to have crossed, in both directions.
func (d *duplex) position() int64 { return d.confirmed + d.received }

// flushMode says how much of what is queued to send.
type flushMode int

const (
	onlyFullENCs flushMode = iota
	everything
	everythingConfirmed // and wait until the peer has read that far
)

// queue adds p to the outgoing bytes, and sends as much of them as mode says.
func (d *duplex) queue(p []byte, mode flushMode) error {
	d.out = append(d.out, p...)
	return d.sendQueued(mode)
}

func (d *duplex) sendQueued(mode flushMode) error {
	for {
		unsent := d.out[d.sent:]
		room := d.nextENCRoom()
		if len(unsent) == 0 {
			return nil
		}
		if mode == onlyFullENCs && len(unsent) <= room {
			return nil // so the last bytes always go in the mode of a flush
		}
		err := d.send(unsent[:min(len(unsent), room)], mode)
		if err := d.pauseIfLinkLost(err); err != nil {
			return err
		}
	}
}

// nextENCRoom returns how many of the outgoing bytes the next ENC takes.
func (d *duplex) nextENCRoom() int {
	size := min(firstENC+d.sentInSession, fullENC)
	if d.brokeBefore {
		size = min(max(minENC, d.sentInSession/4), fullENC)
	}
	// Fit rounds down to whole frames, which leaves too little if one frame is longer than size.
	for size < maxRecord && d.peer.Fit(size) < minENC/2 {
		size *= 2
	}
	return d.peer.Fit(size) - d.framing.encOverhead(d)
}

func (d *duplex) send(data []byte, mode flushMode) error {
	d.confirmIfOwed()
	// A refusal or a stray ENC may have come in answer to the last one.
	_, peerSpoke, err := d.peer.Poll(d.ctx, 0)
	if err != nil {
		return err
	}
	hasUnread := len(d.in) > 0 || len(d.afterHeader) > 0
	if peerSpoke || hasUnread {
		return wire.ErrOutOfTurn
	}
	d.sent += len(data)
	d.sentInSession += len(data)
	return d.framing.sendENC(d, data, mode)
}

// Read never returns io.EOF: only a record ends anything.
func (d *duplex) Read(p []byte) (int, error) {
	for len(d.in) == 0 {
		d.confirmIfOwed()
		// After a break, the peer may still lack the end of this end's turn.
		if err := d.sendQueued(everything); err != nil {
			return 0, err
		}
		err := d.framing.receiveENC(d)
		if err := d.pauseIfLinkLost(err); err != nil {
			return 0, err
		}
	}
	n := copy(p, d.in)
	d.in = d.in[n:]
	return n, nil
}

// deliver hands received bytes to Read.
func (d *duplex) deliver(data []byte) {
	d.in = data
	d.received += int64(len(data))
	d.confirm(len(d.out)) // the peer speaks only once it has all that this end sent
}

// nextData returns the data of the next ENC that has any.
func nextData(ctx context.Context, ch Channel) ([]byte, error) {
	for range maxEmptyENCs {
		data, err := ch.Receive(ctx)
		if err != nil || len(data) > 0 {
			return data, err
		}
	}
	return nil, fmt.Errorf("%w: it sent %d empty messages in a row", link.ErrSilent, maxEmptyENCs)
}
