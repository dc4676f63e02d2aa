package sim

// PowerCardOff is the CCID command of that name, which also starts the reader's polling: ACS's
// driver sends it to firmware 2.06 for that purpose.
func (r *ACR122) PowerCardOff() { r.update(func() { r.parameter |= 0x80 }) }

// CutShort ends the waits of a command that was running when the reader lost power, for as long as
// it takes that command to return.
func (u *usb) CutShort(returned func()) {
	u.update(func() { u.radio.aborted = true })
	returned()
	u.update(func() { u.radio.aborted = false })
}
