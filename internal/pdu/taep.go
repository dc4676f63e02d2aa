package pdu

import (
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// TAEPCode tells a request from a response.
type TAEPCode byte

const (
	TAEPRequest  TAEPCode = 1
	TAEPResponse TAEPCode = 2
)

const (
	taepType   = 5
	taepHeader = 5
	// MaxTAEP is the size of the largest valid packet.
	MaxTAEP = taepHeader + 2*NonceSize + 2*(tlvHeader+1+MaxCert) + SigSize
)

// Layout returns the fields of a packet with this code.
func (c TAEPCode) Layout() Layout {
	if c == TAEPRequest {
		return taepReq
	}
	return taepRes
}

// TAEP is a packet between the Sender and the trusted third party (ECMA-410, annex A).
type TAEP struct {
	Code       TAEPCode
	Identifier byte
	Fields     *Fields
}

func (t TAEP) Marshal() []byte {
	data := t.Code.Layout().Marshal(t.Fields)
	length := Uint(taepHeader+len(data), 2)
	return slices.Concat([]byte{byte(t.Code), t.Identifier}, length, []byte{taepType}, data)
}

// ParseTAEP reads a datagram. Bytes beyond its Length are ignored, as A.2.1 demands.
func ParseTAEP(datagram []byte) (TAEP, error) {
	var t TAEP
	var kind byte
	var length uint16
	var data []byte
	s := cryptobyte.String(datagram)
	hasHeader := s.ReadUint8((*byte)(&t.Code)) &&
		s.ReadUint8(&t.Identifier) &&
		s.ReadUint16(&length) &&
		s.ReadUint8(&kind)
	switch {
	case !hasHeader:
		return t, malformed("too short for a TAEP header")
	case t.Code != TAEPRequest && t.Code != TAEPResponse:
		return t, malformed(fmt.Sprintf("TAEP code %d is reserved", t.Code))
	case kind != taepType:
		return t, malformed(fmt.Sprintf("TAEP type is %d, not %d", kind, taepType))
	}
	if !s.ReadBytes(&data, int(length)-taepHeader) {
		return t, malformed(fmt.Sprintf("TAEP length is %d in a datagram of %d bytes", length, len(datagram)))
	}
	var err error
	t.Fields, err = t.Code.Layout().Parse(data)
	return t, err
}
