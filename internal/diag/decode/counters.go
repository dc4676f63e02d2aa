package decode

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math/bits"
	"strings"
	"unicode"
	"unicode/utf8"

	"nfcsec/internal/hello"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec/aesmac"
)

// PID 01's tag covers only the ciphertext, so it verifies however its writer runs the counter. Only the
// data can show whether that is one counter for the channel, as in nfcsec, or one for each direction.

// minText is how many bytes of text show that they were rightly decrypted. So many random bytes pass
// for text about once in 50,000 times.
const minText = 12

// counters is where PID 01's key streams stand, in AES blocks.
type counters struct {
	shared uint64
	own    map[Party]uint64 // if each direction has its own IV
	// doubted has the writers whose data has been shown under both readings, and settled those whose data
	// has shown which one they follow.
	doubted, settled map[Party]bool
}

func newCounters() counters {
	return counters{own: map[Party]uint64{}, doubted: map[Party]bool{}, settled: map[Party]bool{}}
}

// advance moves past an ENC, which uses whole blocks of the key stream.
func (c *counters) advance(writer Party, encrypted []byte) {
	blocks := uint64(len(encrypted)+aes.BlockSize-1) / aes.BlockSize
	c.shared += blocks
	c.own[writer] += blocks
}

// decryptCTR returns the data of a verified ENC, under the reading that its writer seems to follow.
func (s *session) decryptCTR(e *Entry, encrypted []byte) []byte {
	shared := s.applyCTR(e, A, s.counters.shared, encrypted)
	writer, own := s.decryptByDirection(e, encrypted)
	sameBlocks := writer == A && s.counters.own[A] == s.counters.shared
	s.counters.advance(writer, encrypted)

	base := s.readings[writer]
	switch {
	case writer == Unknown || len(encrypted) == 0:
		return shared
	case base.has(ivPerDirection):
		return own
	case s.counters.settled[writer]:
		return shared
	case isRecognisable(shared):
		// Both readings agree on A's first data, so of that only nfcsec's own hello shows anything.
		_, isHello := hello.Parse(shared)
		s.counters.settled[writer] = isHello || !sameBlocks
		return shared
	case isRecognisable(own):
		s.readings[writer] = base | ivPerDirection
		e.fault("%v is readable only under another reading; %s seems to use %s", pdu.EncData, writer, s.explain(s.readings[writer], base))
		return own
	case !sameBlocks && !s.counters.doubted[writer]:
		s.counters.doubted[writer] = true
		e.addHex("other data", own, strings.TrimSpace(quote(own)+" if each direction has its own IV, which no tag shows"))
	}
	return shared
}

// decryptByDirection decrypts as if each direction had its own IV and counter. If the capture does not
// show the writer, it returns the one under whose counter the data is recognisable, or else Unknown.
func (s *session) decryptByDirection(e *Entry, encrypted []byte) (writer Party, data []byte) {
	for _, writer := range possibleWriters(e) {
		data := s.applyCTR(e, writer, s.counters.own[writer], encrypted)
		if writer == e.From || isRecognisable(data) {
			return writer, data
		}
	}
	return Unknown, nil
}

// applyCTR applies a key stream from one of its blocks on. Its IV has the nonce of first before the other.
func (s *session) applyCTR(e *Entry, first Party, block uint64, in []byte) []byte {
	nonces := [2][]byte{s.seen[pdu.NA], s.seen[pdu.NB]}
	if first == B {
		nonces[0], nonces[1] = nonces[1], nonces[0]
	}
	r := s.readings[e.From]
	k := s.keys(r)
	counter := s.prf(r.has(otherTagMAC)).Sum(k.MK, k.KI[:], nonces[0], nonces[1], []byte{4})

	low, carry := bits.Add64(binary.BigEndian.Uint64(counter[8:]), block, 0)
	binary.BigEndian.PutUint64(counter[:8], binary.BigEndian.Uint64(counter[:8])+carry)
	binary.BigEndian.PutUint64(counter[8:], low)
	out := make([]byte, len(in))
	cipher.NewCTR(aesmac.AES128(k.KE), counter[:]).XORKeyStream(out, in)
	return out
}

// isRecognisable reports whether data is a hello or text, which a wrong key stream would hardly give.
func isRecognisable(data []byte) bool {
	if _, isHello := hello.Parse(data); isHello {
		return true
	}
	if len(data) < minText || !utf8.Valid(data) {
		return false
	}
	for _, r := range string(data) {
		if !unicode.IsPrint(r) && !unicode.IsSpace(r) {
			return false
		}
	}
	return true
}
