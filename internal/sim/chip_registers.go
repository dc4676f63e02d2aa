package sim

import (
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

// modeAfterReset is the value of regMode that a chip starts with.
const modeAfterReset = 0x3b

// writable has the registers that a host may write. The model acts on the free bits of each. It refuses
// a write that gives the others another value than usual, as it does not know what a chip would then do.
var writable = map[uint16]struct{ free, usual byte }{
	regMode:       {free: modeDetectSync | modeOnlyTypeA, usual: modeAfterReset},
	regTxMode:     {free: tuningMask | resetFramingBit},
	regRxMode:     {free: tuningMask | resetFramingBit},
	regTxAuto:     {free: txAutoFullASK | txAutoWakeOnField},
	regManualRCV:  {free: manualNoParity},
	regStatus2:    {free: status2Cipher},
	regControl:    {free: controlInit},
	regBitFraming: {free: lastBitsMask},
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
		bits, known := writable[address(a)]
		if !known || a[2]&^bits.free != bits.usual {
			return c.reject()
		}
		c.registers[address(a)] = a[2]
	}
	return noData
}

// handlesStartByte reports whether the chip, and not its host, adds and removes F0 at this speed. It
// then hears no frame without F0, such as RATS.
func (c *Chip) handlesStartByte(s speed) bool {
	return s == speed106 && c.registers[regMode]&modeDetectSync != 0
}

// garbles reports whether the registers spoil every frame at this speed, in both directions.
func (c *Chip) garbles(s speed) bool {
	noParity := s == speed106 && c.registers[regManualRCV]&manualNoParity != 0
	enciphered := c.registers[regStatus2]&status2Cipher != 0
	partialLastByte := c.registers[regBitFraming]&lastBitsMask != 0
	return noParity || enciphered || partialLastByte
}

// tuned reports whether TxMode or RxMode is set for passive frames with CRC at a speed.
func (c *Chip) tuned(register uint16, s speed) bool {
	return c.registers[register]&tuningMask == tuning(s)
}

// tuning is the value of TxMode or RxMode for passive frames with CRC at a speed.
func tuning(s speed) byte { return [4]byte{0x80, 0x92, 0xa2}[s&3] }

// followInitiator sets the speed and framing at which a Target was activated. The CRC stays as the host
// left it: nfcpy and libnfc both switch it on before they listen.
func (c *Chip) followInitiator(s speed) {
	for _, r := range []uint16{regTxMode, regRxMode} {
		c.registers[r] = c.registers[r]&crcOn | tuning(s)&^crcOn
	}
}

func (c *Chip) txSpeed() speed { return c.registers[regTxMode] >> 4 & 3 }
