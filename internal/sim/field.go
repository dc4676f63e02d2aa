// Package sim models readers, their chips and the field between them, for the demo and for tests.
//
// The models share no code with the drivers or with package dep. Where a real reader is known to
// refuse, block or time out, so do they.
package sim

import (
	"sync"
	"time"
)

// Fate is what the air does to one frame.
type Fate int

const (
	Arrives Fate = iota
	Lost
	Damaged
	Cut // the readers are pulled apart for a second
)

// speed is a rate as the chip codes it: 0, 1 or 2 for 106, 212 or 424.
type speed = byte

const (
	speed106 speed = iota
	speed212
	speed424
)

// frame is what crosses the air, with F0 and LEN and without CRC.
type frame struct {
	speed   speed
	data    []byte
	damaged bool
}

func framed(s speed, body []byte) frame {
	data := append([]byte{byte(len(body) + 1)}, body...)
	if s == speed106 {
		data = append([]byte{startByte}, data...)
	}
	return frame{speed: s, data: data}
}

// body returns nil unless the frame is whole and holds at least a command.
func (f frame) body() []byte {
	data := f.data
	if f.speed == speed106 {
		if len(data) == 0 || data[0] != startByte {
			return nil
		}
		data = data[1:]
	}
	if f.damaged || len(data) < 3 || int(data[0]) != len(data) {
		return nil
	}
	return data[1:]
}

// Field is the space between readers. One lock covers it and all that is in it.
type Field struct {
	mu      sync.Mutex
	changed chan struct{}

	chips      []*Chip
	readers    []*usb
	noise      func() Fate
	apartUntil time.Time
	answer     *frame // to the Initiator's last frame
	// queued and served count the commands of readers that share a lock, which run in order.
	queued, served int
}

func NewField() *Field { return &Field{changed: make(chan struct{})} }

// SetNoise makes a function decide the fate of each frame after discovery. It is called under a lock.
func (f *Field) SetNoise(noise func() Fate) {
	f.update(func() { f.noise = noise })
}

// KeepApart takes the readers out of each other's reach for a while, from now.
func (f *Field) KeepApart(d time.Duration) {
	f.update(func() {
		f.apartUntil = time.Now().Add(d)
		f.powerOff()
	})
}

// update runs change under the lock, and then wakes all that wait.
func (f *Field) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	f.notify()
}

func (f *Field) notify() {
	f.releaseIdleCards()
	close(f.changed)
	f.changed = make(chan struct{})
}

// await releases the lock until ready holds, or the deadline passes.
func (f *Field) await(deadline time.Time, ready func() bool) bool {
	f.notify()
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	expired := false
	for !ready() {
		if expired {
			return false
		}
		changed := f.changed
		f.mu.Unlock()
		select {
		case <-changed:
		case <-timer.C:
			expired = true
		}
		f.mu.Lock()
	}
	return true
}

// never is the condition of a wait that lasts until its deadline.
func never() bool { return false }

func (f *Field) pause(d time.Duration) {
	if d > 0 {
		f.await(time.Now().Add(d), never)
	}
}

func (f *Field) apart() bool { return time.Now().Before(f.apartUntil) }

// carry returns nil for a frame that does not arrive.
func (f *Field) carry(fr frame) *frame {
	fate := Arrives
	if f.noise != nil && !f.apart() {
		fate = f.noise()
	}
	if fate == Cut {
		f.apartUntil = time.Now().Add(time.Second)
		f.powerOff()
	}
	if fate == Lost || f.apart() {
		return nil
	}
	fr.damaged = fr.damaged || fate == Damaged
	return &fr
}

// powerOff takes the Initiator's field from all Targets.
func (f *Field) powerOff() {
	for _, c := range f.chips {
		c.losePower()
	}
}

// reply carries a Target's frame.
func (f *Field) reply(fr frame) { f.answer = f.carry(fr) }

// identity is an answer to discovery.
type identity struct {
	sensRes, nfcid1 []byte
	selRes          byte
	felica          []byte // NFCID2 and padding
}

// antenna is a reader's own side of the field.
type antenna struct {
	field *Field
	on    bool
	card  Card

	abort   <-chan struct{} // closed when the host gives up the running command
	aborted bool            // the abort has ended a wait
}

// await is the field's, but an abort ends it too.
func (a *antenna) await(deadline time.Time, ready func() bool) bool {
	ended := a.field.await(deadline, func() bool {
		if a.aborted || ready() {
			return true
		}
		select {
		case <-a.abort:
			a.aborted = true
		default:
		}
		return a.aborted
	})
	return ended && !a.aborted
}

func (a *antenna) power(on bool) {
	if a.on && !on {
		a.field.powerOff()
	}
	a.on = on
}

// discover returns the answer to a poll at a speed, or nil.
func (a *antenna) discover(s speed) *identity {
	if !a.on {
		return nil
	}
	for _, c := range a.field.chips {
		if c.answersAt(s) {
			c.selected = true
			c.speed = s
			return &c.identity
		}
	}
	if a.card != nil && s == speed106 {
		return &identity{sensRes: []byte{0x04, 0x00}, nfcid1: []byte{0x08, 1, 2, 3}, selRes: selResISODEP}
	}
	return nil
}

// detectsField reports whether the field of another reader reaches this antenna.
func (a *antenna) detectsField() bool {
	if a.field.apart() {
		return false
	}
	for _, c := range a.field.chips {
		if &c.antenna != a && c.on {
			return true
		}
	}
	for _, u := range a.field.readers {
		hasField := u.radio.on || u.polls()
		if u.radio != a && !u.unplugged && hasField {
			return true
		}
	}
	return false
}

// transceive returns nil if no answer comes by the deadline.
func (a *antenna) transceive(fr frame, deadline time.Time) *frame {
	f := a.field
	if a.aborted {
		return nil
	}
	f.answer = nil
	if arrived := f.carry(fr); arrived != nil && a.on {
		for _, c := range f.chips {
			c.hear(*arrived)
		}
	}
	a.await(deadline, func() bool { return f.answer != nil })
	if f.answer != nil && f.answer.speed != fr.speed {
		f.answer.damaged = true
	}
	return f.answer
}
