package sim

import (
	"bytes"
	"time"
)

const fifoSize = 64

// targetState is what TgInitAsTarget sets up, and what the chip has heard since.
type targetState struct {
	identity
	nfcid3, general []byte
	mode            byte
	selected        bool   // an Initiator has discovered it
	speed           speed  // at which it was discovered
	first           *frame // the frame that activated it
	inbox           *frame // the frame that the host has yet to read
	reading         bool   // the host is waiting for a frame
	dropStatus      byte

	// These serve the emulation of a card.
	asCard       bool
	reader       *antenna // which activated it; nil while a polling reader holds it idle
	response     []byte   // for that reader
	lastEmulated time.Time
}

// listenKind tells what the last listen offered.
func (c *Chip) listenKind() Listens {
	switch {
	case c.mode&cardOnly != 0:
		return CardListen
	case c.offersCard():
		return CombinedListen
	}
	return DEPListen
}

// answersAt reports whether the chip would answer a poll at this speed.
func (c *Chip) answersAt(s speed) bool {
	inReach := c.state == listening && !c.field.apart()
	if !inReach || c.quirks.Ignores&c.listenKind() != 0 || c.garbles(s) {
		return false
	}
	onlyTypeA := c.mode&cardOnly != 0 || c.registers[regMode]&modeOnlyTypeA != 0
	return s == speed106 || !onlyTypeA
}

// failIfCombined applies ChipQuirks.CombinedStatus to a chip that has just been activated.
func (c *Chip) failIfCombined() {
	if c.quirks.CombinedStatus != 0 && c.listenKind() == CombinedListen {
		c.drop(c.quirks.CombinedStatus)
	}
}

func (c *Chip) tgInitAsTarget(args []byte, deadline time.Time) []byte {
	mode, generalSize := args[0], int(args[35])
	generalEnd := 36 + generalSize
	if mode > 7 || generalSize > 47 || len(args) <= generalEnd {
		return c.reject()
	}
	historicalSize := int(args[generalEnd])
	if len(args) != generalEnd+1+historicalSize {
		return c.reject()
	}
	c.power(false)
	c.state = listening
	c.targetState = targetState{
		identity: identity{
			sensRes: args[1:3],
			nfcid1:  append([]byte{0x08}, args[3:6]...),
			selRes:  args[6],
			felica:  args[7:23],
		},
		nfcid3:  args[25:35],
		general: args[36:generalEnd],
		mode:    mode,
	}
	c.registers[regControl] &^= controlInit
	if c.quirks.ClearsSync && mode&depOnly == 0 {
		c.registers[regMode] &^= modeDetectSync
	}
	if !c.awaitActivation(deadline) {
		if c.emulatesCard() {
			c.lastEmulated = time.Now()
		}
		c.state = idle
		return nil
	}
	// The reply begins with how the chip was activated.
	const asDEP, asCard = 0x04, 0x08
	if c.asCard {
		return append([]byte{asCard}, c.first.data...)
	}
	speedAndFraming := tuning(c.first.speed) & 0x73
	return append([]byte{speedAndFraming | asDEP}, c.forHost(*c.first)...)
}

// hear takes a frame from the Initiator.
func (c *Chip) hear(fr frame) {
	switch c.state {
	case listening:
		c.activate(fr)
	case rawTarget:
		overflows := c.quirks.EarlyFrames && !c.reading && len(fr.data) > fifoSize
		if !overflows {
			c.inbox = &fr
		}
	case firmwareTarget:
		if fr.speed == c.link.speed {
			c.serve(fr)
		}
	}
}

// activate makes a listening chip a Target, if the frame is an ATR_REQ for it.
func (c *Chip) activate(fr frame) {
	req := fr.body()
	discovered := c.selected && fr.speed == c.speed
	isATRReq := len(req) >= 16 && bytes.HasPrefix(req, []byte{requestByte, cmdATR})
	if c.mode&cardOnly != 0 || !discovered || !isATRReq {
		return
	}
	if fr.speed != speed106 && !bytes.Equal(req[2:10], c.felica[:8]) {
		return // NFCID3i must begin with NFCID2t
	}
	c.followInitiator(fr.speed)
	c.first = &fr
	c.state = rawTarget
	if c.quirks.SetsSync {
		c.registers[regMode] |= modeDetectSync
	}
	if c.parameters&autoATRRes != 0 {
		c.state = firmwareTarget
		c.registers[regMode] |= modeDetectSync
		c.answerATR(fr.speed, req)
	}
	c.failIfCombined()
}

func (c *Chip) losePower() {
	c.selected = false
	switch c.state {
	case rawTarget:
		c.drop(fieldGone)
	case cardTarget:
		c.lastEmulated = time.Now()
		fallthrough
	case firmwareTarget:
		c.drop(released)
	}
}

// drop ends the chip's time as a Target, and keeps the status that tells its host why.
func (c *Chip) drop(status byte) {
	c.state = dropped
	c.dropStatus = status
}

// refusal is the reply to a Target's command when the chip is not in that state, or else nil.
func (c *Chip) refusal(state chipState) []byte {
	switch c.state {
	case state:
		return nil
	case dropped:
		return []byte{c.dropStatus}
	}
	return []byte{wrongContext}
}

// awaitFrame waits for a frame. If there is none it returns the reply for the host, which is nil at
// the deadline.
func (c *Chip) awaitFrame(state chipState, deadline time.Time) (*frame, []byte) {
	c.reading = true
	c.await(deadline, func() bool { return c.inbox != nil || c.state != state })
	c.reading = false
	fr := c.inbox
	c.inbox = nil
	// A frame that came before the chip was dropped is still delivered.
	deliverable := c.state == state || c.state == dropped
	if fr == nil || !deliverable {
		return nil, c.refusal(state)
	}
	return fr, nil
}

func (c *Chip) tgGetInitiatorCommand(_ []byte, deadline time.Time) []byte {
	fr, refusal := c.awaitFrame(rawTarget, deadline)
	if fr == nil {
		return refusal
	}
	return c.incoming(*fr)
}

func (c *Chip) tgResponseToInitiator(args []byte, _ time.Time) []byte {
	if refusal := c.refusal(rawTarget); refusal != nil {
		return refusal
	}
	c.field.reply(c.outgoing(args))
	return ok()
}
