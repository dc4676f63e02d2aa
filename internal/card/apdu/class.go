package apdu

import "fmt"

// ISO/IEC 7816-4 codes the class in two ways. Proprietary classes are taken to follow the same
// two, as those of GlobalPlatform and ETSI do.
const (
	further     = 0x40 // logical channels 4 to 19; without it, 0 to 3
	readerClass = 0xff // PC/SC's commands for the reader itself
)

// protectionBits are the bits of a class that announce secure messaging.
func protectionBits(cla byte) byte {
	if cla&further != 0 {
		return 0x20
	}
	return 0x0c
}

// ProtectedClass marks a class for secure messaging, and keeps its logical channel and chaining.
func ProtectedClass(cla byte) (byte, error) {
	switch {
	case cla == readerClass:
		return 0, fmt.Errorf("%w for a secure channel: class FF goes to the reader, and not to the card", ErrCommand)
	case cla&0xe0 == 0x20:
		return 0, fmt.Errorf("%w for a secure channel: class %02X is reserved, and has no mark for secure messaging", ErrCommand, cla)
	}
	return cla | protectionBits(cla), nil
}

// IsProtected reports whether the class announces secure messaging, and the data ends in a MAC.
func (c Command) IsProtected() bool {
	bits, mac := protectionBits(c.CLA), len(c.Data)-10
	return c.CLA&bits == bits && mac >= 0 && c.Data[mac] == 0x8e && c.Data[mac+1] == 8
}

// plainClass is the interindustry class on the same logical channel.
func plainClass(cla byte) byte {
	switch {
	case cla == 0xa0, cla == readerClass: // GSM cards and readers know no other
		return cla
	case cla&further != 0:
		return cla & 0x4f
	}
	return cla & 0x03
}
