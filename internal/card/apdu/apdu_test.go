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

func TestTheFourCases(t *testing.T) {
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
	}
	for command, want := range map[string]string{"81ca000000": "aabbcc9000", "0020000001ff": "6c02"} {
		c, _ := ParseCommand(unhex(command))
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
	c, _ := ParseCommand(unhex("002000810431323334"))
	if got := hex.EncodeToString(c.Shown()); got != "0020008104ffffffff" {
		t.Error(got)
	}
}

const script = "# select\nRESET\n00 a4 04 0c 02 \\\n  AA BB = 90 00 # two lines\n\n00B0000004 => 62xx|9000\nexit\nnot read"

func TestScript(t *testing.T) {
	steps, err := ParseScript(script)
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
		if _, err := ParseScript(bad); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", bad, err)
		}
	}
}

func FuzzScript(f *testing.F) {
	f.Add(script)
	f.Fuzz(func(t *testing.T, script string) {
		steps, _ := ParseScript(script)
		for _, s := range steps {
			b := s.Command.Marshal()
			if again, err := ParseCommand(b); err != nil || !bytes.Equal(again.Marshal(), b) {
				t.Errorf("%x does not parse again: %v", b, err)
			}
		}
	})
}
