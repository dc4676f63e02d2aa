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
	// pfbUnsupported has the bits that mark a supervisory or protected frame, a NAD or a DID.
	pfbUnsupported = 0xac
	pniMask        = 0x03

	// firmwareRetries is how often the chip, as Initiator, tries to recover one frame.
	firmwareRetries = 3

	firmwareFrameSize = 64
	// hostChunkSize is how much of a chain the chip gathers before it hands over with "more".
	hostChunkSize = 180
)

type firmwareLink struct {
	speed    speed
	partSize int // data per frame that the peer takes
	rwt      time.Duration
	pni      byte

	lastAnswer *frame // Target: the last answer
	owesACK    bool   // Target: a part of a chain is not yet acknowledged
	owesData   bool   // Target: the host has yet to answer a request
	fetching   bool   // Initiator: the Target's chain goes on
}

func partSize(pp byte) int { return [4]int{64, 128, 192, 254}[pp>>4&3] - 3 }

// withGeneral ends an ATR with PP and any general bytes.
func withGeneral(atr, general []byte) []byte {
	const ppNAD, ppGeneral = 0x01, 0x02
	if len(general) == 0 {
		return append(atr, ppNAD)
	}
	atr = append(atr, ppNAD|ppGeneral)
	return append(atr, general...)
}

func (c *Chip) answerATR(s speed, req []byte) {
	did, pp := req[12], req[15]
	c.link = firmwareLink{speed: s, partSize: partSize(pp), pni: pniMask} // so that PNI 0 is next
	const wt = 9
	res := slices.Concat([]byte{responseByte, cmdATR + 1}, c.nfcid3, []byte{did, 0, 0, wt})
	c.field.reply(framed(s, withGeneral(res, c.general)))
}

// serve answers what needs no host, and leaves the next numbered frame in the inbox.
func (c *Chip) serve(fr frame) {
	req := fr.body()
	if req == nil || req[0] != requestByte {
		return
	}
	command, args := req[1], req[2:]
	switch {
	case command == cmdDSL || command == cmdRLS:
		c.respond(command)
		c.drop(released)
	case command == cmdPSL && len(args) == 3 && args[1]&7 <= speed424:
		c.respond(cmdPSL, args[0])
		c.link.speed = args[1] & 7
	case command == cmdDEP && len(args) > 0:
		c.serveDEP(fr, args[0])
	}
}

func (c *Chip) serveDEP(fr frame, pfb byte) {
	l := &c.link
	pni := pfb & pniMask
	switch {
	case pfb == pfbATN:
		c.respond(cmdDEP, pfbATN)
	case pfb&pfbUnsupported != 0 || len(fr.body()) > firmwareFrameSize:
		c.drop(badFormat)
	case pni == l.pni && l.lastAnswer != nil:
		c.field.reply(*l.lastAnswer)
	case pni == (l.pni+1)&pniMask && pfb&0xf0 != pfbNACK:
		l.pni = pni
		l.lastAnswer = nil
		c.inbox = &fr
	}
}

// respond sends the response to a command, and does not keep it.
func (c *Chip) respond(command byte, args ...byte) {
	body := append([]byte{responseByte, command + 1}, args...)
	c.field.reply(framed(c.link.speed, body))
}

// answer sends a numbered frame, and keeps it for repeats.
func (c *Chip) answer(pfb byte, data []byte) {
	body := append([]byte{responseByte, cmdDEP + 1, pfb | c.link.pni}, data...)
	fr := framed(c.link.speed, body)
	c.link.lastAnswer = &fr
	c.field.reply(fr)
}

func (c *Chip) tgGetData(_ []byte, deadline time.Time) []byte {
	if c.state == cardTarget {
		return c.getCommand(deadline)
	}
	l := &c.link
	if c.state == firmwareTarget && l.owesData {
		return []byte{wrongDEPState}
	}
	var data []byte
	for len(data) < hostChunkSize {
		if l.owesACK && c.state == firmwareTarget {
			l.owesACK = false
			c.answer(pfbACK, nil)
		}
		fr, refusal := c.awaitFrame(firmwareTarget, deadline)
		if refusal != nil {
			return refusal
		}
		if fr == nil && len(data) == 0 {
			return nil
		}
		if fr == nil {
			break // At the deadline the host gets what there is.
		}
		req := fr.body()
		data = append(data, req[3:]...)
		l.owesACK = req[2]&pfbMore != 0
		if !l.owesACK {
			l.owesData = true
			return ok(data...)
		}
	}
	return append([]byte{moreBit}, data...)
}

// needsChaining reports whether the next frame of data has the MI bit. more is the host's own MI.
func (l *firmwareLink) needsChaining(data []byte, more bool) bool {
	if more {
		return len(data) > 0
	}
	return len(data) > l.partSize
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
	for c.link.needsChaining(data, more) {
		n := min(len(data), c.link.partSize)
		c.answer(pfbMore, data[:n])
		if fr, refusal := c.awaitFrame(firmwareTarget, deadline); fr == nil {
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
	active, s := args[0] != 0, args[1]
	flags, rest := args[2], args[3:]
	var pollSize, idSize int
	if flags&1 != 0 {
		pollSize = 5
	}
	if flags&2 != 0 {
		idSize = 10
	}
	lacksPoll := !active && s != speed106 && pollSize == 0
	if s > speed424 || lacksPoll || len(rest) < pollSize+idSize {
		return c.reject()
	}
	nfcid3 := []byte("chip's own")
	if idSize > 0 {
		nfcid3 = rest[pollSize : pollSize+idSize]
	}
	general := rest[pollSize+idSize:]
	if active {
		s = activeMode
	}

	id, blocked := c.search(s, deadline)
	if blocked {
		return nil
	}
	if id == nil || !id.offersDEP(s) {
		return []byte{timedOut}
	}
	if s != speed106 {
		nfcid3 = slices.Concat(id.felica[:8], []byte{0, 0}) // whatever the host asked for
	}
	return c.exchangeATR(s, nfcid3, general, deadline)
}

// offersDEP reports whether a device that was found at this speed says that it has NFC-DEP.
func (id *identity) offersDEP(s speed) bool {
	if s == speed106 {
		return id.selRes&selResNFCDEP != 0
	}
	return bytes.HasPrefix(id.felica, []byte{0x01, 0xfe})
}

// exchangeATR activates the Target that a search has found, and returns the reply for the host.
func (c *Chip) exchangeATR(s speed, nfcid3, general []byte, deadline time.Time) []byte {
	req := slices.Concat([]byte{requestByte, cmdATR}, nfcid3, []byte{0, 0, 0})
	until, _ := expiry(c.atrTimeout, deadline)
	answer := c.transceive(framed(s, withGeneral(req, general)), until)
	if answer == nil {
		return []byte{timedOut}
	}
	res := answer.body()
	if len(res) < 17 || res[1] != cmdATR+1 {
		return []byte{crcError}
	}
	wt, pp := min(res[15]&0x0f, 14), res[16]
	c.state = firmwareInitiator
	c.link = firmwareLink{speed: s, partSize: partSize(pp), rwt: 302 * time.Microsecond << wt}
	const targetNumber = 1
	return append(ok(targetNumber), res[2:]...)
}

func depRequest(pfb byte, data ...byte) []byte {
	return append([]byte{requestByte, cmdDEP, pfb}, data...)
}

// transact returns the PFB and data that answer a numbered frame, or else the reply for the host.
func (c *Chip) transact(pfb byte, data []byte, deadline time.Time) (res, failure []byte) {
	l := &c.link
	req := depRequest(pfb|l.pni, data...)
	next, wait := req, l.rwt
	for retries := 0; retries <= firmwareRetries; {
		if time.Until(deadline) < l.rwt {
			c.await(deadline, never)
			return nil, nil
		}
		until := time.Now().Add(min(wait, time.Until(deadline)))
		answer := c.transceive(framed(l.speed, next), until)
		wait = l.rwt
		if answer == nil {
			retries++
			next = depRequest(pfbATN)
			continue
		}
		body := answer.body()
		if len(body) < 3 {
			retries++
			if next[2] != pfbATN {
				next = depRequest(pfbNACK | l.pni)
			}
			continue
		}
		switch got := body[2]; {
		case got == pfbATN:
			next = req
		case got == pfbRTOX && len(body) == 4:
			next = depRequest(pfbRTOX, body[3])
			wait = time.Duration(body[3]) * l.rwt
		case got&pfbUnsupported != 0, got&pniMask != l.pni, len(body) > firmwareFrameSize:
			return nil, []byte{badFormat}
		default:
			l.pni = (l.pni + 1) & pniMask
			return body[2:], nil
		}
	}
	return nil, []byte{timedOut}
}

func (c *Chip) inDataExchange(args []byte, deadline time.Time) []byte {
	l := &c.link
	targetNumber, more := args[0]&^moreBit, args[0]&moreBit != 0
	data := args[1:]
	switch {
	case c.state == cardReader:
		return c.exchangeAPDU(args, deadline)
	case c.state != firmwareInitiator || targetNumber != 1:
		return []byte{wrongContext}
	case l.fetching && len(data) > 0:
		return []byte{wrongDEPState}
	}
	for l.needsChaining(data, more) {
		n := min(len(data), l.partSize)
		if res, failure := c.transact(pfbMore, data[:n], deadline); res == nil {
			return failure
		}
		data = data[n:]
	}
	reply := ok()
	for !more && len(reply) <= hostChunkSize {
		pfb := byte(0)
		if l.fetching {
			pfb, data = pfbACK, nil
		}
		res, failure := c.transact(pfb, data, deadline)
		if res == nil {
			return failure
		}
		reply = append(reply, res[1:]...)
		l.fetching = res[0]&pfbMore != 0
		if !l.fetching {
			return reply
		}
	}
	if l.fetching {
		reply[0] = moreBit
	}
	return reply
}

func (c *Chip) inDeselect([]byte, time.Time) []byte { return c.endLink(cmdDSL) }

func (c *Chip) inRelease([]byte, time.Time) []byte { return c.endLink(cmdRLS) }

func (c *Chip) endLink(command byte) []byte {
	if c.state == firmwareInitiator {
		c.transceive(framed(c.link.speed, []byte{requestByte, command}), time.Now().Add(c.link.rwt))
	}
	c.state = idle
	return ok()
}
