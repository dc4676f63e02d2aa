package sim

import (
	"bytes"
	"slices"
	"time"
)

// The chip's own ISO 14443-4, as a card and as a reader. Whole APDUs cross the field: the blocks
// beneath them, and their repeats, are not modelled.

// removalDelay is how long a reader takes to notice that a card has gone.
const removalDelay = 400 * time.Millisecond

var (
	chipATS = []byte{0x05, 0x75, 0x33, 0x92, 0x03}
	// chipATR is what PC/SC makes of an ATS with no historical bytes.
	chipATR = []byte{0x3b, 0x80, 0x80, 0x01, 0x01}
)

// offersCard reports whether the last listen was set up to include a card.
func (c *Chip) offersCard() bool {
	return c.parameters&emulateCard != 0 && c.mode&depOnly == 0 && c.selRes&selResISODEP != 0
}

// emulatesCard reports whether the chip would answer RATS.
func (c *Chip) emulatesCard() bool {
	return c.offersCard() && c.answersAt(speed106) && !c.handlesStartByte(speed106)
}

// activeChip returns the chip that this antenna has activated as a card.
func (a *antenna) activeChip() *Chip {
	for _, c := range a.field.chips {
		if c.state == cardTarget && c.reader == a {
			return c
		}
	}
	return nil
}

// seesChip reports whether a reader that polls would show a chip as a card.
func (a *antenna) seesChip() bool {
	if a.activeChip() != nil {
		return true
	}
	return slices.ContainsFunc(a.field.chips, func(c *Chip) bool {
		justLeft := time.Since(c.lastEmulated) < removalDelay
		return &c.antenna != a && (c.emulatesCard() || c.heldIdle() || justLeft)
	})
}

// activateChip takes a chip that emulates a card for this antenna, and reports whether there was one.
func (a *antenna) activateChip() bool {
	for _, c := range a.field.chips {
		switch {
		case c.heldIdle():
			c.reader = a
		case c.emulatesCard():
			c.answerRATS(a)
		}
		if a.activeChip() == c {
			a.power(true)
			return true
		}
	}
	return false
}

// answerRATS makes a listening chip the card of a reader, or with nil of whichever is polling.
func (c *Chip) answerRATS(reader *antenna) {
	c.followInitiator(speed106)
	c.state = cardTarget
	c.asCard = true
	c.reader = reader
	c.first = &frame{data: []byte{0xe0, 0x80}} // RATS
	c.link = firmwareLink{}

	uidIsNew := !bytes.Equal(c.nfcid1, c.releasedUID)
	switch {
	case c.quirks.CardStatus != 0:
		c.drop(c.quirks.CardStatus)
	case c.quirks.ReleasedOnce && uidIsNew:
		c.releasedUID = c.nfcid1
		c.drop(released)
	default:
		c.failIfCombined()
	}
}

// apdu passes a command to the active chip, which asks for time until its host answers. It
// returns nil if the chip has gone, or at the deadline.
func (a *antenna) apdu(command []byte, deadline time.Time) []byte {
	c := a.activeChip()
	if c == nil {
		return nil
	}
	if !a.field.carryBlock() {
		return nil
	}
	c.inbox = &frame{data: slices.Clone(command)}
	c.response = nil
	a.await(deadline, func() bool { return c.response != nil || a.activeChip() != c })
	response := c.response
	c.response = nil
	if response == nil {
		return nil
	}
	if !a.field.carryBlock() {
		return nil
	}
	return response
}

// carryBlock reports whether one of the three tries that a block gets comes through.
func (f *Field) carryBlock() bool {
	for range 3 {
		if fr := f.carry(frame{}); fr != nil && !fr.damaged {
			return true
		}
	}
	return false
}

func (c *Chip) getCommand(deadline time.Time) []byte {
	if c.link.owesData {
		return []byte{wrongDEPState}
	}
	fr, refusal := c.awaitFrame(cardTarget, deadline)
	if fr == nil {
		return refusal
	}
	c.link.owesData = true
	return ok(fr.data...)
}

func (c *Chip) setResponse(response []byte, more bool) []byte {
	if more || !c.link.owesData {
		return []byte{wrongDEPState}
	}
	c.link.owesData = false
	c.response = append([]byte{}, response...) // never nil, which means no response yet
	return ok()
}

// sendRATS returns the ATS of what a search has found, if the chip is set to ask for it.
func (c *Chip) sendRATS(id *identity) []byte {
	if c.parameters&autoRATS == 0 || id.selRes&selResISODEP == 0 {
		return nil
	}
	activated := c.activateChip()
	if !activated && c.card == nil {
		return nil
	}
	c.state = cardReader
	return chipATS
}

func (c *Chip) exchangeAPDU(args []byte, deadline time.Time) []byte {
	switch {
	case args[0] != 1:
		return []byte{wrongContext}
	case c.activeChip() == nil && c.card != nil:
		return ok(c.card.Transmit(args[1:])...)
	}
	if response := c.apdu(args[1:], deadline); response != nil {
		return ok(response...)
	}
	stillAskingForTime := c.activeChip() != nil && !time.Now().Before(deadline)
	if stillAskingForTime {
		return nil
	}
	return []byte{timedOut}
}
