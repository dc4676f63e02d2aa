package dep

import (
	"bytes"
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu/part1"
)

// Kind is bits 7 to 4 of a PFB; in a data frame, without the MI bit.
type Kind byte

const (
	KindInformation Kind = 0x00
	KindProtected   Kind = part1.ProtectedPFB
	KindACK         Kind = 0x40
	KindNACK        Kind = 0x50
	KindATN         Kind = 0x80
	KindRTOX        Kind = 0x90
)

var kindNames = map[Kind]string{
	KindInformation: "information", KindProtected: "protected", KindACK: "ACK", KindNACK: "NACK", KindATN: "ATN", KindRTOX: "RTOX",
}

func (k Kind) String() string { return kindNames[k] }

// IsData reports whether frames of this kind carry parts of PDUs.
func (k Kind) IsData() bool { return k == KindInformation || k == KindProtected }

func (k Kind) carriage() link.Carriage {
	if k == KindProtected {
		return link.Protected
	}
	return link.Information
}

const (
	pfbMore = 0x10
	pfbNAD  = 0x08
	pfbDID  = 0x04
	pniMask = 0x03

	frameHeader = 3 // direction, command and PFB
	maxRTOX     = 59
)

// Frame is a DEP_REQ or DEP_RES.
type Frame struct {
	Kind      Kind
	PNI       byte
	DID       byte // zero for none
	link.Part      // Data also holds the value of an RTOX
}

// head returns the first two bytes of a command as an end in this role sends it.
func head(role link.Role, command byte) []byte {
	if role == link.Target {
		return []byte{fromTarget, command + 1}
	}
	return []byte{fromInitiator, command}
}

// withDID appends a DID, if one is in use.
func withDID(b []byte, did byte) []byte {
	if did != 0 {
		return append(b, did)
	}
	return b
}

// Marshal returns the body that an end in this role sends.
func (f Frame) Marshal(role link.Role) []byte {
	pfb := byte(f.Kind) | bitIf(f.More, pfbMore) | bitIf(f.DID != 0, pfbDID) | f.PNI
	b := append(head(role, cmdDEP), pfb)
	b = withDID(b, f.DID)
	return append(b, f.Data...)
}

// ParseFrame reads the body that an end in this role sent. It fails with ErrProtocol.
func ParseFrame(body []byte, role link.Role) (Frame, error) {
	rest, ok := bytes.CutPrefix(body, head(role, cmdDEP))
	s := cryptobyte.String(rest)
	var pfb byte
	if !ok || !s.ReadUint8(&pfb) {
		start := body[:min(len(body), frameHeader)]
		return Frame{}, fmt.Errorf("%w: expected a DEP frame, got % x", ErrProtocol, start)
	}
	invalid := func() error { return fmt.Errorf("%w: invalid frame with PFB %02x", ErrProtocol, pfb) }

	f := Frame{Kind: Kind(pfb & 0xf0), PNI: pfb & pniMask}
	if kind := f.Kind &^ pfbMore; kind.IsData() {
		f.Kind = kind
		f.More = pfb&pfbMore != 0
	}
	if pfb&pfbNAD != 0 {
		return Frame{}, invalid()
	}
	if pfb&pfbDID != 0 {
		if !s.ReadUint8(&f.DID) || f.DID == 0 {
			return Frame{}, invalid()
		}
	}
	f.Data = s
	if !f.Kind.allows(f.Data) {
		return Frame{}, invalid()
	}
	return f, nil
}

// allows reports whether k is a known kind whose frames may hold data.
func (k Kind) allows(data []byte) bool {
	switch k {
	case KindInformation, KindProtected:
		return true
	case KindACK, KindNACK, KindATN:
		return len(data) == 0
	case KindRTOX:
		return len(data) == 1 && data[0] >= 1 && data[0] <= maxRTOX
	default:
		return false
	}
}
