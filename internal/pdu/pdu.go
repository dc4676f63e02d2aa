// Package pdu encodes and decodes NFC-SEC PDUs and TAEP packets. It holds no keys and no state.
package pdu

import (
	"bytes"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/pdu/part1"
)

// Limits, in bytes.
const (
	MaxData = 65536 // user data in one ENC
	MaxCert = 16384
)

// ErrMalformed is wrapped by every error of this package.
var ErrMalformed = errors.New("malformed PDU")

func malformed(detail string) error { return fmt.Errorf("%w: %s", ErrMalformed, detail) }

// Service is the SVC field.
type Service byte

const (
	SSE Service = part1.SSE // shared secret
	SCH Service = part1.SCH // secure channel
)

func (s Service) String() string {
	switch s {
	case SSE:
		return "sse"
	case SCH:
		return "sch"
	}
	return fmt.Sprintf("SVC %d", byte(s))
}

// Msg is the MSG field.
type Msg byte

const (
	ActReq Msg = part1.ActReq
	ActRes Msg = part1.ActRes
	VfyReq Msg = part1.VfyReq
	VfyRes Msg = part1.VfyRes
	Enc    Msg = part1.Enc
	Tmn    Msg = part1.Tmn
	Error  Msg = part1.Error
)

var msgNames = map[Msg]string{
	ActReq: "ACT_REQ", ActRes: "ACT_RES", VfyReq: "VFY_REQ", VfyRes: "VFY_RES", Enc: "ENC", Tmn: "TMN", Error: "ERROR",
}

func (m Msg) String() string {
	if name, ok := msgNames[m]; ok {
		return name
	}
	return fmt.Sprintf("MSG %d", byte(m))
}

// PID names a cryptography standard of the series.
type PID uint16 // one byte on the wire; wider here so that JSON writes a list as numbers

const (
	PID1 PID = 1 + iota // P-192, AES-XCBC, AES-CTR
	PID2                // P-256, AES-CMAC, AES-GCM
	PID3                // certificates
	PID4                // pre-shared key
)

// PIDs lists every PID that has layouts here.
func PIDs() []PID { return []PID{PID1, PID2, PID3, PID4} }

func (p PID) String() string { return fmt.Sprintf("PID %02d", uint16(p)) }

// PDU is one NFC-SEC PDU. A Layout reads its payload.
type PDU struct {
	Service Service
	Msg     Msg
	PID     PID // in ACT_REQ only
	Payload []byte
}

// NewError returns an ERROR PDU.
func NewError(service Service, text string) PDU {
	return PDU{Service: service, Msg: Error, Payload: append([]byte(text), 0)}
}

// ErrorText returns the string in an ERROR PDU, as the peer wrote it.
func (p PDU) ErrorText() string {
	text, _, _ := bytes.Cut(p.Payload, []byte{0})
	return string(text)
}

// SEP returns the first byte.
func (p PDU) SEP() byte { return byte(p.Service)<<part1.SVCShift | byte(p.Msg) }

func (p PDU) Marshal() []byte {
	b := append(make([]byte, 0, 2+len(p.Payload)), p.SEP())
	if p.Msg == ActReq {
		b = append(b, byte(p.PID))
	}
	return append(b, p.Payload...)
}

// Parse reads a PDU, whose payload then shares b's memory. With an error it still returns the
// service, if that is valid, and the message, if the whole SEP is.
func Parse(b []byte) (PDU, error) {
	s := cryptobyte.String(b)
	var sep, pid byte
	if !s.ReadUint8(&sep) {
		return PDU{}, malformed("it is empty")
	}
	service := Service((sep & part1.SVCMask) >> part1.SVCShift)
	msg := Msg(sep & part1.MSGMask)
	if service != SSE && service != SCH {
		return PDU{}, malformed(fmt.Sprintf("%v is reserved (RFU)", service))
	}
	p := PDU{Service: service}
	if sep&part1.RFUMask != 0 {
		return p, malformed(fmt.Sprintf("an RFU bit is set in SEP %02x", sep))
	}
	if _, ok := msgNames[msg]; !ok {
		return p, malformed(fmt.Sprintf("%v is reserved (RFU)", msg))
	}
	p.Msg = msg
	if msg == ActReq {
		if !s.ReadUint8(&pid) {
			return p, malformed("ACT_REQ has no PID")
		}
		p.PID = PID(pid)
	}
	p.Payload = s
	switch {
	case msg == Tmn && !s.Empty():
		return p, malformed("TMN has a payload")
	case msg == Error && len(p.ErrorText()) != len(s)-1:
		return p, malformed("the text of ERROR is not one zero-terminated string")
	}
	return p, nil
}
