package sim

import "nfcsec/internal/reader/pcsc"

// Plain is an ordinary contactless reader: it passes APDUs to the card in its field, and has no escapes.
type Plain struct {
	usb
	antenna antenna
}

func NewPlain(f *Field, name string) *Plain {
	r := &Plain{antenna: antenna{field: f}}
	r.usb = usb{name: name, radio: &r.antenna, powerUp: func() {}, polls: func() bool { return true }}
	r.enterField()
	return r
}

func (r *Plain) Escape([]byte) ([]byte, error) { return nil, pcsc.ErrNotTransacted }

func (r *Plain) Transmit(apdu []byte) ([]byte, error) {
	if len(apdu) > 0 && apdu[0] == 0xff { // the class of commands to the reader itself
		return []byte{0x6a, 0x81}, nil
	}
	return r.toCard(apdu)
}
