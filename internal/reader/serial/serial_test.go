package serial

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/board"
	"nfcsec/internal/trace"
)

var (
	listen   = append([]byte{0xd4, 0x8c}, make([]byte, 37)...)
	echo     = append([]byte{0xd4, 0x00, 0x00}, bytes.Repeat([]byte{0x5a}, 100)...)
	echoBack = append([]byte{0xd5, 0x01}, echo[2:]...)
)

func inBubble(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func newBoard(t *testing.T, f *sim.Field, troubles board.Troubles) *board.Board {
	b := board.New(f, troubles)
	t.Cleanup(b.Unplug)
	return b
}

func open(ctx context.Context, b *board.Board, opts Options) (*Bus, error) {
	opts.OpenPort = func(string) (Port, error) { return b.Open() }
	return Open(ctx, "board", opts)
}

func mustOpen(t *testing.T, b *board.Board, baud int) *Bus {
	t.Helper()
	bus, err := open(t.Context(), b, Options{Baud: baud})
	if err != nil {
		t.Fatal(err)
	}
	return bus
}

func mustEcho(t *testing.T, bus *Bus) {
	t.Helper()
	if reply, err := bus.Command(t.Context(), echo); !bytes.Equal(reply, echoBack) {
		t.Fatalf("the echo is % x, %v", reply, err)
	}
}

func mustRestore(t *testing.T, bus *Bus, b *board.Board) {
	t.Helper()
	err := bus.Close()
	if speed, asleep := b.State(); err != nil || speed != 115200 || !asleep || b.Chip().FieldOn() {
		t.Errorf("Close: %v; the chip is at %d baud, asleep %v, field on %v", err, speed, asleep, b.Chip().FieldOn())
	}
}

// The names are those of reports at github.com/nfcpy/nfcpy and github.com/nfc-tools/libnfc.
func TestOpenUnderReportedFaults(t *testing.T) {
	const second = time.Second
	for name, c := range map[string]struct {
		troubles   board.Troubles
		baud, want int
		err        error
		within     time.Duration
	}{
		"no trouble":                     {want: 921600, within: second / 10},
		"nfcpy 188, 230: a crash":        {troubles: board.Troubles{LeftAt: 921600}, want: 921600, within: 2 * second},
		"nfcpy 191: a reboot":            {troubles: board.Troubles{LeftAt: 460800}, baud: 115200, want: 115200, within: 3 * second},
		"nfcpy 234: late first bytes":    {troubles: board.Troubles{FirstDelay: 1400 * time.Millisecond}, want: 921600, within: 2 * second},
		"nfcpy 234: speed left alone":    {troubles: board.Troubles{FirstDelay: second, DeadAbove: 115200}, baud: 115200, want: 115200, within: 2 * second},
		"nfcpy 45: noisy when fast":      {troubles: board.Troubles{NoisyAbove: 230400}, want: 230400, within: 2 * second},
		"nfcpy 45: one way when fast":    {troubles: board.Troubles{OneWayAbove: 115200}, want: 115200, within: 2 * second},
		"nfcpy 45: dead when fast":       {troubles: board.Troubles{DeadAbove: 115200}, err: ErrSpeed, within: 4 * second},
		"libnfc 429: no first ACK":       {troubles: board.Troubles{LostCommands: 2}, want: 921600, within: second / 2},
		"libnfc 479: silence":            {troubles: board.Troubles{Silent: true}, err: ErrSilent, within: 5 * second},
		"libnfc 355: noise":              {troubles: board.Troubles{Chatter: true}, err: ErrNoise, within: 5 * second},
		"a lost change of speed":         {troubles: lose(encode([]byte{0xd4, 0x10, 6})), baud: 460800, want: 460800, within: second},
		"a slow adapter":                 {troubles: board.Troubles{Latency: 100 * time.Millisecond}, want: 921600, within: second},
		"a port without high speeds":     {troubles: board.Troubles{RefusedAbove: 460800}, want: 460800, within: second / 10},
		"a speed that the port lacks":    {troubles: board.Troubles{RefusedAbove: 460800}, baud: 921600, err: ErrSpeed, within: second},
		"a speed that the line can't do": {troubles: board.Troubles{OneWayAbove: 115200}, baud: 230400, err: ErrSpeed, within: 2 * second},
		"a speed that the chip lacks":    {baud: 250000, err: ErrSpeed},
		"noisy at any speed":             {troubles: board.Troubles{NoisyAbove: 1}, err: ErrNoise, within: 10 * second},
	} {
		inBubble(t, name, func(t *testing.T) {
			b, start := newBoard(t, sim.NewField(), c.troubles), time.Now()
			bus, err := open(t.Context(), b, Options{Baud: c.baud})
			if !errors.Is(err, c.err) || time.Since(start) > c.within {
				t.Fatalf("Open: %v after %v", err, time.Since(start))
			}
			if err != nil {
				if _, err := b.Open(); err != nil {
					t.Errorf("the port is still open: %v", err)
				}
				if speed, _ := b.State(); speed != 115200 && c.troubles.DeadAbove == 0 {
					t.Errorf("the chip is left at %d baud", speed)
				}
				return
			}
			if speed, _ := b.State(); bus.Baud() != c.want || speed != c.want {
				t.Errorf("the host is at %d baud and the chip at %d", bus.Baud(), speed)
			}
			if version, err := pn532.New(bus).Version(t.Context()); version != "PN532 v1.6" {
				t.Errorf("the chip is %q, %v", version, err)
			}
			mustRestore(t, bus, b)
		})
	}
}

func TestOpenFindsAChipWhereACrashLeftIt(t *testing.T) {
	for _, baud := range Speeds {
		inBubble(t, fmt.Sprint(baud), func(t *testing.T) {
			b := newBoard(t, sim.NewField(), board.Troubles{})
			crashed := mustOpen(t, b, baud)
			if speed, _ := b.State(); speed != baud {
				t.Errorf("the chip is at %d baud", speed)
			}
			crashed.sendCommand([]byte{0xd4, 0x4a, 1, 0}) // searches for ever, with the field on
			time.Sleep(time.Second)
			crashed.port.Close()

			bus := mustOpen(t, b, 0)
			mustEcho(t, bus)
			mustRestore(t, bus, b)
		})
	}
}

func TestInterruptAtAnyMomentRestoresTheSpeed(t *testing.T) {
	for at := time.Duration(0); at < 700*time.Millisecond; at += at/8 + time.Millisecond {
		synctest.Test(t, func(t *testing.T) {
			b := newBoard(t, sim.NewField(), board.Troubles{OneWayAbove: 460800})
			ctx, interrupt := context.WithCancel(t.Context())
			time.AfterFunc(at, interrupt)
			start := time.Now()
			bus, err := open(ctx, b, Options{})
			if err == nil {
				_, err = bus.Command(ctx, listen)
				mustRestore(t, bus, b)
			}
			if speed, _ := b.State(); !errors.Is(err, context.Canceled) || speed != 115200 || time.Since(start) > at+time.Second {
				t.Errorf("after %v: %v at %d baud, %v after the start", at, err, speed, time.Since(start))
			}
		})
	}
}

func TestCommandWaitsAsLongAsItsContext(t *testing.T) {
	for _, span := range []time.Duration{time.Microsecond, 300 * time.Millisecond, time.Minute} {
		inBubble(t, span.String(), func(t *testing.T) {
			bus := mustOpen(t, newBoard(t, sim.NewField(), board.Troubles{}), 0)
			ctx, cancel := context.WithTimeout(t.Context(), span)
			defer cancel()
			start := time.Now()
			if _, err := bus.Command(ctx, listen); !errors.Is(err, context.DeadlineExceeded) || time.Since(start) > span+35*time.Millisecond {
				t.Errorf("%v after %v", err, time.Since(start))
			}
			start = time.Now()
			mustEcho(t, bus)
			if time.Since(start) > 5*time.Millisecond {
				t.Error("the chip was not ready for the next command")
			}
		})
	}
}

func TestAbortKeepsAReplyInTransit(t *testing.T) {
	for at := time.Millisecond; at < 250*time.Millisecond; at += 7 * time.Millisecond {
		synctest.Test(t, func(t *testing.T) {
			b := newBoard(t, sim.NewField(), board.Troubles{})
			bus := mustOpen(t, b, 19200)
			b.SetTroubles(board.Troubles{Latency: 100 * time.Millisecond})
			ctx, cancel := context.WithTimeout(t.Context(), at)
			defer cancel()
			if reply, err := bus.Command(ctx, echo); !bytes.Equal(reply, echoBack) {
				t.Errorf("after %v: % x, %v", at, reply, err)
			}
		})
	}
}

// spoilOnce changes the first write of one end that has so many bytes.
func spoilOnce(host bool, size int, change func([]byte) []byte) board.Troubles {
	return board.Troubles{Spoil: func(fromHost bool, data []byte) []byte {
		if fromHost == host && len(data) == size {
			data, size = change(data), -1
		}
		return data
	}}
}

// lose drops the first write of a frame.
func lose(frame []byte) board.Troubles {
	return board.Troubles{Spoil: func(_ bool, data []byte) []byte {
		if bytes.Equal(data, frame) {
			data, frame = nil, nil
		}
		return data
	}}
}

func flip(i int) func([]byte) []byte {
	return func(data []byte) []byte { data[i] ^= 0x10; return data }
}

func drop([]byte) []byte { return nil }

func TestCommandAfterOneSerialFault(t *testing.T) {
	size := len(encode(echo))
	for name, c := range map[string]struct {
		troubles board.Troubles
		sent     int
		err      error
	}{
		"a lost command":    {spoilOnce(true, size, drop), 2, nil},
		"a damaged command": {spoilOnce(true, size, flip(50)), 2, nil},
		"a lost ACK":        {spoilOnce(false, 6, drop), 1, nil},
		"a damaged ACK":     {spoilOnce(false, 6, flip(2)), 1, nil},
		"a damaged reply":   {spoilOnce(false, size, flip(50)), 1, nil},
		"a reply cut short": {spoilOnce(false, size, func(d []byte) []byte { return d[:50] }), 1, nil},
		"a stale reply":     {spoilOnce(false, 6, func(d []byte) []byte { return append(encode([]byte{0xd5, 0x43, 0}), d...) }), 1, nil},
		// The chip has run these commands, so they must not be sent again.
		"a damaged header": {spoilOnce(false, size, flip(3)), 1, pn532.ErrGarbled},
		"a lost reply":     {spoilOnce(false, size, drop), 1, pn532.ErrNoReply},
		"the error frame":  {spoilOnce(false, size, func([]byte) []byte { return encode([]byte{0x7f}) }), 1, pn532.ErrGarbled},
	} {
		inBubble(t, name, func(t *testing.T) {
			b, sent, received := newBoard(t, sim.NewField(), board.Troubles{}), 0, false
			bus, _ := open(t.Context(), b, Options{Tap: func(e trace.Event) {
				if e.Layer == trace.Reader && e.Out && bytes.Equal(e.Data, echo) {
					sent++
				}
				if e.Layer == trace.Reader && !e.Out && bytes.Equal(e.Data, echoBack) {
					received = true
				}
			}})
			b.SetTroubles(c.troubles)
			reply, err := bus.Command(t.Context(), echo)
			if !errors.Is(err, c.err) || sent != c.sent || bytes.Equal(reply, echoBack) != (err == nil) || received != (err == nil) {
				t.Errorf("sent %d times: % x, %v; traced %v", sent, reply, err, received)
			}
			mustEcho(t, bus)
		})
	}
}

func TestCommandThatTheChipTookLateIsNotRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBoard(t, sim.NewField(), board.Troubles{})
		bus := mustOpen(t, b, 0)
		b.SetTroubles(board.Troubles{Latency: time.Second})
		time.AfterFunc(300*time.Millisecond, func() { b.SetTroubles(board.Troubles{}) })
		if _, err := bus.Command(t.Context(), listen); !errors.Is(err, pn532.ErrGarbled) {
			t.Error(err)
		}
	})
}

func TestCommandThatListensNoticesFaults(t *testing.T) {
	for name, c := range map[string]struct {
		cause  func(*board.Board)
		err    error
		within time.Duration
	}{
		"unplugged":    {(*board.Board).Unplug, ErrUnplugged, 0},
		"a loose wire": {func(b *board.Board) { b.SetTroubles(board.Troubles{Silent: true}) }, ErrSilent, 8 * time.Second},
		"noise":        {func(b *board.Board) { b.SetTroubles(board.Troubles{Chatter: true}) }, ErrNoise, 8 * time.Second},
		"a brownout":   {(*board.Board).Brownout, pn532.ErrNoReply, 6 * time.Second},
	} {
		inBubble(t, name, func(t *testing.T) {
			b := newBoard(t, sim.NewField(), board.Troubles{})
			bus, faultAt := mustOpen(t, b, 0), time.Now().Add(time.Second)
			time.AfterFunc(time.Second, func() { c.cause(b) })
			if _, err := bus.Command(t.Context(), listen); !errors.Is(err, c.err) || time.Since(faultAt) > c.within {
				t.Fatalf("%v after %v", err, time.Since(faultAt))
			}
			if !slices.Contains(Faults, c.err) {
				mustEcho(t, bus)
				mustRestore(t, bus, b)
				return
			}
			start := time.Now()
			if _, err := bus.Command(t.Context(), echo); !errors.Is(err, c.err) || bus.Close() != nil || time.Since(start) > 0 {
				t.Errorf("the next command must fail at once, and Close add nothing: %v after %v", err, time.Since(start))
			}
		})
	}
}

func TestCommandWithAShortDeadlineNoticesADeadChip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBoard(t, sim.NewField(), board.Troubles{})
		bus := mustOpen(t, b, 0)
		b.SetTroubles(board.Troubles{Silent: true})
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		if _, err := bus.Command(ctx, listen); !errors.Is(err, ErrSilent) {
			t.Error(err)
		}
	})
}

func TestSpeedDropsWhenTheLineTurnsBad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBoard(t, sim.NewField(), board.Troubles{})
		bus := mustOpen(t, b, 0)
		b.SetTroubles(board.Troubles{NoisyAbove: 230400})
		for range 50 {
			if reply, err := bus.Command(t.Context(), echo); err == nil && !bytes.Equal(reply, echoBack) {
				t.Fatalf("the echo is % x", reply)
			}
		}
		if bus.Baud() != 230400 {
			t.Errorf("it is at %d baud", bus.Baud())
		}
		mustRestore(t, bus, b)
	})
}
