package sim

import (
	"bytes"
	"slices"
	"time"

	"nfcsec/internal/reader/pcsc"
)

// maxChipReply is the longest reply that an ACR122U is known to pass on.
const maxChipReply = 253

// ACR122 is an ACR122U, or with firmware 1.x a Touchatag.
type ACR122 struct {
	usb
	chip      *Chip
	firmware  string
	t0        bool
	parameter byte
	chipLimit byte   // in units of 5 s
	fetchable []byte // under T=0, the reply that GET RESPONSE returns
}

// NewACR122U returns a reader with firmware 2.07, which takes escapes.
func NewACR122U(f *Field, name string) *ACR122 {
	r := &ACR122{chip: NewChip(f), firmware: "ACR122U207"}
	r.usb = usb{name: name, radio: &r.chip.antenna, powerUp: func() {
		r.parameter, r.chipLimit = 0xff, 0xff
		r.chip.reset()
	}, polls: func() bool { return r.parameter&0x80 != 0 && !r.t0 }}
	r.enter()
	return r
}

// NewTouchatag returns a reader with firmware 1.02, which refuses escapes and always shows a T=0 card.
func NewTouchatag(f *Field, name string) *ACR122 {
	r := NewACR122U(f, name)
	r.firmware, r.t0 = "ACR122U102", true
	return r
}

// Parameter returns the operating parameter, whose top bit is the reader's own polling.
func (r *ACR122) Parameter() (value byte) {
	r.update(func() { value = r.parameter })
	return value
}

// FieldOn reports whether the chip's field is on.
func (r *ACR122) FieldOn() bool { return r.chip.FieldOn() }

// Dirty leaves the reader as a careless program might: polling off, odd registers, endless waits.
func (r *ACR122) Dirty() {
	r.update(func() {
		c := r.chip
		r.parameter, r.chipLimit = 0x7f, 0
		c.registers = map[uint16]byte{regMode: 0x7b, regTxMode: 0x31, regRxMode: 0x03, regTxAuto: 0x44, regBitFraming: 7, regManualRCV: 0x10, regStatus2: 0x08}
		c.parameters, c.atrTimeout, c.rawTimeout, c.searchRetries, c.rawResend = 0x37, 0, 0, 0xff, 2
		c.power(true)
	})
}

func (r *ACR122) ATR() []byte {
	if r.t0 {
		return []byte{0x3b, 0x00}
	}
	return r.usb.ATR()
}

func (r *ACR122) Escape(command []byte) ([]byte, error) {
	if r.t0 {
		return nil, pcsc.ErrNotTransacted
	}
	return r.deliver(command, func() []byte { return r.pseudoAPDU(command) })
}

func (r *ACR122) Transmit(apdu []byte) ([]byte, error) {
	if !bytes.HasPrefix(apdu, []byte{0xff}) {
		return r.toCard(apdu)
	}
	return r.deliver(apdu, func() []byte { return r.pseudoAPDU(apdu) })
}

func (r *ACR122) pseudoAPDU(apdu []byte) []byte {
	fetchable := r.fetchable
	r.fetchable = nil
	if len(apdu) < 5 || apdu[0] != 0xff {
		return []byte{0x63, 0x00}
	}
	switch ins, p1, p2, lc, data := apdu[1], apdu[2], apdu[3], int(apdu[4]), apdu[5:]; {
	case ins == 0xc0 && fetchable != nil && lc == len(fetchable):
		return fetchable
	case ins != 0:
		return []byte{0x6a, 0x81}
	case p1 == 0 && p2 == 0 && lc == len(data):
		return r.toChip(data)
	case len(data) > 0:
	case p1 == 0x48:
		return []byte(r.firmware)
	case p1 == 0x41 && r.quirks.NoTimeout:
	case p1 == 0x41:
		r.chipLimit = p2
		return []byte{0x90, 0x00}
	case p1 == 0x51:
		r.parameter = p2
		fallthrough
	case p1 == 0x50:
		return []byte{0x90, r.parameter}
	}
	return []byte{0x63, 0x00}
}

func (r *ACR122) toChip(command []byte) []byte {
	r.chip.overflows = r.quirks.EarlyFrames
	limit := time.Duration(r.chipLimit) * 5 * time.Second
	if r.chipLimit == 0 || r.chipLimit == 0xff {
		limit = time.Hour
	}
	reply, outcome := r.chip.run(command, time.Now().Add(limit))
	if r.parameter&0x80 != 0 && !r.t0 {
		r.chip.reset() // the reader's own polling takes the chip back
	}
	switch {
	case outcome == Blocked:
		return nil
	case outcome == Rejected:
		return []byte{0x63, 0x7f}
	case len(reply) > maxChipReply:
		return []byte{0x63, 0x00}
	case r.t0:
		r.fetchable = slices.Concat(reply, []byte{0x90, 0x00})
		return []byte{0x61, byte(len(r.fetchable))}
	}
	return append(reply, 0x90, 0x00)
}
