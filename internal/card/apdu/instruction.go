package apdu

import "errors"

// The instructions of ISO/IEC 7816-4 that nfcsec sends, or must recognize.
const (
	Verify               = 0x20
	ManageSecurity       = 0x22 // MANAGE SECURITY ENVIRONMENT, or MSE
	ChangeReferenceData  = 0x24
	DisableVerification  = 0x26
	EnableVerification   = 0x28
	ResetRetryCounter    = 0x2c
	ExternalAuthenticate = 0x82
	GetChallenge         = 0x84
	GeneralAuthenticate  = 0x86
	Select               = 0xa4
	ReadBinary           = 0xb0
	ReadBinaryOdd        = 0xb1
	GetResponse          = 0xc0
)

// HasOddINS reports whether this is the odd variant of an instruction, whose data is BER objects.
func (c Command) HasOddINS() bool { return c.INS&1 == 1 }

// EvenINS is the instruction, whichever variant of it the command uses.
func (c Command) EvenINS() byte { return c.INS &^ 1 }

// CarriesPIN reports whether the instruction is one whose data is a PIN, a PUK or the like.
func (c Command) CarriesPIN() bool {
	switch c.EvenINS() {
	case Verify, ChangeReferenceData, DisableVerification, EnableVerification, ResetRetryCounter:
		return true
	}
	return false
}

// ErrPINTry is added to a failure that comes after a PIN, or a proof of it, has gone to the card.
var ErrPINTry = errors.New("the card may have counted a try of the PIN")

// TriesPIN reports whether the card may count this command as a try of a PIN. A VERIFY without data
// only asks how many are left.
func (c Command) TriesPIN() bool {
	return c.CarriesPIN() && (len(c.Data) > 0 || c.hasUnparsedBody())
}

// authenticates reports whether a card may count this command as an attempt.
func (c Command) authenticates() bool {
	return c.CarriesPIN() || c.INS == ExternalAuthenticate || c.EvenINS() == GeneralAuthenticate
}
