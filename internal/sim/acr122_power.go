package sim

// PowerCardOff is the CCID command of that name, which also starts the reader's polling: ACS's
// driver sends it to firmware 2.06 for that purpose.
func (r *ACR122) PowerCardOff() { r.update(func() { r.parameter |= 0x80 }) }
