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
	l.send(append([]byte{0x55, 0x55}, make([]byte, wakeTime/l.timeOf(1))...))
	return l.ask(samConfiguration, probeWait) != nil
}

// echoes reports whether the longest frame crosses the line both ways, in one of so many tries.
func (l *line) echoes(tries int) bool {
	command := []byte{0xd4, 0x00, 0x00}
	for i := len(command); i < maxData; i++ {
		command = append(command, byte(i))
	}
	for range tries {
		if reply := l.ask(command, ackWait); reply != nil && bytes.Equal(reply[2:], command[2:]) {
			return true
		}
	}
	return false
}

// move takes both ends to a speed, unless the port lacks it. It goes on without the chip's reply, as
// the line may work one way only.
func (l *line) move(baud int) bool {
	if old := l.speed; baud != old && l.setSpeed(baud) && l.setSpeed(old) {
		l.ask([]byte{0xd4, 0x10, byte(slices.Index(Speeds, baud))}, ackWait)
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

// find leaves the line at the chip's speed. It stays at the present one for patience first.
func (b *Bus) find(ctx context.Context, patience time.Duration) error {
	before := b.heard
	first := slices.Repeat([]int{b.speed}, 1+int(patience/probeWait))
	for _, baud := range slices.Concat(first, likeliest, likeliest) {
		if err := cmp.Or(b.err, interrupted(ctx)); err != nil {
			return err
		}
		if b.setSpeed(baud) && b.probe() {
			b.lost = nil
			return nil
		}
	}
	b.lost = ErrSilent
	if b.heard-before > 3 { // opening a port can make a stray byte
		b.lost = ErrNoise
	}
	return cmp.Or(b.err, b.lost)
}

// retreat takes the chip back to DefaultSpeed, over a line that may be bad.
func (b *Bus) retreat(ctx context.Context) error {
	for range 1 + retries {
		b.move(DefaultSpeed)
		if err := b.find(ctx, 0); err != nil || b.speed == DefaultSpeed {
			return err
		}
	}
	return fmt.Errorf("%w: the chip stays at %d baud", ErrSpeed, b.speed)
}

// connect finds the chip, and takes it to the best speed that passes an echo.
func (b *Bus) connect(ctx context.Context, patience time.Duration) error {
	if err := b.find(ctx, patience); err != nil {
		return err
	}
	var failure error
	for _, baud := range b.wanted {
		if !b.move(baud) {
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
		if err := b.retreat(ctx); err != nil {
			if b.lost != nil {
				b.lost = fmt.Errorf("%w: the chip has not answered since it changed to %d baud", ErrSpeed, baud)
			}
			return cmp.Or(b.err, b.lost, err)
		}
	}
	return cmp.Or(b.err, failure)
}

// restore does nothing for a chip that is known to be out of reach. Unplugging resets it anyway.
func (b *Bus) restore() error {
	if b.lost != nil || b.err != nil {
		return nil //nolint:nilerr // the caller has been told
	}
	for range 1 + retries {
		if err := b.retreat(context.Background()); err != nil {
			return err
		}
		// A board that is left with its field on heats up.
		if b.ask(fieldOff, ackWait) != nil && b.ask(powerDown, ackWait) != nil {
			return nil
		}
	}
	return ErrNoise
}
