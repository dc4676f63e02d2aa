// Package serial reaches a PN532 on a serial port, which its manual calls HSU.
//
// Unlike an ACR122U, it can abort a command. The chip keeps its speed until it loses power, so the
// package looks for it at every speed, and leaves it at the one that other programs expect.
package serial

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/trace"
)

var (
	ErrNoPort     = errors.New("no such serial port")
	ErrPermission = errors.New("no permission to use the serial port")
	ErrBusy       = errors.New("another program has the serial port")
	ErrSilent     = errors.New("nothing answers on the serial port, at any speed")
	ErrNoise      = errors.New("the serial port carries noise in place of a PN532's answers")
	// ErrSpeed means that the speed asked for does not work, or that a change of speed lost the chip.
	ErrSpeed     = errors.New("the serial line does not work at that speed")
	ErrUnplugged = errors.New("the serial port is gone")
)

// Faults lists the errors above. Open and Command fail with no others but pn532's and a context's.
var Faults = []error{ErrNoPort, ErrPermission, ErrBusy, ErrSilent, ErrNoise, ErrSpeed, ErrUnplugged}

// A Port is an open serial port: 8N1, raw, and at DefaultSpeed at first.
type Port interface {
	Send(data []byte) error
	// Receive returns the bytes that have come, or none if none came within wait, which may be negative.
	Receive(wait time.Duration) ([]byte, error)
	// SetSpeed leaves the port as it was if it fails.
	SetSpeed(baud int) error
	Close() error
}

// Options say how to open a board. The zero value is a working default.
type Options struct {
	// Baud is one of Speeds, or zero for the highest that works.
	Baud int
	// Tap sees each command and reply, from D4 or D5 on.
	Tap trace.Tap
	// OpenPort stands in for the system's serial ports.
	OpenPort func(name string) (Port, error)
}

// Bus is a pn532.Bus. It serves one goroutine at a time.
type Bus struct {
	line
	wanted      []int // the speeds to try, the best first
	unreachable error // why the chip is out of reach, which is final
}

// Open opens the named port and no other, wakes the chip, and settles on a speed.
func Open(ctx context.Context, name string, opts Options) (*Bus, error) {
	b := &Bus{line: line{tap: opts.Tap, speed: DefaultSpeed}, wanted: automatic, unreachable: ErrSilent}
	if isMiniUART(name) {
		b.wanted = []int{DefaultSpeed}
	}
	if opts.Baud != 0 {
		if !slices.Contains(Speeds, opts.Baud) {
			return nil, fmt.Errorf("%w: a PN532 has no speed of %d baud", ErrSpeed, opts.Baud)
		}
		// Twice, as the command that changes the speed can be lost like any other.
		b.wanted = []int{opts.Baud, opts.Baud}
	}
	if opts.OpenPort == nil {
		opts.OpenPort = openNative
	}
	port, err := opts.OpenPort(name)
	if err != nil {
		return nil, err
	}
	b.port = port
	if err := b.connect(ctx, firstWait); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// isMiniUART reports whether a port is ttyS0, or a link to it as a Raspberry Pi's serial0 may be. That is
// the Pi's mini UART, on which nfcpy too never changes speed.
func isMiniUART(name string) bool {
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	return filepath.Base(name) == "ttyS0"
}

// Baud is the speed in use.
func (b *Bus) Baud() int { return b.speed }

// Close switches the field off, and leaves the chip powered down at DefaultSpeed.
func (b *Bus) Close() error {
	restoreErr := b.restore()
	b.unreachable = fs.ErrClosed
	closeErr := b.port.Close()
	return cmp.Or(restoreErr, closeErr)
}

const (
	// replyWait is above the chip's longest timeout, 3.3 s.
	replyWait = 5 * time.Second
	forEver   = 365 * 24 * time.Hour
	// retries is how often a command that the chip did not take, or a damaged reply, is sent again.
	retries = 3
)

// chains are InDataExchange, TgSetData and TgSetMetaData. They last as long as the peer likes, and
// cannot be repeated.
var chains = []byte{0x40, 0x8e, 0x94}

// Command implements pn532.Bus. When ctx ends it aborts the command, and still returns a reply that
// was on its way. If the chip stops answering it is looked for again, which only an interrupt cuts short.
func (b *Bus) Command(ctx context.Context, command []byte) ([]byte, error) {
	if len(command) < 2 || len(command) > maxData {
		return nil, fmt.Errorf("a command of %d bytes does not fit a PN532", len(command))
	}
	if err := cmp.Or(b.err, b.unreachable); err != nil {
		return nil, err
	}
	limit := limits{ack: ackWait, reply: replyWait, repeats: retries}
	if slices.Contains(chains, command[1]) {
		limit.reply = forEver
	}
	resent := 0
	for ctx.Err() == nil {
		before := b.heard
		reply, err := b.exchange(ctx, command, limit)
		if err == nil {
			return reply, nil
		}
		if errors.Is(err, errRejected) {
			return nil, fmt.Errorf("%w: %w", pn532.ErrGarbled, err)
		}
		after := b.abort(command)
		// Any sign of life besides the abort's own may have been the ACK, late or damaged.
		untaken := errors.Is(err, errNoACK) && b.heard-before <= abortHeard
		switch {
		case after.reply != nil:
			return after.reply, nil
		case b.err != nil:
			return nil, b.err
		case !after.alive:
			return nil, b.reconnect(ctx, fmt.Errorf("%w: it had to be found again", pn532.ErrNoReply))
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case errors.Is(err, errOverdue) && pn532.WaitsForPeer(command):
			// It begins afresh. The abort was to tell a chip that waits from one that has lost power.
			continue
		case errors.Is(err, errOverdue):
			return nil, fmt.Errorf("%w: %w", pn532.ErrNoReply, err)
		case untaken && resent < retries:
			resent++
		case untaken || errors.Is(err, errDamaged): // short frames pass and long ones do not
			return nil, b.reconnect(ctx, fmt.Errorf("%w: %w", pn532.ErrGarbled, err))
		default:
			return nil, fmt.Errorf("%w: %w", pn532.ErrGarbled, errNoise)
		}
	}
	return nil, ctx.Err()
}

// reconnect finds the chip and a speed again after a command failed. It returns that command's
// failure, unless the chip is now out of reach.
func (b *Bus) reconnect(ctx context.Context, failure error) error {
	if err := b.connect(ctx, 0); err != nil {
		return err
	}
	return failure
}
