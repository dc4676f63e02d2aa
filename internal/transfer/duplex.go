package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/link"
)

const (
	// A break loses the ENC that is under way, and each ENC costs a tag and reader commands. So they grow
	// as a session lasts: quickly from firstENC, or slowly from leastENC once the link has broken.
	leastENC = 400
	firstENC = 3 << 10
	encSize  = 8 << 10
	// window is how much an end sends before it asks whether that has arrived.
	window = 32 << 10
	// maxEmpty is how many ENCs in a row may hold nothing.
	maxEmpty = 64
	// maxPause is how long a line keeps its files and memory for the next touch.
	maxPause = 10 * time.Minute
)

// The first byte of an ENC, from version 2 on.
const (
	encData = iota
	encDataToConfirm
	encConfirmation
)

// A line is a stream of bytes in each direction, cut into ENCs that fill their frames.
//
// Its user runs in a goroutine of its own, and only while start or resume waits for it. When the link
// breaks, they return the error, and the user's call blocks until the next session.
type line struct {
	ctx     context.Context
	cancel  context.CancelFunc
	peer    Peer
	version byte
	id      lineID
	// final is set once a broken link must end the line, unless it was stuck: the ends then link again at once.
	final bool
	// wary is set if an earlier session has broken off.
	wary bool
	// The sender's call travels with its first ENC of a session: unsent is the one, and unread the other.
	unsent, unread []byte

	in        []byte
	received  int64
	out       []byte // from the first byte that the peer has not confirmed
	sent      int    // of out
	confirmed int64
	burst     int // bytes sent in this session

	meter   *meter
	counts  bool  // the line has got far enough that a new one would not just repeat it
	counted int64 // towards the meter's progress

	paused  chan error
	resumed chan func() error
	ended   chan struct{}
	err     error // set before ended is closed
}

// start runs the line's user until it returns or the link breaks.
func (l *line) start(ctx context.Context, user func() error) error {
	l.ctx, l.cancel = context.WithCancel(ctx)
	l.paused, l.resumed, l.ended = make(chan error), make(chan func() error), make(chan struct{})
	go func() {
		defer close(l.ended)
		defer l.cancel()
		l.err = user()
	}()
	return l.wait(ctx)
}

// resume is start for a later session, whose peer has received so many bytes. It calls first in the
// user's goroutine.
func (l *line) resume(ctx context.Context, peer Peer, received int64, first func()) error {
	goOn := func() error {
		if received < l.confirmed || received > l.confirmed+int64(len(l.out)) {
			return violation("it resumes where this end never was")
		}
		l.peer, l.burst, l.counts, l.wary = peer, 0, true, true
		l.confirm(int(received - l.confirmed))
		first()
		return nil
	}
	select {
	case l.resumed <- goOn:
	case <-l.ended:
	}
	return l.wait(ctx)
}

func (l *line) wait(ctx context.Context) error {
	defer context.AfterFunc(ctx, l.cancel)()
	select {
	case err := <-l.paused:
		return err
	case <-l.ended:
		return l.err
	}
}

// outlast turns a broken link into a pause, after which the caller tries again.
func (l *line) outlast(err error) error {
	if l.version == 1 || l.final && !errors.Is(err, link.ErrStuck) || l.ctx.Err() != nil || !isAny(err, link.ErrLost, link.ErrSilent) {
		return err
	}
	l.paused <- err
	select {
	case goOn := <-l.resumed:
		return goOn()
	case <-l.ctx.Done():
	case <-time.After(maxPause):
		l.cancel()
	}
	return err
}

// confirm drops the first n bytes of out, which have arrived, and goes on from there.
func (l *line) confirm(n int) {
	l.out, l.sent, l.confirmed = l.out[n:], 0, l.confirmed+int64(n)
	l.count()
}

func (l *line) count() {
	switch position := l.confirmed + l.received; {
	case l.version == 1: // nothing is confirmed, so only a new best counts
		l.meter.progress = max(l.meter.progress, l.meter.done)
	case l.counts:
		l.meter.progress, l.counted = l.meter.progress+position-l.counted, position
	}
}

// accepted marks the end of what every new line has to say again, which is progress only once.
func (l *line) accepted() {
	if !l.counts && l.meter.progress > 0 {
		l.counted = l.confirmed + l.received
	}
	l.counts = true
	l.count()
}

// queue adds p to the stream, and sends as much as it is told to.
func (l *line) queue(p []byte, how extent) error {
	l.out = append(l.out, p...)
	return l.drain(how)
}

// How much drain sends.
type extent int

const (
	fullENCs extent = iota
	everything
	everythingConfirmed // and it waits until the peer has come that far
)

func (l *line) drain(how extent) error {
	for {
		rest, room := l.out[l.sent:], l.room()
		if len(rest) == 0 || len(rest) < room && how == fullENCs {
			return nil
		}
		if err := l.outlast(l.send(rest[:min(len(rest), room)], how)); err != nil {
			return err
		}
	}
}

// room is how many bytes of the stream the next ENC takes.
func (l *line) room() int {
	size := min(firstENC+l.burst, encSize)
	if l.wary {
		size = min(max(leastENC, l.burst/4), encSize)
	}
	for size < maxRecord && l.peer.Fit(size) < leastENC/2 { // one frame is longer than that
		size *= 2
	}
	if l.version == 1 {
		return l.peer.Fit(size)
	}
	return l.peer.Fit(size) - 1 - len(l.unsent)
}

func (l *line) send(data []byte, how extent) error {
	// A refusal or a stray ENC may have come in answer to the last one.
	if _, fresh, err := l.peer.Poll(l.ctx, 0); err != nil {
		return err
	} else if fresh || len(l.in)+len(l.unread) > 0 {
		return errOutOfTurn
	}
	l.sent, l.burst = l.sent+len(data), l.burst+len(data)
	var err error
	switch {
	case l.version == 1:
		err = l.peer.Send(l.ctx, data)
	case l.sent < window && how != everythingConfirmed:
		return l.sendENC([]byte{encData}, data)
	default:
		if err = l.sendENC([]byte{encDataToConfirm}, data); err == nil {
			data, err = nextData(l.ctx, l.peer)
		}
		if err == nil && (len(data) != 1 || data[0] != encConfirmation) {
			err = errOutOfTurn
		}
	}
	if err == nil {
		l.confirm(l.sent)
	}
	return err
}

func (l *line) sendENC(kind, data []byte) error {
	data, l.unsent = slices.Concat(l.unsent, kind, data), nil
	return l.peer.Send(l.ctx, data)
}

// Read never returns io.EOF: only a record ends anything.
func (l *line) Read(p []byte) (int, error) {
	for len(l.in) == 0 {
		err := l.drain(everything) // after a break, the peer may still lack the end of this end's turn
		if err == nil {
			err = l.outlast(l.receive())
		}
		if err != nil {
			return 0, err
		}
	}
	n := copy(p, l.in)
	l.in = l.in[n:]
	return n, nil
}

func (l *line) receive() (err error) {
	if len(l.unsent) > 0 {
		return l.sendENC(nil, nil)
	}
	data := l.unread
	if l.unread = nil; len(data) == 0 {
		data, err = nextData(l.ctx, l.peer)
	}
	if err != nil {
		return err
	}
	if l.version > 1 {
		if len(data) < 2 || data[0] > encDataToConfirm {
			return violation("a message is empty, or of an unknown kind")
		}
		if data[0] == encDataToConfirm {
			_ = l.peer.Send(l.ctx, []byte{encConfirmation}) // the next call fails too, and this data is good
		}
		data = data[1:]
	}
	l.in, l.received = data, l.received+int64(len(data))
	l.confirm(len(l.out)) // the peer speaks only once it has heard this end out
	return nil
}

// nextData returns the data of the next ENC that has any.
func nextData(ctx context.Context, ch Channel) ([]byte, error) {
	for range maxEmpty {
		if data, err := ch.Receive(ctx); err != nil || len(data) > 0 {
			return data, err
		}
	}
	return nil, fmt.Errorf("%w: it sent %d empty messages in a row", link.ErrSilent, maxEmpty)
}
