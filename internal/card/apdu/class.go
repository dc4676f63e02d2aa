package apdu

import "fmt"

// ISO/IEC 7816-4 codes the class in two ways. Proprietary classes are taken to follow the same
// two, as those of GlobalPlatform and ETSI do.
const (
	furtherChannels = 0x40 // logical channels 4 to 19; without it, 0 to 3
	gsmClass        = 0xa0
	readerClass     = 0xff // PC/SC's commands for the reader itself
)

// protectionBits are the bits of a class that announce secure messaging.
func protectionBits(cla byte) byte {
	if cla&furtherChannels != 0 {
		return 0x20
	}
	return 0x0c
}

// ProtectedClass marks a class for secure messaging, and keeps its logical channel and chaining.
func ProtectedClass(cla byte) (byte, error) {
	reserved := cla >= 0x20 && cla <= 0x3f
	switch {
	case cla == readerClass:
		return 0, fmt.Errorf("%w for a secure channel: class FF goes to the reader, and not to the card", ErrCommand)
	case reserved:
		return 0, fmt.Errorf("%w for a secure channel: class %02X is reserved, and has no mark for secure messaging", ErrCommand, cla)
	}
	return cla | protectionBits(cla), nil
}

// IsProtected reports whether the class announces secure messaging, and the data ends in a MAC.
func (c Command) IsProtected() bool {
	const macObjectSize = 10 // 8E 08 and the MAC
	bits := protectionBits(c.CLA)
	if c.CLA&bits != bits || len(c.Data) < macObjectSize {
		return false
	}
	macObject := c.Data[len(c.Data)-macObjectSize:]
	return macObject[0] == 0x8e && macObject[1] == 8
}

// plainClass is the interindustry class on the same logical channel.
func plainClass(cla byte) byte {
	switch {
	case cla == gsmClass, cla == readerClass: // GSM cards and readers accept no other class
		return cla
	case cla&furtherChannels != 0:
		return cla & 0x4f
	}
	return cla & 0x03
}
