package passport

import "nfcsec/internal/card/apdu"

// Quirks are the ways in which real documents are reported to differ. A status of zero is no quirk.
type Quirks struct {
	// Bare sends each refusal of a read or of an application unprotected, which ends the channel.
	Bare bool

	// Reading.
	MaxRead int         // the longest read; zero for any
	TooLong apdu.Status // the answer to a longer one; 6Cxx gets MaxRead
	// Overrun replaces 6282 where a read begins within the file and runs past its end. With 9000 the
	// data still comes, and with any other status none does; 6Cxx gets the length that is left.
	Overrun     apdu.Status
	PastEnd     apdu.Status // replaces 6B00 where a read begins past the end
	NoOddRead   bool        // the odd READ BINARY is unknown
	MaxResponse int         // the rest of a response waits behind 61xx; zero for no limit
	LongLengths bool        // BER lengths take three bytes, however small

	// Selecting.
	StrictSelect bool // SELECT must have no Le
	NoPassport   bool // there is no passport application
	// Master, if set, is the one command that selects the master file, and the card starts in its
	// application. The other commands for it get NotMaster, and change nothing.
	Master    []byte
	NotMaster apdu.Status
	// NoMaster is the answer to every command for the master file, where the card is after a reset.
	NoMaster apdu.Status
	// PlainInChannel is the answer to every plain command from an authentication until a reset.
	PlainInChannel apdu.Status

	// Authenticating.
	RefusesBAC     apdu.Status // the answer to EXTERNAL AUTHENTICATE
	BACWithoutLe00 apdu.Status // the answer to one whose Le is not 00, before the keys are looked at
	WrongToken     apdu.Status // replaces 6300 and 63Cx after a wrong token; a PIN still loses a try
	NonceSize      int         // of PACE; zero for what the cipher needs
	StripsZeros    bool        // a DH secret loses its leading zeros
}

// withLength completes 6Cxx with a length, and leaves any other status as it is.
func withLength(s apdu.Status, length int) apdu.Status {
	if s.Exact() > 0 {
		return 0x6c00 | apdu.Status(byte(length))
	}
	return s
}
