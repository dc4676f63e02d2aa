package apdu

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(s)
	return b
}

func TestCommandInItsFourCases(t *testing.T) {
	for body, want := range map[string][2]int{
		"": {0, 0}, "00": {0, 256}, "05": {0, 5}, "01aa": {1, 0}, "01aa00": {1, 256},
		"000000": {0, 65536}, "000005": {0, 5}, "000001aa": {1, 0}, "000001aa012c": {1, 300},
	} {
		b := unhex("00b00102" + body)
		if c, err := ParseCommand(b); err != nil || [2]int{len(c.Data), c.Ne} != want || !bytes.Equal(c.Marshal(), b) {
			t.Errorf("%s: %+v, %v", body, c, err)
		}
	}
	for _, bad := range []string{"00b001", "00b0010202aa", "00b0010201aabbcc", "00b001020000", "00b00102000001aa00", "00b001020000000000"} {
		if _, err := ParseCommand(unhex(bad)); !errors.Is(err, ErrCommand) {
			t.Errorf("%s: %v", bad, err)
		}
	}
}

type cardFunc func(string) string

func (f cardFunc) Transmit(_ context.Context, c Command) (Response, error) {
	return ParseResponse(unhex(f(hex.EncodeToString(c.Marshal()))))
}

func TestExchangeFollowsTheCard(t *testing.T) {
	answers := map[string]string{
		"81ca000000": "6c02", "81ca000002": "aabb6103", "01c0000003": "6c01", "01c0000001": "cc9000", "0020000001ff": "6c02",
		"81ca00000000": "6c02", "81ca000002aa": "6c02",
	}
	for command, want := range map[string]string{
		"81ca000000": "aabbcc9000", "81ca00000000": "aabbcc9000", "0020000001ff": "6c02", "81ca000002aa": "6c02",
	} {
		c, _ := ParseWritten(unhex(command), true)
		r, err := Exchange(t.Context(), cardFunc(func(c string) string { return answers[c] }), c)
		if got := hex.EncodeToString(r.Marshal()); err != nil || got != want {
			t.Errorf("%s: got %s, %v", command, got, err)
		}
	}
	for _, endless := range []string{"6101", strings.Repeat("00", 256) + "6100", ""} {
		if _, err := Exchange(t.Context(), cardFunc(func(string) string { return endless }), Command{}); !errors.Is(err, ErrResponse) {
			t.Errorf("%.10s: %v", endless, err)
		}
	}
}

func TestPINsAreNotShown(t *testing.T) {
	for command, want := range map[string]string{
		"002000810431323334":               "0020008104ffffffff",
		"4c2000810431323334":               "4c20008104ffffffff", // logical channel 16
		"0c2000810431323334":               "0c20008104ffffffff", // only marked as protected
		"0020008131323334":                 "00200081ffffffff",   // no Lc
		"602000810a8e08010203040506070800": "602000810a8e08010203040506070800",
	} {
		c, _ := ParseWritten(unhex(command), true)
		if got := hex.EncodeToString(c.Shown()); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

const script = "# select\nRESET\n00 a4 04 0c 02 \\\n  AA BB = 90 00 # two lines\n\n00B0000004 => 62xx|9000\nexit\nnot read"

func TestScript(t *testing.T) {
	steps, err := ParseScript(script, false)
	var got []string
	for _, s := range steps {
		got = append(got, fmt.Sprintf("%d %v %x %v", s.Line, s.Reset, s.Command.Marshal(), s.Expected))
	}
	if want := []string{"2 true 00000000 []", "3 false 00a4040c02aabb [9000]", "6 false 00b0000004 [62?? 9000]"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, %v", got, err)
	}
	if !steps[2].Accepts(EndOfFile) || steps[2].Accepts(WrongLength) {
		t.Error("62?? must accept 6282 and not 6700")
	}
	for bad, want := range map[string]string{
		"\n00A4": "line 2: not a command", "00A4040G": "line 1: not hex", "00A40400 = 90": "line 1: an expected", "#\n00 \\": "line 2: it ends",
	} {
		if _, err := ParseScript(bad, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", bad, err)
		}
	}
}

const javaCardScript = `powerup;
/* select,
   # and all */ 0x00 0xa4 0x04 0x00 0x1 0x9 0x7f; // by name
0x00 0x02 0x00 0x00 0x00 0x2; = 9000
00B00000 000000 0100 = 9000;
FF 88 00 04 60 00 # the reader's own, and not /* a block
Reset the card
00 2C 00 00 # reset the counter */
EXIT;
00`

func TestScriptsOfOtherTools(t *testing.T) {
	steps, err := ParseScript(javaCardScript, false)
	var got []string
	for _, s := range steps {
		got = append(got, fmt.Sprintf("%d %v %x %d %v", s.Line, s.Reset, s.Command.Marshal(), s.Command.Ne, s.Expected))
	}
	if want := []string{
		"1 true 00000000 0 []", "3 false 00a4040001097f 127 []", "4 false 000200000002 2 [9000]", "5 false 00b000000000000100 256 [9000]",
		"6 false ff8800046000 0 []", "7 true 00000000 0 []", "8 false 002c0000 0 []",
	}; !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	for bad, want := range map[string]string{
		";00A40400": "may only close", "00A40400; 00B00000": "may only close", "00 2C 00 00 reset": "not hex", ";": "not a command",
		"/* reset": "not hex", strings.Repeat("/* #\n", 1<<15): "line 1: not hex",
	} {
		if _, err := ParseScript(bad, true); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", bad, err)
		}
	}
}

func TestUncheckedCommandsAreSentAsWritten(t *testing.T) {
	for _, odd := range []string{"60", "00a4040c07a000", "00b0000001aabbcc"} {
		if _, err := ParseStep(odd, false); !errors.Is(err, ErrCommand) {
			t.Errorf("%s, checked: %v", odd, err)
		}
		if s, err := ParseStep(odd, true); err != nil || hex.EncodeToString(s.Command.Marshal()) != odd {
			t.Errorf("%s: %x, %v", odd, s.Command.Marshal(), err)
		}
	}
}

func TestClassesKeepTheirChannel(t *testing.T) {
	for cla, want := range map[byte][2]byte{ // protected, and for GET RESPONSE
		0x00: {0x0c, 0x00}, 0x03: {0x0f, 0x03}, 0x11: {0x1d, 0x01}, 0x40: {0x60, 0x40}, 0x4c: {0x6c, 0x4c}, 0x5f: {0x7f, 0x4f},
		0x82: {0x8e, 0x02}, 0xc1: {0xe1, 0x41},
	} {
		if protected, err := ProtectedClass(cla); err != nil || [2]byte{protected, plainClass(protected)} != want {
			t.Errorf("%02x: %02x and %02x, %v", cla, protected, plainClass(protected), err)
		}
	}
	for _, cla := range []byte{0x20, 0x3f, 0xff} {
		if _, err := ProtectedClass(cla); !errors.Is(err, ErrCommand) {
			t.Errorf("%02x: %v", cla, err)
		}
	}
}

func FuzzScript(f *testing.F) {
	f.Add(script, false)
	f.Add(javaCardScript, true)
	f.Fuzz(func(t *testing.T, script string, unchecked bool) {
		steps, _ := ParseScript(script, unchecked)
		for _, s := range steps {
			b := s.Command.Marshal()
			if again, err := ParseWritten(b, unchecked); err != nil || !bytes.Equal(again.Marshal(), b) {
				t.Errorf("%x does not parse again: %v", b, err)
			}
		}
	})
}
