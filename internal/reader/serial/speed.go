package serial

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// DefaultSpeed is the chip's speed when it gets power.
const DefaultSpeed = 115200

var (
	// Speeds lists the chip's speeds in baud, in the order of their codes.
	Speeds = []int{9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600, 1288000}
	// automatic leaves out the highest, which adapters only come near.
	automatic = []int{921600, 460800, 230400, DefaultSpeed}
	// likeliest is the order in which to look for a chip.
	likeliest = []int{DefaultSpeed, 921600, 460800, 230400, 1288000, 57600, 38400, 19200, 9600}
)

const (
	// firstWait is for adapters that hold back their first bytes: https://github.com/nfcpy/nfcpy/issues/234
	firstWait = 1500 * time.Millisecond
	probeWait = 120 * time.Millisecond
	wakeTime  = 2 * time.Millisecond
	// maxStrayBytes is what opening a port can cause by itself. More counts as noise.
	maxStrayBytes = 3
)

var (
	getFirmwareVersion = []byte{0xd4, 0x02}
	samConfiguration   = []byte{0xd4, 0x14, 0x01} // also ends the low-battery state
	powerDown          = []byte{0xd4, 0x16, 0xb0, 0x00}
	fieldOff           = []byte{0xd4, 0x32, 0x01, 0x02}
)

// ask runs a command that the chip answers at once. It returns nil unless the reply comes whole.
func (l *line) ask(command []byte, wait time.Duration) []byte {
	reply, _ := l.exchange(context.Background(), command, limits{ack: wait, reply: wait})
	return reply
}

// probe reports whether the chip is at the line's speed, be it asleep or in the middle of a command.
func (l *line) probe() bool {
	l.sendACK()
	padding := make([]byte, wakeTime/l.timeOf(1))
	l.send(append([]byte{0x55, 0x55}, padding...)) // wakes the chip
	return l.ask(samConfiguration, probeWait) != nil
}

// echoes reports whether the longest frame crosses the line both ways, in one of so many tries.
func (l *line) echoes(tries int) bool {
	command := []byte{0xd4, 0x00, 0x00}
	for i := len(command); i < maxData; i++ {
		command = append(command, byte(i))
	}
	for range tries {
		reply := l.ask(command, ackWait)
		if reply != nil && bytes.Equal(reply[2:], command[2:]) {
			return true
		}
	}
	return false
}

// changeSpeed takes both ends to a speed, unless the port lacks it. It goes on without the chip's reply, as
// the line may work one way only.
func (l *line) changeSpeed(baud int) bool {
	old := l.speed
	if baud == old {
		return true
	}
	// The port tries the speed first, so that the chip never goes where the port cannot follow.
	if !l.setSpeed(baud) {
		return false
	}
	if l.setSpeed(old) {
		setSerialBaudRate := []byte{0xd4, 0x10, byte(slices.Index(Speeds, baud))}
		l.ask(setSerialBaudRate, ackWait)
		l.sendACK()
		l.setSpeed(baud)
	}
	return l.speed == baud
}

// interrupted passes over a deadline, so that a caller who works in short spans still learns that the
// chip is gone.
func interrupted(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return ctx.Err()
	}
	return nil
}

// find leaves the line at the chip's speed. It first tries the present speed for extraWait.
func (b *Bus) find(ctx context.Context, extraWait time.Duration) error {
	before := b.heard
	first := slices.Repeat([]int{b.speed}, 1+int(extraWait/probeWait))
	for _, baud := range slices.Concat(first, likeliest, likeliest) {
		if err := cmp.Or(b.err, interrupted(ctx)); err != nil {
			return err
		}
		if !b.setSpeed(baud) {
			continue
		}
		if b.probe() {
			b.unreachable = nil
			return nil
		}
	}
	b.unreachable = ErrSilent
	if b.heard-before > maxStrayBytes {
		b.unreachable = ErrNoise
	}
	return cmp.Or(b.err, b.unreachable)
}

// restoreSpeed takes the chip back to DefaultSpeed, over a line that may be bad.
func (b *Bus) restoreSpeed(ctx context.Context) error {
	for range 1 + retries {
		b.changeSpeed(DefaultSpeed)
		if err := b.find(ctx, 0); err != nil {
			return err
		}
		if b.speed == DefaultSpeed {
			return nil
		}
	}
	return fmt.Errorf("%w: the chip stays at %d baud", ErrSpeed, b.speed)
}

// connect finds the chip, and takes it to the best speed that passes an echo.
func (b *Bus) connect(ctx context.Context, extraWait time.Duration) error {
	if err := b.find(ctx, extraWait); err != nil {
		return err
	}
	var failure error
	for _, baud := range b.wanted {
		if !b.changeSpeed(baud) {
			failure = fmt.Errorf("%w: the port cannot be set to %d baud", ErrSpeed, baud)
			continue
		}
		tries := 1
		if baud == DefaultSpeed { // there is nothing to fall back to
			tries += retries
		}
		if b.echoes(tries) {
			return nil
		}
		if baud == DefaultSpeed {
			return cmp.Or(b.err, fmt.Errorf("%w: long frames arrive damaged at %d baud", ErrNoise, baud))
		}
		failure = fmt.Errorf("%w: long frames do not cross it at %d baud", ErrSpeed, baud)
		if err := b.restoreSpeed(ctx); err != nil {
			if b.unreachable != nil {
				b.unreachable = fmt.Errorf("%w: the chip has not answered since it changed to %d baud", ErrSpeed, baud)
			}
			return cmp.Or(b.err, b.unreachable, err)
		}
	}
	return cmp.Or(b.err, failure)
}

// restore does nothing for a chip that is known to be out of reach. Unplugging resets it anyway.
func (b *Bus) restore() error {
	if b.unreachable != nil || b.err != nil {
		return nil //nolint:nilerr // the caller has been told
	}
	for range 1 + retries {
		if err := b.restoreSpeed(context.Background()); err != nil {
			return err
		}
		// A board that is left with its field on heats up.
		if b.ask(fieldOff, ackWait) == nil {
			continue
		}
		if b.ask(powerDown, ackWait) != nil {
			return nil
		}
	}
	return ErrNoise
}
