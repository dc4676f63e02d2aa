package pdu

import (
	"fmt"
	"slices"
)

// Field names one part of a payload, as the standards do.
type Field int

const (
	TTP Field = iota
	NA
	NB
	QA
	QB
	CertA
	CertB
	ResA
	ResB
	SigA
	SigB
	SigTTP
	AuthEncData // ciphertext with its GCM tag
	MacTagA
	MacTagB
	SN
	DataLen
	EncData
	Mac
	fieldCount
)

var fieldNames = [fieldCount]string{
	"TTP", "NA", "NB", "QA", "QB", "CertA", "CertB", "ResA", "ResB", "SigA", "SigB", "SigTTP",
	"AuthEncData", "MacTagA", "MacTagB", "SN", "DataLen", "EncData", "Mac",
}

func (f Field) String() string { return fieldNames[f] }

// Fields holds the bytes of each field as on the wire, type and length included.
type Fields [fieldCount][]byte

// Sizes of fields, in bytes.
const (
	NonceSize = 16 // PID 01 has shorter nonces
	TagSize   = 12
	SigSize   = 64
	SNSize    = 3
	ZSeedSize = 32

	tlvHeader = 3
)

// Values of the flag in ResA and ResB.
const (
	resValid   = 0
	resInvalid = 1
)

// Policy is the value of the TTP field.
type Policy byte

const (
	Require Policy = iota
	Never
	Any
)

func (p Policy) String() string {
	switch p {
	case Require:
		return "require"
	case Never:
		return "never"
	case Any:
		return "any"
	}
	return fmt.Sprintf("policy %d", byte(p))
}

// tlvType is the type byte of a Cert or Res field.
func (f Field) tlvType() byte {
	if f == CertB || f == ResB {
		return 1
	}
	return 0
}

// NewCert encodes CertA or CertB. The certificate is at most MaxCert bytes.
func NewCert(field Field, der []byte) []byte {
	return slices.Concat([]byte{field.tlvType()}, Uint(len(der), 2), der)
}

// NewRes encodes ResA or ResB, whose length leaves out the flag.
func NewRes(field Field, valid bool, der []byte) []byte {
	flag := byte(resInvalid)
	if valid {
		flag = resValid
	}
	return slices.Concat([]byte{field.tlvType()}, Uint(len(der), 2), []byte{flag}, der)
}

// Cert returns the certificate in a CertA or CertB that was parsed or made by NewCert.
func (f *Fields) Cert(field Field) []byte { return f[field][tlvHeader:] }

// Res returns the verdict and certificate in a ResA or ResB that was parsed or made by NewRes.
func (f *Fields) Res(field Field) (valid bool, der []byte) {
	return f[field][tlvHeader] == resValid, f[field][tlvHeader+1:]
}

// Int returns the value of SN or DataLen.
func (f *Fields) Int(field Field) int {
	n := 0
	for _, b := range f[field] {
		n = n<<8 | int(b)
	}
	return n
}

// Uint encodes n in size bytes, big-endian.
func Uint(n, size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(n >> (8 * (size - 1 - i)))
	}
	return b
}
