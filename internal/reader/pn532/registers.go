package pn532

import (
	"context"

	"nfcsec/internal/link"
)

// The low bytes of register addresses; the high one is registerPage.
const (
	registerPage = 0x63

	regMode       = 0x01
	regTxMode     = 0x02
	regRxMode     = 0x03
	regTxAuto     = 0x05
	regManualRCV  = 0x0d
	regStatus1    = 0x37
	regStatus2    = 0x38
	regControl    = 0x3c
	regBitFraming = 0x3d
)

// Values of regMode: who adds and strips F0 at 106.
const (
	hostStartByte = 0x3b
	chipStartByte = 0x7b
)

// plainFrames are the writes that send whole bytes, switch parity on, and switch MIFARE's cipher off.
var plainFrames = []byte{registerPage, regBitFraming, 0, registerPage, regManualRCV, 0, registerPage, regStatus2, 0}

// An edit gives the masked bits of a register a value.
type edit struct{ register, mask, value byte }

// framing is the edit of regTxMode or regRxMode for a passive link with CRC.
func framing(register byte, rate link.Rate) edit {
	value := 0x80 | rate.Code()<<4
	if rate != link.Rate106 {
		value |= 0x02
	}
	return edit{register, 0xf3, value}
}

// edit applies the edits in two commands.
func (c *Chip) edit(ctx context.Context, edits ...edit) error {
	var addresses []byte
	for _, e := range edits {
		addresses = append(addresses, registerPage, e.register)
	}
	old, err := c.retry(ctx, len(edits), readRegister, addresses...)
	if err != nil {
		return err
	}
	write := []byte{writeRegister}
	for i, e := range edits {
		write = append(write, registerPage, e.register, old[i]&^e.mask|e.value)
	}
	return c.set(ctx, write)
}

// DetectsField reports whether another reader's field is on, for a chip whose own is off.
func (c *Chip) DetectsField(ctx context.Context) bool {
	const rfOn = 0x04
	status, _ := c.command(ctx, readRegister, registerPage, regStatus1) // a failure shows again in the next command
	return len(status) == 1 && status[0]&rfOn != 0
}
