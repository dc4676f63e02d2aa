package pdu

import (
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/pdu/part1"
)

// A Layout lists the fields of one payload in order.
type Layout []Slot

// A Slot is a field and its size in bytes, which is zero where the content decides.
type Slot struct {
	Field Field
	Size  int
}

// sealedSize is PID 04's AuthEncData: both nonces, both IDs as TLVs, a seed and the tag.
const sealedSize = 2*NonceSize + 2*(tlvHeader+10) + ZSeedSize + TagSize

var (
	na, na1          = Slot{NA, NonceSize}, Slot{NA, part1.PID1NonceSize}
	nb, nb1          = Slot{NB, NonceSize}, Slot{NB, part1.PID1NonceSize}
	qa, qb           = Slot{QA, 33}, Slot{QB, 33}
	certA, certB     = Slot{CertA, 0}, Slot{CertB, 0}
	resA, resB       = Slot{ResA, 0}, Slot{ResB, 0}
	sigA, sigB       = Slot{SigA, SigSize}, Slot{SigB, SigSize}
	tagA, tagB       = Slot{MacTagA, TagSize}, Slot{MacTagB, TagSize}
	policy, sigTTP   = Slot{TTP, 1}, Slot{SigTTP, SigSize}
	sn, sealed       = Slot{SN, SNSize}, Slot{AuthEncData, sealedSize}
	gcmEnc           = Layout{sn, {AuthEncData, 0}}
	vfyReqWithTTP    = Layout{na, nb, qa, resA, resB, sigTTP, sigA, tagA}
	taepReq, taepRes = Layout{na, nb, certA, certB}, Layout{na, nb, resA, resB, sigTTP}
)

var layouts = map[PID]map[Msg]Layout{
	PID1: {
		ActReq: {{QA, 25}, na1},
		ActRes: {{QB, 25}, nb1},
		VfyReq: {tagA},
		VfyRes: {tagB},
		Enc:    {sn, {DataLen, part1.PID1DataLenSize}, {EncData, 0}, {Mac, TagSize}},
	},
	PID2: {
		ActReq: {qa, na},
		ActRes: {qb, nb},
		VfyReq: {tagA},
		VfyRes: {tagB},
		Enc:    gcmEnc,
	},
	PID3: {
		ActReq: {policy, na, certA},
		ActRes: {policy, nb, na, certB, qb, sigB},
		VfyReq: {na, nb, qa, sigA, tagA},
		VfyRes: {tagB},
		Enc:    gcmEnc,
	},
	PID4: {
		ActReq: {na},
		ActRes: {nb, na, sealed},
		VfyReq: {na, nb, sealed, tagA},
		VfyRes: {tagB},
		Enc:    gcmEnc,
	},
}

// LayoutOf returns the layout of a payload; ttp says whether PID 03 agreed on the TTP.
// It is nil for TMN, ERROR and unknown PIDs.
func LayoutOf(pid PID, msg Msg, ttp bool) Layout {
	if pid == PID3 && msg == VfyReq && ttp {
		return vfyReqWithTTP
	}
	return layouts[pid][msg]
}

// Marshal joins the layout's fields as they are.
func (l Layout) Marshal(f *Fields) []byte {
	var b []byte
	for _, slot := range l {
		b = append(b, f[slot.Field]...)
	}
	return b
}

// Parse splits a payload into fields that share its memory. With an error it still returns
// the fields before the faulty one.
func (l Layout) Parse(payload []byte) (*Fields, error) {
	f := new(Fields)
	s := cryptobyte.String(payload)
	for _, slot := range l {
		size, err := slot.measure(s, f)
		if err != nil {
			return f, err
		}
		if !s.ReadBytes(&f[slot.Field], size) {
			return f, malformed(fmt.Sprintf("too short: %v has %d of its %d bytes", slot.Field, len(s), size))
		}
	}
	if !s.Empty() {
		return f, malformed(fmt.Sprintf("too long: %d bytes follow the last field", len(s)))
	}
	return f, nil
}

// measure checks the field at the start of s and returns its size.
func (slot Slot) measure(s cryptobyte.String, before *Fields) (int, error) {
	switch slot.Field {
	case TTP:
		var p byte
		if s.ReadUint8(&p) && Policy(p) > Any {
			return 0, malformed(fmt.Sprintf("TTP %v is reserved (RFU)", Policy(p)))
		}
	case CertA, CertB, ResA, ResB:
		return measureTLV(slot.Field, s)
	case EncData:
		return dataSize(before.Int(DataLen), 0)
	case AuthEncData:
		if slot.Size == 0 {
			return dataSize(max(len(s)-TagSize, 0), TagSize)
		}
	}
	return slot.Size, nil
}

// dataSize returns the size of a field with so many bytes of data and of tag. It enforces MaxData.
func dataSize(data, tag int) (int, error) {
	if data > MaxData {
		return 0, malformed(fmt.Sprintf("too long: %d bytes of data, and the limit is %d", data, MaxData))
	}
	return data + tag, nil
}

// measureTLV checks the header of a Cert or Res field and returns the size of the whole field.
func measureTLV(field Field, s cryptobyte.String) (int, error) {
	var kind, flag byte
	var length uint16
	headerSize := tlvHeader
	complete := s.ReadUint8(&kind) && s.ReadUint16(&length)
	if field == ResA || field == ResB {
		headerSize++
		complete = complete && s.ReadUint8(&flag)
	}
	switch {
	case !complete:
		return 0, malformed(fmt.Sprintf("too short: %v lacks its header", field))
	case kind != field.tlvType():
		return 0, malformed(fmt.Sprintf("%v has type %d, not %d", field, kind, field.tlvType()))
	case length == 0 || length > MaxCert:
		return 0, malformed(fmt.Sprintf("%v has length %d, outside the limit of 1 to %d", field, length, MaxCert))
	case flag > resInvalid:
		return 0, malformed(fmt.Sprintf("%v has flag %d, which is reserved (RFU)", field, flag))
	}
	return headerSize + int(length), nil
}
