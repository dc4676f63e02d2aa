package text

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

func TestDecode(t *testing.T) {
	for name, in := range map[string]string{
		"plain":             "aé\nb",
		"BOM and CRLF":      "\xef\xbb\xbfaé\r\nb",
		"CR":                "aé\rb",
		"Ctrl-Z":            "aé\nb\x1a",
		"UTF-16LE":          "\xff\xfea\x00\xe9\x00\r\x00\n\x00b\x00",
		"UTF-16BE":          "\xfe\xff\x00a\x00\xe9\x00\n\x00b",
		"UTF-16LE, no mark": "a\x00\xe9\x00\n\x00b\x00",
		"UTF-16BE, no mark": "\x00a\x00\xe9\x00\n\x00b",
		"UTF-32LE":          "\xff\xfe\x00\x00a\x00\x00\x00\xe9\x00\x00\x00\n\x00\x00\x00b\x00\x00\x00",
	} {
		if got, err := Decode([]byte(in)); err != nil || got != "aé\nb" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for _, in := range []string{"a\n\xe9", "ab\x00c\x00", "\xff\xfea\x00b"} {
		if _, err := Decode([]byte(in)); !errors.Is(err, ErrEncoding) {
			t.Errorf("%q: got %v, want ErrEncoding", in, err)
		}
	}
}

func TestDecodeCommentedTakesAnyCodePage(t *testing.T) {
	if got, err := DecodeCommented([]byte("00 # cl\xe9\r\n// \xe9"), "#", "//"); err != nil || got != "00 # cl?\n// ?" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := DecodeCommented([]byte("00\xa000 # key"), "#"); !errors.Is(err, ErrEncoding) {
		t.Errorf("outside a comment: %v", err)
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestReadAllStopsAtTheLimit(t *testing.T) {
	if _, err := ReadAll(endless{}, 100); !errors.Is(err, ErrTooLarge) {
		t.Errorf("endless input: %v", err)
	}
	if b, err := ReadAll(strings.NewReader("abc"), 3); err != nil || len(b) != 3 {
		t.Errorf("input at the limit: %q, %v", b, err)
	}
}

func TestHex(t *testing.T) {
	for _, in := range []string{"0ab1", "0A B1\n", "0a:b1", "0A-B1", "0X0AB1", "0xa, 0xB1,", `\x0a\xb1`, "0a\u00a0b1"} {
		if got, err := Hex(in); err != nil || !bytes.Equal(got, []byte{0x0a, 0xb1}) {
			t.Errorf("%q: got %x, %v", in, got, err)
		}
	}
	for _, in := range []string{"abc", "a b", "hunter22"} {
		if _, err := Hex(in); !errors.Is(err, ErrHex) || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%q: got %v", in, err)
		}
	}
}

func TestEscape(t *testing.T) {
	const in = "é \"a\"\x1b[2J\u009b\u202e\xff\n"
	if got, want := Escape(in), `é "a"\x1b[2J\u009b\u202e\xff\n`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got, want := EscapeLines("a\tb\r\n"), "a\tb\\r\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
