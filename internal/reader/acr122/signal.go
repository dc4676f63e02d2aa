package acr122

import "context"

// Bits of the LED state in a signal. With no others set, the LEDs end as they were before.
const (
	redStartsOn   = 0x10
	greenStartsOn = 0x20
	redBlinks     = 0x40
	greenBlinks   = 0x80
)

// buzzWhileOn sounds the buzzer in the first phase of each blink.
const buzzWhileOn = 0x01

// A pattern is a number of blinks. Its times are in tenths of a second.
type pattern struct{ leds, on, off, blinks byte }

var (
	successPattern = pattern{leds: greenBlinks | greenStartsOn, on: 2, blinks: 1}
	failurePattern = pattern{leds: redBlinks | redStartsOn, on: 1, off: 1, blinks: 3}
)

// Signal beeps once in green for a success, and three times in red for a failure. It reports whether
// the reader did so. The reader answers when the last beep is over.
func (r *Reader) Signal(ctx context.Context, success bool) bool {
	if r.port.Awaiting() {
		return false
	}
	p := failurePattern
	if success {
		p = successPattern
	}
	reply, err := r.port.Send(ctx, []byte{0xff, insDirect, signal, p.leds, 4, p.on, p.off, p.blinks, buzzWhileOn})
	return err == nil && len(reply) == 2 && reply[0] == swOK
}
