package sim

import (
	"bytes"
	"slices"
	"time"
)

// The chip's own NFC-DEP. It announces LR 64 and WT 9, never NFC-SEC, and knows no protected PDUs.

const (
	pfbMore = 0x10
	pfbACK  = 0x40
	pfbNACK = 0x50
	pfbATN  = 0x80
	pfbRTOX = 0x90

	ownFrame = 64
	// hostShare is how much of a chain the chip gathers before it hands over with "more".
	hostShare = 180
)

type firmwareLink struct {
	speed speed
	part  int // data per frame that the peer takes
	rwt   time.Duration
	pni   byte

	kept     *frame // Target: the last answer
	owesACK  bool
	owesData bool
	fetching bool // Initiator: the Target's chain goes on
}

func partSize(pp byte) int { return [4]int{64, 128, 192, 254}[pp>>4&3] - 3 }

// withGeneral ends an ATR with PP and any general bytes.
func withGeneral(atr, general []byte) []byte {
	if len(general) > 0 {
		return append(append(atr, 0x03), general...)
	}
	return append(atr, 0x01)
}

func (c *Chip) answerATR(s speed, req []byte) {
	c.link = firmwareLink{speed: s, part: partSize(req[15]), pni: 3}
	c.field.reply(framed(s, withGeneral(slices.Concat([]byte{0xd5, 0x01}, c.nfcid3, []byte{req[12], 0, 0, 0x09}), c.general)))
}

// serve answers what needs no host, and leaves the next numbered frame in the inbox.
func (c *Chip) serve(fr frame) {
	l, req := &c.link, fr.body()
	say := func(body ...byte) { c.field.reply(framed(l.speed, body)) }
	switch {
	case req == nil || req[0] != 0xd4:
	case req[1] == 0x08 || req[1] == 0x0a:
		say(0xd5, req[1]+1)
		c.drop(released)
	case req[1] == 0x04 && len(req) == 5 && req[3]&7 <= 2:
		say(0xd5, 0x05, req[2])
		l.speed = req[3] & 7
	case req[1] != 0x06 || len(req) < 3:
	case req[2] == pfbATN:
		say(0xd5, 0x07, pfbATN)
	case req[2]&0xac != 0 || len(req) > ownFrame:
		c.drop(badFormat)
	case req[2]&3 == l.pni && l.kept != nil:
		c.field.reply(*l.kept)
	case req[2]&3 == (l.pni+1)&3 && req[2]&0xf0 != pfbNACK:
		l.pni, l.kept, c.inbox = req[2]&3, nil, &fr
	}
}

func (c *Chip) answer(pfb byte, data []byte) {
	fr := framed(c.link.speed, append([]byte{0xd5, 0x07, pfb | c.link.pni}, data...))
	c.link.kept = &fr
	c.field.reply(fr)
}

func (c *Chip) tgGetData(_ []byte, deadline time.Time) []byte {
	if c.state == cardTarget {
		return c.getCommand(deadline)
	}
	l, reply := &c.link, ok()
	if c.state == firmwareTarget && l.owesData {
		return []byte{wrongDEPState}
	}
	for len(reply) <= hostShare {
		if l.owesACK && c.state == firmwareTarget {
			l.owesACK = false
			c.answer(pfbACK, nil)
		}
		fr, refusal := c.take(firmwareTarget, deadline)
		if fr == nil && (refusal != nil || len(reply) == 1) {
			return refusal
		} else if fr == nil {
			break
		}
		req := fr.body()
		reply = append(reply, req[3:]...)
		if l.owesACK = req[2]&pfbMore != 0; !l.owesACK {
			l.owesData = true
			return reply
		}
	}
	reply[0] = moreBit
	return reply
}

func (c *Chip) tgSetData(args []byte, deadline time.Time) []byte {
	return c.setData(args, false, deadline)
}

func (c *Chip) tgSetMetaData(args []byte, deadline time.Time) []byte {
	return c.setData(args, true, deadline)
}

func (c *Chip) setData(data []byte, more bool, deadline time.Time) []byte {
	if c.state == cardTarget {
		return c.setResponse(data, more)
	}
	if refusal := c.refusal(firmwareTarget); refusal != nil {
		return refusal
	}
	if !c.link.owesData {
		return []byte{wrongDEPState}
	}
	for len(data) > c.link.part || more && len(data) > 0 {
		n := min(len(data), c.link.part)
		c.answer(pfbMore, data[:n])
		if fr, refusal := c.take(firmwareTarget, deadline); fr == nil {
			return refusal
		}
		data = data[n:]
	}
	if !more {
		c.link.owesData = false
		c.answer(0, data)
	}
	return ok()
}

func (c *Chip) inJumpForDEP(args []byte, deadline time.Time) []byte {
	active, s, next, rest := args[0], args[1], args[2], args[3:]
	poll := 5 * int(next&1)
	if s > 2 || s > 0 && poll == 0 && active == 0 || len(rest) < poll+5*int(next&2) {
		return c.reject()
	}
	if active != 0 {
		s = activeMode
	}
	nfcid3, general := []byte("chip's own"), rest[poll:]
	if next&2 != 0 {
		nfcid3, general = general[:10], general[10:]
	}
	id, blocked := c.search(s, deadline)
	if blocked {
		return nil
	}
	if id == nil || s == 0 && id.selRes&0x40 == 0 || s > 0 && !bytes.HasPrefix(id.felica, []byte{0x01, 0xfe}) {
		return []byte{timedOut}
	}
	if s > 0 {
		nfcid3 = slices.Concat(id.felica[:8], []byte{0, 0}) // whatever the host asked for
	}
	until, _ := expiry(c.atrTimeout, deadline)
	answer := c.transceive(framed(s, withGeneral(slices.Concat([]byte{0xd4, 0x00}, nfcid3, []byte{0, 0, 0}), general)), until)
	if answer == nil {
		return []byte{timedOut}
	}
	res := answer.body()
	if len(res) < 17 || res[1] != 0x01 {
		return []byte{crcError}
	}
	c.state = firmwareInitiator
	c.link = firmwareLink{speed: s, part: partSize(res[16]), rwt: 302 * time.Microsecond << min(res[15]&0x0f, 14)}
	return ok(append([]byte{1}, res[2:]...)...)
}

// transact returns the PFB and data that answer a numbered frame, or else the reply for the host.
func (c *Chip) transact(pfb byte, data []byte, deadline time.Time) (res, failure []byte) {
	l := &c.link
	req := append([]byte{0xd4, 0x06, pfb | l.pni}, data...)
	next, wait := req, l.rwt
	for retries := 0; retries <= 3; {
		if time.Until(deadline) < l.rwt {
			c.await(deadline, func() bool { return false })
			return nil, nil
		}
		answer := c.transceive(framed(l.speed, next), time.Now().Add(min(wait, time.Until(deadline))))
		wait = l.rwt
		if answer == nil {
			retries, next = retries+1, []byte{0xd4, 0x06, pfbATN}
			continue
		}
		switch res := answer.body(); {
		case len(res) < 3 && next[2] == pfbATN:
			retries++
		case len(res) < 3:
			retries, next = retries+1, []byte{0xd4, 0x06, pfbNACK | l.pni}
		case res[2] == pfbATN:
			next = req
		case res[2] == pfbRTOX && len(res) == 4:
			next, wait = []byte{0xd4, 0x06, pfbRTOX, res[3]}, time.Duration(res[3])*l.rwt
		case res[2]&0xac != 0 || res[2]&3 != l.pni || len(res) > ownFrame:
			return nil, []byte{badFormat}
		default:
			l.pni = (l.pni + 1) & 3
			return res[2:], nil
		}
	}
	return nil, []byte{timedOut}
}

func (c *Chip) inDataExchange(args []byte, deadline time.Time) []byte {
	l, more, data := &c.link, args[0]&moreBit != 0, args[1:]
	switch {
	case c.state == cardReader:
		return c.exchangeAPDU(args, deadline)
	case c.state != firmwareInitiator || args[0]&^moreBit != 1:
		return []byte{wrongContext}
	case l.fetching && len(data) > 0:
		return []byte{wrongDEPState}
	}
	for len(data) > l.part || more && len(data) > 0 {
		n := min(len(data), l.part)
		if res, failure := c.transact(pfbMore, data[:n], deadline); res == nil {
			return failure
		}
		data = data[n:]
	}
	reply := ok()
	for !more && len(reply) <= hostShare {
		pfb := byte(0)
		if l.fetching {
			pfb, data = pfbACK, nil
		}
		res, failure := c.transact(pfb, data, deadline)
		if res == nil {
			return failure
		}
		reply = append(reply, res[1:]...)
		if l.fetching = res[0]&pfbMore != 0; !l.fetching {
			return reply
		}
	}
	if l.fetching {
		reply[0] = moreBit
	}
	return reply
}

func (c *Chip) inDeselect([]byte, time.Time) []byte { return c.endLink(0x08) }
func (c *Chip) inRelease([]byte, time.Time) []byte  { return c.endLink(0x0a) }

func (c *Chip) endLink(command byte) []byte {
	if c.state == firmwareInitiator {
		c.transceive(framed(c.link.speed, []byte{0xd4, command}), time.Now().Add(c.link.rwt))
	}
	c.state = idle
	return ok()
}
