package sim

import (
	"slices"
	"time"
)

// The chip's own ISO 14443-4, as a card and as a reader. Whole APDUs cross the field: the blocks
// beneath them, and their repeats, are not modelled.

const (
	// Bits of SetParameters.
	autoRATS = 0x10
	beACard  = 0x20
	// Bits of TgInitAsTarget's mode.
	depOnly  = 0x02
	cardOnly = 0x04

	// lingers is how long a reader takes to notice that a card has gone.
	lingers = 400 * time.Millisecond
)

var (
	chipATS = []byte{0x05, 0x75, 0x33, 0x92, 0x03}
	// chipATR is what PC/SC makes of an ATS with no historical bytes.
	chipATR = []byte{0x3b, 0x80, 0x80, 0x01, 0x01}
)

// posing reports whether the chip would answer RATS.
func (c *Chip) posing() bool {
	return c.state == listening && c.parameters&beACard != 0 && c.mode&depOnly == 0 && c.selRes&0x20 != 0 && !c.field.apart()
}

// held returns the chip that this antenna has activated as a card.
func (a *antenna) held() *Chip {
	if i := slices.IndexFunc(a.field.chips, func(c *Chip) bool { return c.state == cardTarget && c.reader == a }); i >= 0 {
		return a.field.chips[i]
	}
	return nil
}

// seesChip reports whether a reader that polls would show a chip as a card. It activates none, as
// the field holds readers that would be apart on a desk.
func (a *antenna) seesChip() bool {
	return a.held() != nil || slices.ContainsFunc(a.field.chips, func(c *Chip) bool {
		return &c.antenna != a && (c.posing() || time.Since(c.posed) < lingers)
	})
}

// activateChip sends RATS to a chip that poses as a card, and reports whether there was one.
func (a *antenna) activateChip() bool {
	i := slices.IndexFunc(a.field.chips, (*Chip).posing)
	if i >= 0 {
		c := a.field.chips[i]
		a.power(true)
		c.registers[regTxMode], c.registers[regRxMode] = tuning(0), tuning(0)
		c.state, c.reader, c.first, c.link = cardTarget, a, &frame{data: []byte{0xe0, 0x80}}, firmwareLink{}
	}
	return i >= 0
}

// apdu passes a command to the chip that is held, which asks for time until its host answers. It
// returns nil if the chip has gone, or at the deadline.
func (a *antenna) apdu(command []byte, deadline time.Time) []byte {
	f, c := a.field, a.held()
	if c == nil || !f.insist() {
		return nil
	}
	c.inbox, c.response = &frame{data: slices.Clone(command)}, nil
	a.await(deadline, func() bool { return c.response != nil || a.held() != c })
	response := c.response
	if c.response = nil; response == nil || !f.insist() {
		return nil
	}
	return response
}

// insist reports whether one of the three tries that a block gets comes through.
func (f *Field) insist() bool {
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
	fr, refusal := c.take(cardTarget, deadline)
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
	c.link.owesData, c.response = false, append([]byte{}, response...)
	return ok()
}

// sendRATS returns the ATS of what a search has found, if the chip is set to ask for it.
func (c *Chip) sendRATS(id *identity) []byte {
	if c.parameters&autoRATS == 0 || id.selRes&0x20 == 0 || !c.activateChip() && c.card == nil {
		return nil
	}
	c.state = cardReader
	return chipATS
}

func (c *Chip) exchangeAPDU(args []byte, deadline time.Time) []byte {
	switch {
	case args[0] != 1:
		return []byte{wrongContext}
	case c.held() == nil && c.card != nil:
		return ok(c.card.Transmit(args[1:])...)
	}
	if response := c.apdu(args[1:], deadline); response != nil {
		return ok(response...)
	} else if c.held() != nil && !time.Now().Before(deadline) {
		return nil
	}
	return []byte{timedOut}
}
