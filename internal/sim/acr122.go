package sim

import (
	"bytes"
	"slices"
	"time"

	"nfcsec/internal/reader/pcsc"
)

// maxChipReply is the longest reply that an ACR122U is known to pass on.
const maxChipReply = 253

// autoPolling is the bit of the operating parameter with which the reader looks for cards by itself.
const autoPolling = 0x80

// ACR122 is an ACR122U, or with firmware 1.x a Touchatag.
type ACR122 struct {
	usb
	chip      *Chip
	firmware  string
	t0        bool
	parameter byte
	chipLimit byte   // in units of 5 s
	fetchable []byte // under T=0, the reply that GET RESPONSE returns
	leds      byte
	signals   []Signal
}

// NewACR122U returns a reader with firmware 2.07, which takes escapes.
func NewACR122U(f *Field, name string) *ACR122 {
	r := &ACR122{chip: NewChip(f), firmware: "ACR122U207"}
	r.usb = usb{name: name, radio: &r.chip.antenna, powerUp: r.restoreDefaults, polls: r.isPolling}
	r.enterField()
	return r
}

func (r *ACR122) restoreDefaults() {
	r.parameter = 0xff
	r.chipLimit = 0xff
	r.chip.reset()
}

func (r *ACR122) isPolling() bool { return r.parameter&autoPolling != 0 && !r.t0 }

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
		r.parameter = 0x7f
		r.chipLimit = 0
		c := r.chip
		c.registers = map[uint16]byte{
			regMode:       0x7b,
			regTxMode:     0x31,
			regRxMode:     0x03,
			regTxAuto:     0x44,
			regBitFraming: 7,
			regManualRCV:  manualNoParity,
			regStatus2:    status2Cipher,
		}
		c.parameters = 0x37
		c.atrTimeout = 0
		c.rawTimeout = 0
		c.searchRetries = retryForEver
		c.rawRetries = 2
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

// pseudoAPDU runs a command to the reader itself.
func (r *ACR122) pseudoAPDU(apdu []byte) []byte {
	failed := []byte{0x63, 0x00}
	fetchable := r.fetchable
	r.fetchable = nil
	if len(apdu) < 5 || apdu[0] != 0xff {
		return failed
	}
	ins, p1 := apdu[1], apdu[2]
	p2, length := apdu[3], int(apdu[4])
	data := apdu[5:]

	isGetResponse := ins == 0xc0 && fetchable != nil && length == len(fetchable)
	if isGetResponse {
		return fetchable
	}
	if ins != 0 {
		return []byte{0x6a, 0x81}
	}
	isDirectTransmit := p1 == 0 && p2 == 0 && length == len(data)
	if isDirectTransmit {
		return r.toChip(data)
	}
	if p1 == 0x40 && length == len(data) {
		return r.signal(p2, data)
	}
	if len(data) > 0 {
		return failed
	}
	switch p1 {
	case 0x48: // get the firmware's version
		return []byte(r.firmware)
	case 0x41: // set the timeout
		if r.quirks.NoTimeout {
			return failed
		}
		r.chipLimit = p2
		return []byte{0x90, 0x00}
	case 0x50: // get the operating parameter
		return []byte{0x90, r.parameter}
	case 0x51: // set the operating parameter
		r.parameter = p2
		return []byte{0x90, r.parameter}
	default:
		return failed
	}
}

func (r *ACR122) toChip(command []byte) []byte {
	r.chip.quirks = r.quirks.ChipQuirks
	limit := time.Duration(r.chipLimit) * 5 * time.Second
	if r.chipLimit == 0 || r.chipLimit == 0xff {
		limit = time.Hour
	}
	reply, outcome := r.chip.run(command, time.Now().Add(limit))
	if r.isPolling() {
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
