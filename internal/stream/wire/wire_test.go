package wire

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"nfcsec/internal/hello"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

const (
	start       = "6e6663736563 01 74"
	fingerprint = "11111111111111111111111111111111"
	token       = "22222222222222222222222222222222"
)

// These are written by hand from the protocol page.
var hellos = map[string]Hello{
	start + "01" + fingerprint + token + "02 00 808002 6869": {
		Kind: Open, Fingerprint: [16]byte(unhex(fingerprint)), Token: Token(unhex(token)),
		Turn: Turn{Flags: End, Room: 32768, Data: []byte("hi")},
	},
	start + "02" + fingerprint + token + "01 ac02 00": {
		Kind: Resume, Fingerprint: [16]byte(unhex(fingerprint)), Token: Token(unhex(token)),
		Turn: Turn{Flags: More, Received: 300, Data: []byte{}},
	},
	start + "03" + fingerprint:        {Kind: Decline, Fingerprint: [16]byte(unhex(fingerprint))},
	start + "04 0e 03 7f 21":          {Kind: Accept, Turn: Turn{Flags: End | Failed | Stop, Received: 3, Room: 127, Data: []byte("!")}},
	start + "05" + token + "10 00 00": {Kind: AcceptResume, Token: Token(unhex(token)), Turn: Turn{Flags: Abort, Data: []byte{}}},
}

func TestHelloKnownAnswers(t *testing.T) {
	for encoded, want := range hellos {
		if got := want.Marshal(); !bytes.Equal(got, unhex(encoded)) {
			t.Errorf("%v is %x", want.Kind, got)
		}
		outer, _ := hello.Parse(unhex(encoded))
		if got, err := ParseHello(outer); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%v is read as %+v, %v", want.Kind, got, err)
		}
	}
}

func TestHelloRefusals(t *testing.T) {
	for encoded, want := range map[string]string{
		"6e6663736563 00 74 04 00 00 00":   "version 0",
		start:                              "too early",
		start + "00":                       "unknown kind",
		start + "06":                       "unknown kind",
		start + "01" + fingerprint + "22":  "too early",
		start + "03" + fingerprint + "00":  "left over",
		start + "04":                       "too early",
		start + "04 00 00":                 "too early",
		start + "04 20 00 00":              "unknown flags",
		start + "04 04 00 00":              "without ending",
		start + "04 00 8000 00":            "needless zeros",
		start + "04 00 ffffffffffffffff7f": "too large",

		start + "04 00 00 00" + strings.Repeat("00", MaxData+1): "the limit is 1200",
	} {
		outer, _ := hello.Parse(unhex(encoded))
		if _, err := ParseHello(outer); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: want %q, got %v", encoded, want, err)
		}
	}
}

// Whatever is read must be written again as it came, so that a message has one spelling.
func FuzzMessages(f *testing.F) {
	for encoded, h := range hellos {
		f.Add(unhex(encoded)[8:])
		f.Add(h.Turn.Marshal())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		outer := hello.Hello{Version: Version, Intent: hello.TwoWay, Rest: data}
		if h, err := ParseHello(outer); err == nil && !bytes.Equal(h.Marshal(), outer.Marshal()) {
			t.Errorf("the hello %x becomes %x", data, h.Marshal())
		}
		if turn, err := ParseTurn(data); err == nil && !bytes.Equal(turn.Marshal(), data) {
			t.Errorf("the turn %x becomes %x", data, turn.Marshal())
		}
	})
}
