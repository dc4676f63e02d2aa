package sim

import (
	"time"

	"nfcsec/internal/reader/pcsc"
)

// A Card is an ISO 7816-4 card.
type Card interface {
	ATR() []byte
	Reset()
	Transmit(apdu []byte) []byte
}

// A Slot is a reader as its PC/SC driver sees it. Its errors are pcsc.Codes.
type Slot interface {
	Name() string
	// ATR is that of the card on the reader, or nil.
	ATR() []byte
	ResetCard()
	Transmit(apdu []byte) ([]byte, error)
	Escape(command []byte) ([]byte, error)
	// Plugged counts the times that the reader was plugged in, and is zero while it is out.
	Plugged() int
	Quirks() Quirks
}

// Fault is a way in which a reader spoils one reply.
type Fault int

const (
	NoFault     Fault = iota
	Empty             // no bytes at all
	Short             // cut off after the first byte
	NoStatus          // without 90 00
	Late              // this reply and all later ones come one command late, until D4 02
	ChipSilent        // 63 00
	ChipRejects       // 63 7F
	BadChecksum       // 63 27
	Hang              // the call does not return until the reader is unplugged
	Unplugged
	CCIDFailure // the driver reports a failure, and the command is not run
)

// usb is what all models of readers have in common.
type usb struct {
	name    string
	radio   *antenna
	plugs   int
	out     bool
	faults  func(command []byte) Fault
	quirks  Quirks
	count   int    // of commands
	late    []byte // the reply that is being held back
	powerUp func()
	// polls reports whether the reader looks for cards by itself just now.
	polls func() bool
}

// enter puts the reader in its field, as it is when it gets power.
func (u *usb) enter() {
	u.update(func() {
		u.powerUp()
		u.radio.field.readers = append(u.radio.field.readers, u)
	})
}

func (u *usb) Name() string { return u.name }

func (u *usb) update(change func()) { u.radio.field.update(change) }

// Inject makes a function pick the fault for each command. It is called under a lock.
func (u *usb) Inject(faults func(command []byte) Fault) { u.update(func() { u.faults = faults }) }

// Quirks are fixed when the model is made.
func (u *usb) Quirks() Quirks { return u.quirks }

// Place puts a card on the reader; nil takes it off.
func (u *usb) Place(card Card) { u.update(func() { u.radio.card = card }) }

func (u *usb) Unplug() { u.update(u.unplug) }

func (u *usb) unplug() {
	u.out, u.late = true, nil
	u.radio.power(false)
	u.powerUp()
}

// Replug plugs the reader in, which resets it.
func (u *usb) Replug() {
	u.update(func() {
		u.unplug()
		u.out, u.plugs = false, u.plugs+1
	})
}

func (u *usb) Plugged() (count int) {
	u.update(func() {
		if !u.out {
			count = u.plugs + 1
		}
	})
	return count
}

func (u *usb) card() (card Card) {
	u.update(func() { card = u.radio.card })
	return card
}

func (u *usb) ATR() (atr []byte) {
	if card := u.card(); card != nil {
		return card.ATR()
	}
	u.update(func() {
		if u.polls() && u.radio.seesChip() {
			atr = chipATR
		}
	})
	return atr
}

func (u *usb) ResetCard() {
	if card := u.card(); card != nil {
		card.Reset()
	}
	u.update(func() {
		if u.polls() && u.radio.held() != nil {
			u.radio.power(false)
		}
	})
}

func (u *usb) toCard(apdu []byte) ([]byte, error) {
	if card := u.card(); card != nil {
		return card.Transmit(apdu), nil
	}
	response, err := u.deliver(apdu, func() []byte {
		if !u.polls() || !u.radio.await(time.Now().Add(lingers), func() bool { return u.radio.held() != nil || u.radio.activateChip() }) {
			return nil
		}
		response := u.radio.apdu(apdu, time.Now().Add(time.Minute))
		if response == nil {
			u.radio.power(false)
		}
		return response
	})
	if response == nil && err == nil {
		err = pcsc.ErrCardRemoved
	}
	return response, err
}

// deliver runs a command under the lock, and applies its fault.
func (u *usb) deliver(command []byte, run func() []byte) (reply []byte, err error) {
	u.update(func() {
		f, plugs, fault := u.radio.field, u.plugs, NoFault
		gone := func() bool { return u.out || u.plugs != plugs }
		if u.faults != nil {
			fault = u.faults(command)
		}
		if u.count++; u.count == u.quirks.CCIDFailure {
			fault = CCIDFailure
		}
		if u.quirks.SharedLock {
			defer u.takeTurn()()
		}
		f.pause(u.quirks.Slow + u.quirks.lineTime(command))
		switch fault {
		case Unplugged:
			u.unplug()
		case CCIDFailure:
			err = pcsc.ErrNotTransacted
			return
		case Hang:
			f.await(time.Now().Add(24*time.Hour), gone)
		case ChipSilent, ChipRejects, BadChecksum:
			reply = []byte{0x63, map[Fault]byte{ChipRejects: 0x7f, BadChecksum: 0x27}[fault]}
			return
		}
		if !gone() {
			reply = u.spoil(command, run(), fault)
			f.pause(u.quirks.lineTime(reply))
		}
		if gone() {
			reply, err = nil, pcsc.ErrReaderUnavailable
		}
	})
	return reply, err
}

// takeTurn waits for the lock of Quirks.SharedLock, and returns what lets go of it.
func (u *usb) takeTurn() func() {
	f := u.radio.field
	ticket := f.tickets
	f.tickets++
	f.await(time.Now().Add(24*time.Hour), func() bool { return f.served == ticket })
	return func() { f.served++ }
}

func (u *usb) spoil(command, reply []byte, fault Fault) []byte {
	switch {
	case u.late != nil:
		reply, u.late = u.late, append([]byte{}, reply...)
		if len(command) > 6 && command[5] == 0xd4 && command[6] == 0x02 && !u.quirks.Lag {
			u.late = nil
		}
	case fault == Late, u.quirks.Lag:
		reply, u.late = nil, append([]byte{}, reply...)
	case fault == Empty:
		reply = nil
	case fault == Short:
		reply = reply[:min(len(reply), 1)]
	case fault == NoStatus:
		reply = reply[:max(len(reply)-2, 0)]
	}
	return reply
}
