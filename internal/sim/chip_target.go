package sim

import (
	"bytes"
	"time"
)

const fifoSize = 64

type targetState struct {
	identity
	nfcid3, general []byte
	mode            byte
	selected        bool
	speed           speed
	first, inbox    *frame
	reading         bool // the host is waiting for a frame
	dropStatus      byte
	// As a card: the antenna that activated it, the response for that, and when it last posed as one.
	reader   *antenna
	response []byte
	posed    time.Time
	// overflows makes a frame longer than the FIFO vanish unless the host is already reading.
	overflows bool
}

// LoseEarlyFrames is Quirks.EarlyFrames for a chip with no reader around it.
func (c *Chip) LoseEarlyFrames() { c.field.update(func() { c.overflows = true }) }

func (c *Chip) tgInitAsTarget(args []byte, deadline time.Time) []byte {
	general := int(args[35])
	if general > 47 || len(args) < 37+general || len(args) != 37+general+int(args[36+general]) || args[0] > 7 {
		return c.reject()
	}
	c.power(false)
	c.state, c.targetState = listening, targetState{
		identity:  identity{sensRes: args[1:3], nfcid1: append([]byte{0x08}, args[3:6]...), selRes: args[6], felica: args[7:23]},
		nfcid3:    args[25:35],
		general:   args[36 : 36+general],
		overflows: c.overflows, mode: args[0],
	}
	if !c.await(deadline, func() bool { return c.first != nil }) {
		if c.posing() {
			c.posed = time.Now()
		}
		c.state = idle
		return nil
	}
	if c.reader != nil {
		return append([]byte{0x08}, c.first.data...)
	}
	req := *c.first
	mode := tuning(req.speed)&0x73 | 0x04
	return append([]byte{mode}, c.incoming(req)[1:]...)
}

// hear takes a frame from the Initiator.
func (c *Chip) hear(fr frame) {
	switch c.state {
	case listening:
		c.activate(fr)
	case rawTarget:
		if c.reading || !c.overflows || len(fr.data) <= fifoSize {
			c.inbox = &fr
		}
	case firmwareTarget:
		if fr.speed == c.link.speed {
			c.serve(fr)
		}
	}
}

func (c *Chip) activate(fr frame) {
	req := fr.body()
	if c.mode&cardOnly != 0 || !c.selected || fr.speed != c.speed || len(req) < 16 || !bytes.HasPrefix(req, []byte{0xd4, 0x00}) {
		return
	}
	if fr.speed > 0 && !bytes.Equal(req[2:10], c.felica[:8]) {
		return // NFCID3i must begin with NFCID2t
	}
	c.registers[regTxMode], c.registers[regRxMode] = tuning(fr.speed), tuning(fr.speed)
	c.state, c.first = rawTarget, &fr
	if c.parameters&0x04 != 0 {
		c.state = firmwareTarget
		c.registers[regMode] |= 0x40
		c.answerATR(fr.speed, req)
	}
}

func (c *Chip) losePower() {
	c.selected = false
	switch c.state {
	case rawTarget:
		c.drop(fieldGone)
	case cardTarget:
		c.posed = time.Now()
		fallthrough
	case firmwareTarget:
		c.drop(released)
	}
}

func (c *Chip) drop(status byte) { c.state, c.dropStatus = dropped, status }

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

// take waits for a frame. If there is none it returns the reply for the host, which is nil at the deadline.
func (c *Chip) take(state chipState, deadline time.Time) (*frame, []byte) {
	c.reading = true
	c.await(deadline, func() bool { return c.inbox != nil || c.state != state })
	fr := c.inbox
	c.inbox, c.reading = nil, false
	if refusal := c.refusal(state); fr == nil || c.state != dropped && refusal != nil {
		return nil, refusal
	}
	return fr, nil
}

func (c *Chip) tgGetInitiatorCommand(_ []byte, deadline time.Time) []byte {
	fr, refusal := c.take(rawTarget, deadline)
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
