package sim

import (
	"context"
	"slices"
	"time"
)

const (
	regMode       = 0x6301
	regTxMode     = 0x6302
	regRxMode     = 0x6303
	regTxAuto     = 0x6305
	regManualRCV  = 0x630d
	regStatus1    = 0x6337
	regStatus2    = 0x6338
	regFIFO       = 0x6339
	regControl    = 0x633c
	regBitFraming = 0x633d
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
	c.registers = map[uint16]byte{regMode: 0x3b, regTxMode: 0x08, regRxMode: 0x08}
	c.parameters = autoATRRes | autoRATS
	c.atrTimeout = 0x0b
	c.rawTimeout = 0x0a
	c.searchRetries = retryForEver
	c.rawRetries = 0
	c.state = idle
}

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

// A handler returns the data of its reply, which is nil if it blocked until the deadline.
type handler struct {
	run              func(c *Chip, args []byte, deadline time.Time) []byte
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
	0x40: {(*Chip).inDataExchange, 1, 263},
	0x44: {(*Chip).inDeselect, 1, 1},
	0x52: {(*Chip).inRelease, 1, 1},
	0x8c: {(*Chip).tgInitAsTarget, 37, 37 + 47 + 48},
	0x88: {(*Chip).tgGetInitiatorCommand, 0, 0},
	0x90: {(*Chip).tgResponseToInitiator, 1, 262},
	0x86: {(*Chip).tgGetData, 0, 0},
	0x8e: {(*Chip).tgSetData, 0, 262},
	0x94: {(*Chip).tgSetMetaData, 1, 262},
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

func address(b []byte) uint16 { return uint16(b[0])<<8 | uint16(b[1]) }

func (c *Chip) readRegister(args []byte, _ time.Time) (values []byte) {
	if len(args)%2 != 0 {
		return c.reject()
	}
	c.registers[regStatus1] = 0
	if c.on || c.detectsField() {
		c.registers[regStatus1] = status1Field
	}
	for a := range slices.Chunk(args, 2) {
		values = append(values, c.registers[address(a)])
	}
	return values
}

func (c *Chip) writeRegister(args []byte, _ time.Time) []byte {
	if len(args)%3 != 0 {
		return c.reject()
	}
	for a := range slices.Chunk(args, 3) {
		c.registers[address(a)] = a[2]
	}
	return noData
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

// handlesStartByte reports whether the chip, and not its host, adds and removes F0 at this speed.
func (c *Chip) handlesStartByte(s speed) bool {
	return s == speed106 && c.registers[regMode]&modeDetectSync != 0
}

// tuned reports whether TxMode or RxMode is set for passive frames with CRC at a speed.
func (c *Chip) tuned(register uint16, s speed) bool {
	return c.registers[register]&0xf3 == tuning(s)
}

// tuning is the value of TxMode or RxMode for passive frames with CRC at a speed.
func tuning(s speed) byte { return [4]byte{0x80, 0x92, 0xa2}[s&3] }

func (c *Chip) txSpeed() speed { return c.registers[regTxMode] >> 4 & 3 }

// outgoing is the frame that the host's data becomes.
func (c *Chip) outgoing(data []byte) frame {
	s := c.txSpeed()
	if c.handlesStartByte(s) {
		data = append([]byte{startByte}, data...)
	}
	noParity := s == speed106 && c.registers[regManualRCV]&manualNoParity != 0
	enciphered := c.registers[regStatus2]&status2Cipher != 0
	partialLastByte := c.registers[regBitFraming]&lastBitsMask != 0
	damaged := noParity || enciphered || partialLastByte || !c.tuned(regTxMode, s)
	return frame{speed: s, data: data, damaged: damaged}
}

// incoming is the reply that a received frame becomes.
func (c *Chip) incoming(fr frame) []byte {
	if fr.damaged || !c.tuned(regRxMode, fr.speed) {
		return []byte{crcError}
	}
	if c.handlesStartByte(fr.speed) && len(fr.data) > 0 && fr.data[0] == startByte {
		return ok(fr.data[1:]...)
	}
	return ok(fr.data...)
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
		if s <= speed424 {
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
