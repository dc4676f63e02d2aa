package ber

import (
	"bytes"
	"testing"

	"golang.org/x/crypto/cryptobyte"
)

func TestHeaders(t *testing.T) {
	for size, header := range map[int]string{0: "\x5f\x46\x00", 127: "\x5f\x46\x7f", 128: "\x5f\x46\x81\x80", 256: "\x5f\x46\x82\x01\x00"} {
		s := cryptobyte.String(Append(nil, 0x5f46, make([]byte, size)...))
		if !bytes.HasPrefix(s, []byte(header)) {
			t.Errorf("%d bytes: header %x", size, s[:len(s)-size])
		}
		if tag, value, ok := Read(&s); !ok || tag != 0x5f46 || len(value) != size {
			t.Errorf("%d bytes: read %x with %d, %v", size, tag, len(value), ok)
		}
	}
	for in, want := range map[string]bool{
		"\x87\x82\x00\x01a": true, "": false, "\x5f": false, "\x87\x80": false, "\x87\x02a": false,
		"\x87\x84\xff\xff\xff\xff": false, "\x5f\x81\x81\x01\x00": false,
	} {
		s := cryptobyte.String(in)
		if _, _, ok := Read(&s); ok != want {
			t.Errorf("%x: %v", in, ok)
		}
	}
}

func TestNestedObjects(t *testing.T) {
	objects, ok := Inside([]byte("\x7c\x06\x80\x00\x86\x81\x01a"), 0x7c)
	if value, found := Find(objects, 0x86); !ok || !found || string(value) != "a" {
		t.Errorf("%x, %v", objects, ok)
	}
	if _, found := Find(objects, 0x81); found {
		t.Error("found what is not there")
	}
	for _, bad := range []string{"", "\x7d\x00", "\x7c\x03\x80\x00", "\x7c\x03\x80\x00\x86"} {
		if _, ok := Inside([]byte(bad), 0x7c); ok {
			t.Errorf("took %x", bad)
		}
	}
}
