package passport

import (
	"math/big"
	"slices"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
)

func object(tag ber.Tag, parts ...[]byte) []byte {
	return ber.Append(nil, tag, slices.Concat(parts...)...)
}

func octetString(b []byte) []byte     { return object(0x04, b) }
func objectID(b []byte) []byte        { return object(0x06, b) }
func sequence(parts ...[]byte) []byte { return object(0x30, parts...) }
func set(parts ...[]byte) []byte      { return object(0x31, parts...) }

// integer encodes a number that is not negative.
func integer(b []byte) []byte {
	if b[0] >= 0x80 {
		return object(0x02, []byte{0}, b)
	}
	return object(0x02, b)
}

// bsi is an OID under 0.4.0.127.0.7.2.2.
func bsi(arcs ...byte) []byte { return append([]byte{4, 0, 0x7f, 0, 7, 2, 2}, arcs...) }

// number reads big-endian bytes.
func number(b []byte) int { return int(new(big.Int).SetBytes(b).Int64()) }

func status(s apdu.Status) apdu.Response { return apdu.Response{Status: s} }
func success(data []byte) apdu.Response  { return apdu.Response{Data: data, Status: apdu.OK} }
