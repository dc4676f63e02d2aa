// Package part1 holds every constant that belongs to part 1 of the standard (ECMA-385) or to an
// annex of ECMA-386. None has been checked against those texts, so a correction is one edit here.
package part1

// Carriage over NFC-DEP.
const (
	AnnounceBit  = 0x80 // in PPi and PPt
	ProtectedPFB = 0x20 // the PFB type of a protected PDU
)

// The SEP byte, which begins every PDU.
const (
	RFUMask  = 0xc0
	SVCMask  = 0x30
	SVCShift = 4
	MSGMask  = 0x0f
)

// Values of SVC.
const (
	SSE = 0
	SCH = 1
)

// Values of MSG.
const (
	ActReq = 0
	ActRes = 1
	VfyReq = 2
	VfyRes = 3
	Enc    = 4
	Tmn    = 6
	Error  = 15
)

// Field sizes of PID 01, in bytes.
const (
	PID1NonceSize   = 12
	PID1DataLenSize = 3
)
