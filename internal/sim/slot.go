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

// Fault is a way in which a reader gets one reply wrong.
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
	name      string
	radio     *antenna
	replugs   int
	unplugged bool
	faults    func(command []byte) Fault
	quirks    Quirks
	commands  int    // how many it has been given
	lateReply []byte // the reply that is being held back
	// powerUp restores the state that the model has when it gets power.
	powerUp func()
	// polls reports whether the reader looks for cards by itself just now.
	polls func() bool
}

// enterField puts the reader in its field, as it is when it gets power.
func (u *usb) enterField() {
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
	u.unplugged = true
	u.lateReply = nil
	u.radio.power(false)
	u.powerUp()
}

// Replug plugs the reader in, which resets it.
func (u *usb) Replug() {
	u.update(func() {
		u.unplug()
		u.unplugged = false
		u.replugs++
	})
}

func (u *usb) Plugged() (count int) {
	u.update(func() {
		if !u.unplugged {
			count = u.replugs + 1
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
		if u.polls() && u.radio.activeChip() != nil {
			u.radio.power(false)
		}
	})
}

// toCard passes an APDU to the card on the reader, or else to a chip that emulates one.
func (u *usb) toCard(apdu []byte) ([]byte, error) {
	if card := u.card(); card != nil {
		return card.Transmit(apdu), nil
	}
	response, err := u.deliver(apdu, func() []byte { return u.toEmulatedCard(apdu) })
	if response == nil && err == nil {
		err = pcsc.ErrCardRemoved
	}
	return response, err
}

// toEmulatedCard returns nil if no chip answers.
func (u *usb) toEmulatedCard(apdu []byte) []byte {
	if !u.polls() {
		return nil
	}
	activated := u.radio.await(time.Now().Add(removalDelay), func() bool {
		if u.radio.activeChip() != nil {
			return true
		}
		return u.radio.activateChip()
	})
	if !activated {
		return nil
	}
	response := u.radio.apdu(apdu, time.Now().Add(time.Minute))
	if response == nil {
		u.radio.power(false)
	}
	return response
}

// deliver runs a command under the lock, and applies its fault.
func (u *usb) deliver(command []byte, run func() []byte) (reply []byte, err error) {
	u.update(func() { reply, err = u.deliverLocked(command, run) })
	return reply, err
}

func (u *usb) deliverLocked(command []byte, run func() []byte) ([]byte, error) {
	f := u.radio.field
	replugs := u.replugs
	gone := func() bool { return u.unplugged || u.replugs != replugs }
	fault := u.nextFault(command)
	if u.quirks.SharedLock {
		unlock := u.lockShared()
		defer unlock()
	}
	f.pause(u.quirks.Slow + u.quirks.transferTime(command))
	switch fault {
	case Unplugged:
		u.unplug()
	case Hang:
		f.await(time.Now().Add(24*time.Hour), gone)
	case CCIDFailure:
		return nil, pcsc.ErrNotTransacted
	case ChipSilent:
		return []byte{0x63, 0x00}, nil
	case ChipRejects:
		return []byte{0x63, 0x7f}, nil
	case BadChecksum:
		return []byte{0x63, 0x27}, nil
	}
	if gone() {
		return nil, pcsc.ErrReaderUnavailable
	}
	reply := u.applyFault(command, run(), fault)
	f.pause(u.quirks.transferTime(reply))
	if gone() {
		return nil, pcsc.ErrReaderUnavailable
	}
	return reply, nil
}

// nextFault counts a command and picks its fault.
func (u *usb) nextFault(command []byte) Fault {
	fault := NoFault
	if u.faults != nil {
		fault = u.faults(command)
	}
	u.commands++
	if u.commands == u.quirks.CCIDFailure {
		return CCIDFailure
	}
	return fault
}

// lockShared waits for the lock of Quirks.SharedLock.
func (u *usb) lockShared() (unlock func()) {
	f := u.radio.field
	position := f.queued
	f.queued++
	f.await(time.Now().Add(24*time.Hour), func() bool { return f.served == position })
	return func() { f.served++ }
}

// applyFault returns what the host gets in place of a reply.
func (u *usb) applyFault(command, reply []byte, fault Fault) []byte {
	switch {
	case u.lateReply != nil:
		previous := u.lateReply
		u.lateReply = append([]byte{}, reply...)
		getsFirmwareVersion := len(command) > 6 && command[5] == requestByte && command[6] == 0x02
		if getsFirmwareVersion && !u.quirks.Lag {
			u.lateReply = nil
		}
		return previous
	case fault == Late, u.quirks.Lag:
		u.lateReply = append([]byte{}, reply...)
		return nil
	case fault == Empty:
		return nil
	case fault == Short:
		return reply[:min(len(reply), 1)]
	case fault == NoStatus:
		return reply[:max(len(reply)-2, 0)]
	default:
		return reply
	}
}
