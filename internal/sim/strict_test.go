package sim

import (
	"encoding/hex"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func escape(r Slot, command string) string {
	b, _ := hex.DecodeString(strings.ReplaceAll(command, " ", ""))
	if b[0] == 0xd4 {
		b = append([]byte{0xff, 0, 0, 0, byte(len(b))}, b...)
	}
	reply, _ := r.Escape(b)
	return hex.EncodeToString(reply)
}

// A model that accepted whatever a driver sent would prove nothing: each step here is needed.
func TestTheACR122NeedsEveryStep(t *testing.T) {
	steps := []string{
		"ff00517f00", "d4 4a 01 00", "d4 08 6302 80", "d4 08 6303 80", "d4 08 6305 40", "d4 08 633c 10",
		"d4 42 f0 11 d400 00000000000000000000 00000030",
	}
	for left := -1; left < len(steps)-1; left++ {
		synctest.Test(t, func(t *testing.T) {
			f := NewField()
			initiator, target := NewACR122U(f, "i"), NewACR122U(f, "t")
			escape(target, "ff00517f00")
			escape(target, "ff00410100")
			go escape(target, "d4 8c 02 0101 010203 40 01fe000000000000 0000000000000000 ffff 00000000000000000000 00 00")
			synctest.Wait()
			var reply string
			for i, step := range steps {
				if i != left {
					reply = escape(initiator, step)
				}
			}
			if activated := strings.HasPrefix(reply, "d54300f012d501"); activated != (left < 0) {
				t.Errorf("without step %d: %s", left, reply)
			}
			time.Sleep(time.Minute)
		})
	}
}

func TestTheACR122RefusesAndTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewACR122U(NewField(), "r")
		for command, want := range map[string]string{
			"d4 02":                             "d503320104079000",
			"ff00480000":                        hex.EncodeToString([]byte("ACR122U207")),
			"ff00000003d402":                    "6300",
			"d4 fe":                             "637f",
			"d4 8c 02":                          "637f",
			"d4 88":                             "d589279000",
			"d4 00" + strings.Repeat("00", 253): "6300",
		} {
			if got := escape(r, command); got != want {
				t.Errorf("%.20s: got %s, want %s", command, got, want)
			}
		}
		escape(r, "ff00410100")
		if start := time.Now(); escape(r, "d4 4a 01 00") != "" || time.Since(start) != 5*time.Second {
			t.Error("an endless search must come back empty after the reader's 5 s")
		}
	})
}

func TestTheTransparentSessionIsStrict(t *testing.T) {
	r := NewTransparent(NewField(), "r", ACR1252)
	for _, step := range [][2]string{
		{"ffc20000028400", "c003016a819000"}, // no session yet
		{"ffc200000481008400", "c0030090009000"},
		{"ffc20001049502aabb", "c003016a819000"}, // no protocol yet
		{"ffc20002048f020900", "c003016a809000"},
		{"ffc20002048f020300", "c0030090009000"},
		{"ffc200010895060600ffff0000", "c0030164019000"}, // nobody there
		{"ffc20001039505aa", "c0030167009000"},
	} {
		if got := escape(r, step[0]); got != step[1] {
			t.Errorf("%s: got %s, want %s", step[0], got, step[1])
		}
	}
}
