package apdu

import (
	"cmp"
	"fmt"
)

// Status is SW1 SW2.
type Status uint16

// The statuses that nfcsec or its model of a card acts on.
const (
	OK                      Status = 0x9000
	EndOfFile               Status = 0x6282
	Deactivated             Status = 0x6283
	AuthenticationFailed    Status = 0x6300
	WrongLength             Status = 0x6700
	AccessDenied            Status = 0x6982
	Blocked                 Status = 0x6983
	ConditionsNotMet        Status = 0x6985
	NoFileSelected          Status = 0x6986
	ProtectionMissing       Status = 0x6987
	ProtectionWrong         Status = 0x6988
	WrongData               Status = 0x6a80
	FunctionNotSupported    Status = 0x6a81
	NotFound                Status = 0x6a82
	WrongParameters         Status = 0x6a86
	KeyNotFound             Status = 0x6a88
	WrongOffset             Status = 0x6b00
	InstructionNotSupported Status = 0x6d00
	ClassNotSupported       Status = 0x6e00
)

var meanings = map[Status]string{
	0x9000: "success",
	0x6281: "part of the data may be corrupt",
	0x6282: "the file ended before Le bytes",
	0x6283: "the file is deactivated",
	0x6300: "authentication failed",
	0x6581: "memory failure",
	0x6700: "wrong length",
	0x6881: "logical channels are not supported",
	0x6882: "secure messaging is not supported",
	0x6883: "the last command of the chain was expected",
	0x6884: "command chaining is not supported",
	0x6981: "the command does not fit the file's structure",
	0x6982: "access denied: authentication is needed first",
	0x6983: "the authentication method is blocked",
	0x6984: "the reference data is unusable",
	0x6985: "the conditions of use are not met",
	0x6986: "no file is selected",
	0x6987: "secure-messaging objects are missing",
	0x6988: "secure-messaging objects are wrong",
	0x6a80: "wrong data",
	0x6a81: "the function is not supported",
	0x6a82: "no such file or application",
	0x6a83: "no such record",
	0x6a84: "no room in the file",
	0x6a86: "wrong P1 or P2",
	0x6a88: "no such data or key",
	0x6b00: "wrong P1 or P2, such as an offset outside the file",
	0x6d00: "the instruction is not supported",
	0x6e00: "the class is not supported",
	0x6f00: "the card failed, and does not say why",
}

// families explain the other statuses by SW1 alone.
var families = map[byte]string{
	0x62: "warning, memory unchanged",
	0x63: "warning, memory changed",
	0x64: "error, memory unchanged",
	0x65: "error, memory changed",
	0x66: "security error",
	0x68: "the class is not supported",
	0x69: "not allowed",
	0x6a: "wrong parameters",
}

// SW1 is the first byte, which names the family of the status.
func (s Status) SW1() byte { return byte(s >> 8) }

// count reads SW2 as a length, in which zero means 256.
func (s Status) count() int { return cmp.Or(int(s&0xff), 256) }

// Remaining returns the length in 61xx, or else zero.
func (s Status) Remaining() int {
	if s.SW1() == 0x61 {
		return s.count()
	}
	return 0
}

// Exact returns the length in 6Cxx, or else zero.
func (s Status) Exact() int {
	if s.SW1() == 0x6c {
		return s.count()
	}
	return 0
}

// TriesLeft reads the counter in 63Cx.
func (s Status) TriesLeft() (tries int, ok bool) {
	if s&0xfff0 != 0x63c0 {
		return 0, false
	}
	return int(s & 0x0f), true
}

// Meaning explains the status in words.
func (s Status) Meaning() string {
	tries, hasCounter := s.TriesLeft()
	switch {
	case s.Remaining() > 0:
		return fmt.Sprintf("%d more bytes are ready", s.count())
	case s.Exact() > 0:
		return fmt.Sprintf("wrong Le: ask for %d bytes", s.count())
	case hasCounter:
		return fmt.Sprintf("verification failed, with %d tries left", tries)
	}
	return cmp.Or(meanings[s], families[s.SW1()], "a status of the card's own")
}

func (s Status) String() string { return fmt.Sprintf("%04X (%s)", uint16(s), s.Meaning()) }
