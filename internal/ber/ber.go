// Package ber reads and writes the BER-TLV objects of ISO/IEC 7816-4. Unlike DER, it takes lengths
// that are not in their shortest form, as cards and readers send them.
package ber

import "golang.org/x/crypto/cryptobyte"

// Tag is a tag's bytes, read as one number.
type Tag uint32

// ReadHeader reads a tag of up to three bytes and a length of up to 2^24 - 1.
func ReadHeader(s *cryptobyte.String) (tag Tag, length int, ok bool) {
	var b byte
	if !s.ReadUint8(&b) {
		return 0, 0, false
	}
	tag = Tag(b)
	for more := b&0x1f == 0x1f; more; more = b&0x80 != 0 {
		if tag > 0xffff || !s.ReadUint8(&b) {
			return 0, 0, false
		}
		tag = tag<<8 | Tag(b)
	}
	if !s.ReadUint8(&b) || b == 0x80 || b > 0x84 {
		return 0, 0, false
	}
	if b < 0x80 {
		return tag, int(b), true
	}
	for range b & 0x7f {
		if length > 0xffff || !s.ReadUint8(&b) {
			return 0, 0, false
		}
		length = length<<8 | int(b)
	}
	return tag, length, true
}

// Read reads one object.
func Read(s *cryptobyte.String) (tag Tag, value []byte, ok bool) {
	tag, length, ok := ReadHeader(s)
	ok = ok && s.ReadBytes(&value, length)
	return tag, value, ok
}

// Object is a tag and its value.
type Object struct {
	Tag   Tag
	Value []byte
}

// Split reads all the objects in b, which must hold nothing else.
func Split(b []byte) (objects []Object, ok bool) {
	for s := cryptobyte.String(b); !s.Empty(); {
		var o Object
		if o.Tag, o.Value, ok = Read(&s); !ok {
			return nil, false
		}
		objects = append(objects, o)
	}
	return objects, true
}

// Inside returns the objects within the first one in b, which must have this tag.
func Inside(b []byte, want Tag) ([]Object, bool) {
	s := cryptobyte.String(b)
	if tag, value, ok := Read(&s); ok && tag == want {
		return Split(value)
	}
	return nil, false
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
	if len(value) >= 0x80 {
		b = append(b, 0x80|byte(len(length)))
	}
	return append(append(b, length...), value...)
}

// Uint returns n in as few bytes as hold it, big-endian.
func Uint(n int) []byte {
	if n > 0xff {
		return append(Uint(n>>8), byte(n))
	}
	return []byte{byte(n)}
}
