package serial

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/trace"
)

const (
	// ackWait is far above the chip's 15 ms, for the sake of USB adapters.
	ackWait = 250 * time.Millisecond
	// maxPause is the longest that an adapter may take between two parts of a frame.
	maxPause = 100 * time.Millisecond
	// settleTime follows the host's ACK. A command sent at once can be lost:
	// https://github.com/nfc-tools/libnfc/issues/167
	settleTime = 10 * time.Millisecond
	// pollTime is how often a wait looks at its context.
	pollTime = 20 * time.Millisecond
	// usbPacket is how many bytes an adapter may collect before it passes them on.
	usbPacket = 64
)

// These say how one exchange failed while the port works.
var (
	errNoACK    = errors.New("it did not take the command")
	errOverdue  = errors.New("it took the command and sent no reply")
	errDamaged  = errors.New("it keeps arriving damaged")
	errNoise    = errors.New("noise came in its place")
	errRejected = errors.New("the chip rejected the command")
)

// A line exchanges frames with the chip. Once its port has failed it does nothing more, at once, so
// callers need look at err only when they are done.
type line struct {
	port  Port
	tap   trace.Tap
	err   error
	speed int
	in    decoder
	free  time.Time // when the last byte sent will have left
	heard int       // all bytes so far, other than zeros
}

func (l *line) check(err error) {
	if err != nil {
		l.err = fmt.Errorf("%w (%w)", ErrUnplugged, err)
	}
}

// timeOf counts a start bit and a stop bit for each byte.
func (l *line) timeOf(size int) time.Duration {
	return time.Duration(size) * 10 * time.Second / time.Duration(l.speed)
}

// after returns the time at which d has passed since all was sent.
func (l *line) after(d time.Duration) time.Time {
	return time.Now().Add(max(time.Until(l.free), 0) + d)
}

func (l *line) send(data []byte) {
	if l.err == nil {
		l.check(l.port.Send(data))
		l.free = l.after(l.timeOf(len(data)))
	}
}

func (l *line) sendCommand(command []byte) {
	l.tap.Sent(trace.Reader, command)
	l.send(encode(command))
}

// sendACK ends a running command, or confirms a change of speed.
func (l *line) sendACK() {
	l.send(ackFrame)
	if l.err == nil {
		time.Sleep(time.Until(l.after(settleTime)))
	}
}

// setSpeed reports whether the port has that speed.
func (l *line) setSpeed(baud int) bool {
	if baud == l.speed {
		return true
	}
	if err := l.port.SetSpeed(baud); err != nil {
		return false
	}
	l.speed = baud
	return true
}

// next returns nothing at the deadline, or when ctx ends.
func (l *line) next(ctx context.Context, deadline time.Time) frame {
	lastByte := time.Now()
	late := false
	for {
		if f := l.in.next(); f.kind != nothing {
			l.in.junk = 0
			if f.kind == whole {
				l.tap.Received(trace.Reader, f.data)
			}
			return f
		}
		if late || l.err != nil || ctx.Err() != nil {
			return frame{}
		}
		// The clock is read before the port, so that a pause of this program is not held against the chip.
		now := time.Now()
		late = !now.Before(deadline)
		data, err := l.port.Receive(min(deadline.Sub(now), pollTime))
		l.check(err)
		if len(data) > 0 {
			lastByte = time.Now()
			l.in.pending = append(l.in.pending, data...)
			l.heard += len(data) - bytes.Count(data, []byte{0})
		}
		leftover := l.in.leftover()
		stalled := leftover != nothing && now.Sub(lastByte) > maxPause+l.timeOf(usbPacket)
		tooMuchJunk := l.in.junk > maxFrame
		if stalled || tooMuchJunk {
			l.in = decoder{}
			return frame{kind: leftover}
		}
	}
}

// limits bound one exchange.
type limits struct {
	ack, reply time.Duration
	repeats    int // of a damaged reply
}

// exchange sends a command once, and returns its reply.
func (l *line) exchange(ctx context.Context, command []byte, limit limits) ([]byte, error) {
	l.in = decoder{}
	l.sendCommand(command)
	failure := errNoACK // what it means if nothing comes by the deadline
	deadline := l.after(limit.ack)
	for range maxStrays {
		switch f := l.next(ctx, deadline); {
		case f.kind == nothing:
			return nil, failure
		case f.kind == noise:
			return nil, errNoise
		case f.answers(command):
			return f.data, nil
		case bytes.Equal(f.data, []byte{errorFrame}):
			return nil, errRejected
		case f.kind == damaged && limit.repeats == 0:
			return nil, errDamaged
		case f.kind == damaged:
			limit.repeats--
			l.send(nackFrame)
			failure = errNoise
			deadline = l.after(limit.ack + l.timeOf(maxFrame))
		case f.kind == ack && failure == errNoACK: //nolint:errorlint // never wrapped
			failure = errOverdue
			deadline = l.after(limit.reply + l.timeOf(maxFrame))
		}
	}
	return nil, errNoise
}

// errorFrame is the data of the frame with which the chip rejects a command.
const errorFrame = 0x7f

// maxStrays bounds the frames that are passed over, such as late answers to the search for the chip.
const maxStrays = 64

// abortHeard is what an abort adds to heard when all is well: an ACK, and a version in its frame.
const abortHeard = 2 + 10

// An abortResult is what an abort found.
type abortResult struct {
	reply []byte // it was already on its way
	alive bool
}

// abort ends a command. No reply tells that it has ended, so a harmless command follows: however slow
// the adapter is, all that the chip had sent arrives before the reply to that one.
func (l *line) abort(command []byte) (a abortResult) {
	for range 2 {
		l.sendACK()
		l.sendCommand(getFirmwareVersion)
		deadline := l.after(ackWait + l.timeOf(maxFrame))
		for range maxStrays {
			f := l.next(context.Background(), deadline)
			if f.answers(command) {
				a.reply = f.data
			}
			if f.answers(getFirmwareVersion) {
				a.alive = true
				return a
			}
			if f.kind == nothing {
				break
			}
		}
	}
	return a
}
