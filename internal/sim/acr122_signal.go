package sim

import (
	"slices"
	"time"
)

// A Signal is what an ACR122U showed and sounded for one command.
type Signal struct {
	// Red and Green count the flashes of each LED.
	Red, Green, Beeps int
}

// Signals returns the signals that the reader has given, in order.
func (r *ACR122) Signals() (signals []Signal) {
	r.update(func() { signals = slices.Clone(r.signals) })
	return signals
}

// signal runs the command for the LEDs and the buzzer, and answers when it is over. In each pair of
// bits of state the lower is for red and the higher for green.
func (r *ACR122) signal(state byte, data []byte) []byte {
	const bothPhases = 3
	if len(data) != 4 || data[3] > bothPhases {
		return []byte{0x63, 0x00}
	}
	final, changed := state&3, state>>2&3
	startsOn, blinks := state>>4&3, state>>6
	repeats, buzzer := int(data[2]), data[3]

	var s Signal
	for phase, lit := range []byte{blinks & startsOn, blinks &^ startsOn} {
		tenths := int(data[phase])
		if tenths == 0 {
			continue
		}
		s.Red += repeats * int(lit&1)
		s.Green += repeats * int(lit>>1)
		s.Beeps += repeats * int(buzzer>>phase&1)
		r.chip.field.pause(time.Duration(repeats*tenths) * 100 * time.Millisecond)
	}
	r.signals = append(r.signals, s)
	r.leds = r.leds&^changed | final&changed
	return []byte{0x90, r.leds}
}
