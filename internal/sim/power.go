package sim

// PowerCardOff is the CCID command of that name, which also starts the reader's polling: ACS's
// driver sends it to firmware 2.06 for that purpose.
func (r *ACR122) PowerCardOff() { r.update(func() { r.parameter |= autoPolling }) }

// CutShort aborts the command that was running when the reader lost power. Every wait of the
// reader ends at once until awaitReturn, which must wait for that command, has returned.
func (u *usb) CutShort(awaitReturn func()) {
	u.update(func() { u.radio.aborted = true })
	awaitReturn()
	u.update(func() { u.radio.aborted = false })
}
