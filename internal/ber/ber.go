// Package ber reads and writes the BER-TLV objects of ISO/IEC 7816-4. Unlike DER, it takes lengths
// that are not in their shortest form, as cards and readers send them.
package ber

import "golang.org/x/crypto/cryptobyte"

// Tag is a tag's bytes, read as one number.
type Tag uint32

// The limits on what is read. Both a tag and a length fit three bytes.
const (
	maxTag    = 1<<24 - 1
	maxLength = 1<<24 - 1
	// maxLengthBytes allows for a leading zero.
	maxLengthBytes = 4
)

// longForm is set in the first byte of a length if that byte counts the bytes that follow.
const longForm = 0x80

// ReadHeader reads a tag of up to three bytes and a length of up to 2^24 - 1.
func ReadHeader(s *cryptobyte.String) (tag Tag, length int, ok bool) {
	tag, ok = readTag(s)
	if !ok {
		return 0, 0, false
	}
	length, ok = readLength(s)
	if !ok {
		return 0, 0, false
	}
	return tag, length, true
}

func readTag(s *cryptobyte.String) (Tag, bool) {
	var b byte
	if !s.ReadUint8(&b) {
		return 0, false
	}
	tag := Tag(b)
	continues := b&0x1f == 0x1f
	for continues {
		if !s.ReadUint8(&b) {
			return 0, false
		}
		tag = tag<<8 | Tag(b)
		if tag > maxTag {
			return 0, false
		}
		continues = b&0x80 != 0
	}
	return tag, true
}

func readLength(s *cryptobyte.String) (int, bool) {
	var first byte
	if !s.ReadUint8(&first) {
		return 0, false
	}
	if first < longForm {
		return int(first), true
	}
	count := int(first &^ longForm)
	if count == 0 { // the indefinite form, which ISO/IEC 7816-4 does not have
		return 0, false
	}
	if count > maxLengthBytes {
		return 0, false
	}
	var digits []byte
	if !s.ReadBytes(&digits, count) {
		return 0, false
	}
	var length uint32
	for _, b := range digits {
		length = length<<8 | uint32(b)
	}
	if length > maxLength {
		return 0, false
	}
	return int(length), true
}

// Read reads one object.
func Read(s *cryptobyte.String) (tag Tag, value []byte, ok bool) {
	tag, length, ok := ReadHeader(s)
	if !ok {
		return 0, nil, false
	}
	ok = s.ReadBytes(&value, length)
	return tag, value, ok
}

// Object is a tag and its value.
type Object struct {
	Tag   Tag
	Value []byte
}

// Split reads all the objects in b, which must hold nothing else.
func Split(b []byte) ([]Object, bool) {
	var objects []Object
	s := cryptobyte.String(b)
	for !s.Empty() {
		tag, value, ok := Read(&s)
		if !ok {
			return nil, false
		}
		objects = append(objects, Object{tag, value})
	}
	return objects, true
}

// Inside returns the objects within the first one in b, which must have this tag.
func Inside(b []byte, want Tag) ([]Object, bool) {
	s := cryptobyte.String(b)
	tag, value, ok := Read(&s)
	if !ok || tag != want {
		return nil, false
	}
	return Split(value)
}

// Find returns the value of the first object with a tag.
func Find(objects []Object, tag Tag) ([]byte, bool) {
	for _, o := range objects {
		if o.Tag == tag {
			return o.Value, true
		}
	}
	return nil, false
}

// Append adds one object, with its length in the shortest form.
func Append(b []byte, tag Tag, value ...byte) []byte {
	b = append(b, Uint(int(tag))...)
	length := Uint(len(value))
	if len(value) >= longForm {
		b = append(b, longForm|byte(len(length)))
	}
	b = append(b, length...)
	return append(b, value...)
}

// Uint returns n in as few bytes as hold it, big-endian.
func Uint(n int) []byte {
	if n > 0xff {
		return append(Uint(n>>8), byte(n))
	}
	return []byte{byte(n)}
}
