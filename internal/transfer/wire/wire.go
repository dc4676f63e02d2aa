// Package wire reads and writes the fields of the transfer framing, and has the error for a peer that
// breaks its rules.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
)

// MaxNumber is the largest number that a field can hold.
const MaxNumber = math.MaxInt64

var (
	ErrFraming   = errors.New("the peer broke the rules of the transfer framing")
	ErrOutOfTurn = Violation("it sent data out of turn")
)

// Violation returns an ErrFraming that says what the peer did.
func Violation(detail string) error { return fmt.Errorf("%w: %s", ErrFraming, detail) }

// FlagIf returns flag if set is true, and otherwise zero.
func FlagIf(set bool, flag byte) byte {
	if set {
		return flag
	}
	return 0
}

// AppendNumbers appends each number as an unsigned varint.
func AppendNumbers(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

// ReadLength reads a varint of at most three bytes.
func ReadLength(r io.Reader) (int64, error) {
	var b [3]byte
	for i := range b {
		if _, err := io.ReadFull(r, b[i:i+1]); err != nil {
			return 0, err
		}
		if n, size := binary.Uvarint(b[:i+1]); size > 0 {
			return int64(n), nil
		}
	}
	return 0, Violation("a length is past the limit")
}

// Fields reads a payload field by field. After a bad field it yields zeros, and End reports the fault.
type Fields struct {
	rest []byte
	bad  bool
}

func NewFields(payload []byte) *Fields { return &Fields{rest: payload} }

// Len returns how many bytes are unread.
func (f *Fields) Len() int { return len(f.rest) }

// Fail marks the payload as invalid.
func (f *Fields) Fail() {
	f.rest = nil
	f.bad = true
}

// Number reads a varint that must not exceed limit.
func (f *Fields) Number(limit int64) int64 {
	n, size := binary.Uvarint(f.rest)
	if size <= 0 {
		f.Fail()
		return 0
	}
	if limit < 0 || n > uint64(limit) {
		f.Fail()
		return 0
	}
	f.rest = f.rest[size:]
	return int64(n)
}

// Int64 reads eight bytes, big-endian. The result may be negative.
func (f *Fields) Int64() int64 { return int64(binary.BigEndian.Uint64(f.Bytes(8))) }

// Bytes always returns n bytes.
func (f *Fields) Bytes(n int) []byte {
	if len(f.rest) < n {
		f.Fail()
		return make([]byte, n)
	}
	b := f.rest[:n]
	f.rest = f.rest[n:]
	return b
}

// Rest reads all that is left.
func (f *Fields) Rest() []byte { return f.Bytes(f.Len()) }

// Valid reports whether every field was good and nothing is left over.
func (f *Fields) Valid() bool { return !f.bad && len(f.rest) == 0 }

// End returns a Violation that names the payload, unless it is Valid.
func (f *Fields) End(what string) error {
	if !f.Valid() {
		return Violation(what + " is invalid")
	}
	return nil
}
