// Package board models a PN532 board on a serial line, in memory or behind a pty.
//
// It shares no code with the driver. Where the sources leave the chip's behaviour open, it does what
// is hardest on a host.
package board

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"nfcsec/internal/sim"
)

const (
	resetSpeed = 115200
	// wakeTime is just within the ten bytes that nfcpy allows.
	wakeTime = 850 * time.Microsecond
	// deafTime is how long the chip ignores bytes after an abort or a change of speed.
	deafTime = time.Millisecond
	// frameTimeout is the pause after which the chip drops half a frame.
	frameTimeout = 90 * time.Millisecond
)

var speeds = []int{9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600, 1288000}

// Troubles are what users report of boards and their adapters. The zero value has none.
type Troubles struct {
	// LeftAt is the speed at which a crashed program left the chip, awake.
	LeftAt int
	// FirstDelay holds back all that the board sends for this long after the host's first byte.
	FirstDelay time.Duration
	// Latency is what the adapter adds to every reply.
	Latency time.Duration
	// LostCommands is how many of the first commands get no ACK.
	LostCommands int
	// Silent is wrong wiring, or mode switches that select I2C or SPI.
	Silent bool
	// Chatter is another device, or a bridge at another speed: it answers everything with noise.
	Chatter bool
	// WeakAntenna finds nothing above 106 kbit/s.
	WeakAntenna bool

	// Above these speeds, where they are not zero:
	RefusedAbove int // the in-memory port cannot be set
	NoisyAbove   int // one byte in a hundred is damaged
	OneWayAbove  int // the host hears nothing
	DeadAbove    int // neither end hears the other

	// Spoil may replace each write of either end. It is called under a lock.
	Spoil func(fromHost bool, data []byte) []byte
}

// A Board is a PN532 with firmware 1.6, and its adapter.
type Board struct {
	chip *sim.Chip

	mu        sync.Mutex
	troubles  Troubles
	random    *rand.Rand
	port      *Port // nil unless a host has it open
	unplugged bool

	speed, nextSpeed   int // the host's ACK confirms nextSpeed
	asleep, lowBattery bool
	deafUntil, heardAt time.Time
	in                 receiver
	running            *task
	lastReply          []byte
}

// A task is a command that the chip is working on.
type task struct {
	abort context.CancelFunc
	done  chan struct{}
	reply []byte // nil if it was aborted
}

// New puts a board in the field, as it is when it gets power.
func New(f *sim.Field, troubles Troubles) *Board {
	b := &Board{chip: sim.NewChip(f), troubles: troubles, random: rand.New(rand.NewPCG(5, 32))}
	b.reset()
	if troubles.LeftAt != 0 {
		b.speed = troubles.LeftAt
		b.asleep = false
		b.lowBattery = false
	}
	return b
}

func (b *Board) locked(do func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	do()
}

// Chip returns the board's PN532.
func (b *Board) Chip() *sim.Chip { return b.chip }

// SetTroubles replaces the troubles from now on, but for LeftAt.
func (b *Board) SetTroubles(troubles Troubles) { b.locked(func() { b.troubles = troubles }) }

// State returns the chip's speed, and whether it is powered down.
func (b *Board) State() (speed int, asleep bool) {
	b.locked(func() { speed, asleep = b.speed, b.asleep })
	return speed, asleep
}

// Brownout resets the chip, and leaves the port open.
func (b *Board) Brownout() { b.locked(b.reset) }

// Unplug takes the power from the board, and the port from the host.
func (b *Board) Unplug() {
	b.locked(func() {
		b.unplugged = true
		b.detach()
		b.reset()
	})
}

// Replug lets a host open the port again.
func (b *Board) Replug() { b.locked(func() { b.unplugged = false }) }

func (b *Board) reset() {
	if t := b.running; t != nil {
		t.abort()
		<-t.done
	}
	b.chip.Reset()
	b.speed = resetSpeed
	b.nextSpeed = 0
	b.asleep = true
	b.lowBattery = true
	b.in = nil
	b.running = nil
	b.lastReply = nil
}

// hear takes one byte off the line.
func (b *Board) hear(c byte, at time.Time) {
	if b.asleep {
		b.asleep = false
		b.deafUntil = at.Add(wakeTime)
	}
	if at.Before(b.deafUntil) {
		return
	}
	if at.Sub(b.heardAt) > frameTimeout {
		b.in = nil
	}
	b.heardAt = at
	kind, data := b.in.add(c)
	switch {
	case kind == noFrame:
		return
	case kind == ackFrame:
		b.acknowledged(at)
	case b.running != nil:
		return // A busy chip takes only an ACK.
	case kind == nackFrame:
		b.send(b.lastReply)
	case b.troubles.LostCommands > 0:
		b.troubles.LostCommands--
	default:
		b.nextSpeed = 0
		b.send(ackBytes)
		b.start(data)
	}
}

var ackBytes = []byte{0, 0, 0xff, 0, 0xff, 0}

// acknowledged takes the host's ACK, which aborts a command or confirms a change of speed.
func (b *Board) acknowledged(at time.Time) {
	switch t := b.running; {
	case t != nil:
		t.abort()
		<-t.done
		b.finish(t)
	case b.nextSpeed != 0:
		b.speed, b.nextSpeed = b.nextSpeed, 0
	default:
		return
	}
	if b.port == nil || b.port.pty == nil {
		b.deafUntil = at.Add(deafTime)
	}
}

var syntaxError = []byte{0x7f}

// The commands that concern the board. The reply to each has the next code.
const (
	getFirmwareVersion  = 0x02
	setSerialBaudRate   = 0x10
	samConfiguration    = 0x14
	powerDownCommand    = 0x16
	inListPassiveTarget = 0x4a
)

// start serves what concerns the board and its line, and hands the rest to the chip.
func (b *Board) start(command []byte) {
	is := func(prefix ...byte) bool { return bytes.HasPrefix(command, append([]byte{0xd4}, prefix...)) }
	searchesAbove106 := is(inListPassiveTarget, 1, 1) || is(inListPassiveTarget, 1, 2)
	switch {
	case is(getFirmwareVersion) && len(command) == 2:
		b.reply([]byte{0xd5, getFirmwareVersion + 1, 0x32, 1, 6, 7})
	case is(setSerialBaudRate) && len(command) == 3 && int(command[2]) < len(speeds):
		b.nextSpeed = speeds[command[2]]
		b.reply([]byte{0xd5, setSerialBaudRate + 1})
	case b.lowBattery && !is(samConfiguration, 0x01):
		b.reply(syntaxError)
	case b.troubles.WeakAntenna && searchesAbove106:
		b.reply([]byte{0xd5, inListPassiveTarget + 1, 0})
	default:
		b.startTask(command)
	}
}

// startTask runs a command on the chip, and replies when that ends.
func (b *Board) startTask(command []byte) {
	ctx, abort := context.WithCancel(context.Background())
	t := &task{abort: abort, done: make(chan struct{})}
	b.running = t
	go func() {
		defer abort()
		reply, outcome := b.chip.Command(ctx, command)
		if outcome == sim.Rejected {
			reply = syntaxError
		}
		t.reply = reply
		close(t.done)
		b.locked(func() { b.finish(t) })
	}()
}

func (b *Board) finish(t *task) {
	if b.running != t {
		return
	}
	b.running = nil
	if t.reply != nil {
		b.reply(t.reply)
	}
}

func (b *Board) reply(data []byte) {
	b.lastReply = framed(data)
	b.send(b.lastReply)
	// SAMConfiguration ends the low-battery state, in which the chip sleeps again after each command.
	if bytes.Equal(data, []byte{0xd5, samConfiguration + 1}) {
		b.lowBattery = false
	}
	poweredDown := bytes.Equal(data, []byte{0xd5, powerDownCommand + 1, 0})
	b.asleep = b.lowBattery || poweredDown
}
