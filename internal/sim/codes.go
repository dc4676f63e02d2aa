package sim

// The numbers of the PN532 and of the air. They are written out here, apart from those of the
// drivers, so that a wrong one there is not wrong here too.

// The first byte of a command and of its answer, both on the chip's host interface and in NFC-DEP.
const (
	requestByte  = 0xd4
	responseByte = 0xd5
)

// The second byte of an NFC-DEP request. Its response has the next value.
const (
	cmdATR = 0x00
	cmdPSL = 0x04
	cmdDEP = 0x06
	cmdDSL = 0x08
	cmdRLS = 0x0a
)

// startByte begins each NFC-DEP frame at 106 kbit/s.
const startByte = 0xf0

// Bits of SEL_RES.
const (
	selResISODEP = 0x20
	selResNFCDEP = 0x40
)

// Bits of the chip's registers.
const (
	modeDetectSync    = 0x40 // the chip adds and removes the start byte
	modeOnlyTypeA     = 0x04 // the detector of other speeds is off
	crcOn             = 0x80 // in TxMode and RxMode
	tuningMask        = 0xf3 // in those two: CRC, speed and framing
	resetFramingBit   = 0x08 // in those two: set by a reset, and kept by every driver
	txAutoFullASK     = 0x40
	txAutoWakeOnField = 0x04 // libnfc sets it; a listen ends a power-down anyway
	manualNoParity    = 0x10
	status1Field      = 0x04
	status2Cipher     = 0x08 // MIFARE's cipher is on
	controlInit       = 0x10 // the chip is an Initiator
	lastBitsMask      = 0x07 // in BitFraming: how many bits of the last byte are sent
)

// Bits of SetParameters.
const (
	autoATRRes  = 0x04
	autoRATS    = 0x10
	emulateCard = 0x20
)

// Bits of TgInitAsTarget's mode.
const (
	depOnly  = 0x02
	cardOnly = 0x04
)

// retryForEver is the count of retries with which a search never ends.
const retryForEver = 0xff
