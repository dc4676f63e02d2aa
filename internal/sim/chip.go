package sim

import (
	"bytes"
	"context"
	"slices"
	"time"
)

// Status bytes.
const (
	success       = 0x00
	timedOut      = 0x01
	crcError      = 0x02
	badFormat     = 0x13
	wrongDEPState = 0x25
	wrongContext  = 0x27
	released      = 0x29
	fieldGone     = 0x31
	moreBit       = 0x40
	nadBit        = 0x80
)

type chipState int

const (
	idle chipState = iota
	listening
	rawTarget
	firmwareTarget
	firmwareInitiator
	cardTarget
	cardReader
	dropped // was a Target; the next command gets dropStatus
)

// Chip is a PN532.
type Chip struct {
	antenna
	registers                 map[uint16]byte
	parameters                byte
	atrTimeout, rawTimeout    byte
	searchRetries, rawRetries byte

	quirks ChipQuirks
	// releasedUID is the UID that was last released under ChipQuirks.ReleasedOnce.
	releasedUID []byte

	rejected bool
	state    chipState
	targetState
	link firmwareLink
}

// NewChip puts a PN532 in the field, as it is after a reset.
func NewChip(f *Field) *Chip {
	c := &Chip{antenna: antenna{field: f}}
	f.update(func() {
		c.reset()
		f.chips = append(f.chips, c)
	})
	return c
}

func (c *Chip) reset() {
	c.power(false)
	c.registers = map[uint16]byte{regMode: modeAfterReset, regTxMode: resetFramingBit, regRxMode: resetFramingBit}
	c.parameters = autoATRRes | autoRATS
	c.atrTimeout = 0x0b
	c.rawTimeout = 0x0a
	c.searchRetries = retryForEver
	c.rawRetries = 0
	c.state = idle
}

// SetQuirks makes the chip misbehave from now on.
func (c *Chip) SetQuirks(q ChipQuirks) { c.field.update(func() { c.quirks = q }) }

// Reset is a loss of power. No command may be running.
func (c *Chip) Reset() { c.field.update(c.reset) }

// FieldOn reports whether the chip's field is on.
func (c *Chip) FieldOn() (on bool) {
	c.field.update(func() { on = c.on })
	return on
}

// Outcome is how a command ended.
type Outcome int

const (
	Answered Outcome = iota
	Blocked          // the limit passed or the host aborted, and the chip still had no reply
	Rejected         // the chip's error frame
)

// Command runs one command, from D4 on. The end of ctx aborts it, unless it has nothing left to wait for.
func (c *Chip) Command(ctx context.Context, command []byte) (reply []byte, outcome Outcome) {
	// An update wakes whatever waits in the field, which then sees the abort.
	stop := context.AfterFunc(ctx, func() { c.field.update(func() {}) })
	defer stop()
	c.field.update(func() {
		c.abort = ctx.Done()
		reply, outcome = c.run(command, time.Now().AddDate(1, 0, 0))
		c.abort = nil
		c.aborted = false
	})
	return reply, outcome
}

// A runFunc returns the data of its reply, which is nil if it blocked until the deadline.
type runFunc func(c *Chip, args []byte, deadline time.Time) []byte

type handler struct {
	run              runFunc
	minArgs, maxArgs int
}

var noData = []byte{}

// reject ends a command with the chip's error frame.
func (c *Chip) reject() []byte {
	c.rejected = true
	return nil
}

var handlers = map[byte]handler{
	0x00: {(*Chip).diagnose, 1, 263},
	0x02: {(*Chip).getFirmwareVersion, 0, 0},
	0x14: {(*Chip).samConfiguration, 1, 3},
	0x16: {(*Chip).powerDown, 1, 2},
	0x06: {(*Chip).readRegister, 2, 262},
	0x08: {(*Chip).writeRegister, 3, 261},
	0x12: {(*Chip).setParameters, 1, 1},
	0x32: {(*Chip).rfConfiguration, 2, 12},
	0x42: {(*Chip).inCommunicateThru, 1, 263},
	0x4a: {(*Chip).inListPassiveTarget, 2, 14},
	0x56: {(*Chip).inJumpForDEP, 3, 66},
	0x46: {(*Chip).inJumpForDEP, 3, 66}, // InJumpForPSL
	0x40: {withNAD((*Chip).inDataExchange), 1, 263},
	0x44: {(*Chip).inDeselect, 1, 1},
	0x52: {(*Chip).inRelease, 1, 1},
	0x8c: {(*Chip).tgInitAsTarget, 37, 37 + 47 + 48},
	0x88: {(*Chip).tgGetInitiatorCommand, 0, 0},
	0x90: {(*Chip).tgResponseToInitiator, 1, 262},
	0x86: {withNAD((*Chip).tgGetData), 0, 0},
	0x8e: {(*Chip).tgSetData, 0, 262},
	0x94: {(*Chip).tgSetMetaData, 1, 262},
}

// withNAD applies ChipQuirks.NAD to a command that returns the peer's data.
func withNAD(run runFunc) runFunc {
	return func(c *Chip, args []byte, deadline time.Time) []byte {
		reply := run(c, args, deadline)
		hasData := len(reply) > 1
		if !c.quirks.NAD || !hasData {
			return reply
		}
		const nad = 0x21
		return append([]byte{reply[0] | nadBit, nad}, reply[1:]...)
	}
}

// ok returns a reply with the status success.
func ok(data ...byte) []byte { return append([]byte{success}, data...) }

func (c *Chip) run(command []byte, deadline time.Time) ([]byte, Outcome) {
	if len(command) < 2 || command[0] != requestByte {
		return nil, Rejected
	}
	code, args := command[1], command[2:]
	h, known := handlers[code]
	if !known || len(args) < h.minArgs || len(args) > h.maxArgs {
		return nil, Rejected
	}
	c.rejected = false
	data := h.run(c, slices.Clone(args), deadline)
	switch {
	case c.rejected:
		return nil, Rejected
	case data == nil || c.aborted:
		return nil, Blocked
	}
	return append([]byte{responseByte, code + 1}, data...), Answered
}

// diagnose echoes its arguments, as the test of the host interface does.
func (*Chip) diagnose(args []byte, _ time.Time) []byte { return args }

func (*Chip) getFirmwareVersion([]byte, time.Time) []byte { return []byte{0x32, 1, 4, 7} }

func (*Chip) samConfiguration([]byte, time.Time) []byte { return noData }

func (c *Chip) powerDown([]byte, time.Time) []byte {
	c.state = idle
	return ok()
}

func (c *Chip) setParameters(args []byte, _ time.Time) []byte {
	c.parameters = args[0]
	return noData
}

func (c *Chip) rfConfiguration(args []byte, _ time.Time) []byte {
	item, data := args[0], args[1:]
	isAnalogSetting := item >= 0x0a && item <= 0x0d
	switch {
	case item == 1 && len(data) == 1:
		c.power(data[0]&1 != 0)
		c.state = idle
	case item == 2 && len(data) == 3 && data[1] <= 0x10 && data[2] <= 0x10:
		c.atrTimeout, c.rawTimeout = data[1], data[2]
	case item == 4 && len(data) == 1:
		c.rawRetries = data[0]
	case item == 5 && len(data) == 3:
		c.searchRetries = data[2]
	case !isAnalogSetting:
		return c.reject()
	}
	return noData
}

// outgoing is the frame that the host's data becomes.
func (c *Chip) outgoing(data []byte) frame {
	s := c.txSpeed()
	if c.handlesStartByte(s) {
		data = append([]byte{startByte}, data...)
	}
	damaged := c.garbles(s) || !c.tuned(regTxMode, s)
	return frame{speed: s, data: data, damaged: damaged}
}

// incoming is the reply that a received frame becomes.
func (c *Chip) incoming(fr frame) []byte {
	if fr.damaged || c.garbles(fr.speed) || !c.tuned(regRxMode, fr.speed) {
		return []byte{crcError}
	}
	return ok(c.forHost(fr)...)
}

// forHost is the part of a frame that the host gets.
func (c *Chip) forHost(fr frame) []byte {
	if c.handlesStartByte(fr.speed) {
		return bytes.TrimPrefix(fr.data, []byte{startByte})
	}
	return fr.data
}

// expiry is when a timeout code runs out, and whether that is before the deadline. Code 0 never does.
func expiry(code byte, deadline time.Time) (time.Time, bool) {
	if code == 0 {
		return deadline, false
	}
	if t := time.Now().Add(100 * time.Microsecond << (code - 1)); t.Before(deadline) {
		return t, true
	}
	return deadline, false
}

func (c *Chip) inCommunicateThru(args []byte, deadline time.Time) []byte {
	fr := c.outgoing(args)
	fullASK := c.registers[regTxAuto]&txAutoFullASK != 0
	needsFullASK := fr.speed == speed106
	isInitiator := c.registers[regControl]&controlInit != 0
	if fullASK != needsFullASK || !isInitiator {
		fr.damaged = true
	}
	for range int(c.rawRetries) + 1 {
		until, expires := expiry(c.rawTimeout, deadline)
		if answer := c.transceive(fr, until); answer != nil {
			return c.incoming(*answer)
		}
		if !expires {
			return nil
		}
	}
	return []byte{timedOut}
}

// Modulations to search in, besides the three speeds. Nothing in the field answers them.
const (
	typeB      = 3
	jewel      = 4
	activeMode = 5
)

// search returns blocked if retries are endless and nothing came by the deadline. It leaves the chip
// set up as an Initiator with CRC: nfcpy relies on that, and works on real boards.
func (c *Chip) search(s speed, deadline time.Time) (id *identity, blocked bool) {
	c.power(true)
	c.state = idle
	c.registers[regControl] |= controlInit
	for _, r := range []uint16{regTxMode, regRxMode} {
		c.registers[r] = c.registers[r]&0x0c | tuning(s)
	}
	endless := c.searchRetries == retryForEver
	if !endless {
		deadline = time.Now().Add(time.Duration(c.searchRetries+1) * 2 * time.Millisecond)
	}
	c.await(deadline, func() bool {
		if s <= speed424 && !c.garbles(s) {
			id = c.discover(s)
		}
		return id != nil
	})
	c.registers[regFIFO] = 0
	if id == nil && s == speed106 {
		c.registers[regFIFO] = 0x26 // SENS_REQ, which no answer has displaced
	}
	return id, id == nil && endless
}

func (c *Chip) inListPassiveTarget(args []byte, deadline time.Time) []byte {
	maxTargets, s := args[0], args[1]
	initiatorData := args[2:]
	badPoll := (s == speed212 || s == speed424) && len(initiatorData) != 5
	lacksAFI := s == typeB && len(initiatorData) == 0
	if maxTargets != 1 || s > jewel || badPoll || lacksAFI {
		return c.reject()
	}
	id, blocked := c.search(s, deadline)
	switch {
	case blocked:
		return nil
	case id == nil:
		return []byte{0}
	case s == speed106:
		ats := c.sendRATS(id)
		return slices.Concat([]byte{1, 1, id.sensRes[1], id.sensRes[0], id.selRes, 4}, id.nfcid1, ats)
	default:
		return append([]byte{1, 1, 0x12, 0x01}, id.felica...)
	}
}
