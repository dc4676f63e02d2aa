package sim

import (
	"context"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

func escape(r Slot, command string) string {
	b := unhex(command)
	if b[0] == 0xd4 {
		b = append([]byte{0xff, 0, 0, 0, byte(len(b))}, b...)
	}
	reply, _ := r.Escape(b)
	return hex.EncodeToString(reply)
}

const (
	listenForDEP = "d4 8c 02 0101 010203 40 01fe000000000000 0000000000000000 ffff 00000000000000000000 00 00"
	sendATRReq   = "d4 42 f0 11 d400 00000000000000000000 00000030"
)

// activates reports whether a listening ACR122U answers the ATR_REQ that another sends after some steps.
func activates(t *testing.T, steps ...string) (activated bool) {
	synctest.Test(t, func(*testing.T) {
		f := NewField()
		initiator, target := NewACR122U(f, "i"), NewACR122U(f, "t")
		escape(target, "ff00517f00")
		escape(target, "ff00410100")
		go escape(target, listenForDEP)
		synctest.Wait()
		for _, step := range steps {
			escape(initiator, step)
		}
		activated = strings.HasPrefix(escape(initiator, sendATRReq), "d54300f012d501")
		time.Sleep(time.Minute)
	})
	return activated
}

// A model that accepted whatever a driver sent would prove nothing: each step here is needed, and so
// is each bit that the search sets.
func TestACR122NeedsEveryStep(t *testing.T) {
	steps := []string{"ff00517f00", "d4 4a 01 00", "d4 08 6305 40"}
	if !activates(t, steps...) {
		t.Fatal("the steps that nfcpy takes are not enough")
	}
	for i, step := range steps {
		if activates(t, slices.Delete(slices.Clone(steps), i, i+1)...) {
			t.Errorf("it works without %s", step)
		}
	}
	for _, wrongValue := range []string{"6302 00", "6303 00", "6302 92", "6303 92", "633c 00", "633d 07"} {
		if activates(t, append(steps, "d4 08"+wrongValue)...) {
			t.Errorf("it works after writing %s", wrongValue)
		}
	}
}

// command gives the chip a second, and then aborts.
func command(c *Chip, text string) string {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	reply, outcome := c.Command(ctx, unhex(text))
	return [...]string{Answered: hex.EncodeToString(reply), Blocked: "blocked", Rejected: "rejected"}[outcome]
}

func TestChipSearchesAnEmptyField(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := NewChip(NewField())
		for _, step := range [][2]string{
			{"d4 32 05 010001", "d533"},
			{"d4 4a 01 00", "d54b00"},
			{"d4 06 6339 6302 6303 633c", "d50726888810"},
			{"d4 4a 01 02 00ffff0000", "d54b00"},
			{"d4 06 6339 6302 6303", "d50700aaaa"},
			{"d4 4a 01 03 00", "d54b00"},
			{"d4 4a 01 04", "d54b00"},
			{"d4 4a 01 03", "rejected"},
			{"d4 4a 01 05", "rejected"},
			{"d4 46 01 00 02 00112233445566778899", "d54701"},
			{"d4 56 01 02 00", "d55701"},
		} {
			if got := command(c, step[0]); got != step[1] {
				t.Errorf("%s: got %s, want %s", step[0], got, step[1])
			}
		}
	})
}

func TestChipAbortEndsEveryWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := NewField()
		initiator, target := NewChip(f), NewChip(f)
		blocks := func(c *Chip, text string) {
			t.Helper()
			start := time.Now()
			got := command(c, text)
			if got != "blocked" || time.Since(start) != time.Second {
				t.Errorf("%.8s: %s after %v", text, got, time.Since(start))
			}
		}
		blocks(target, listenForDEP)
		blocks(initiator, "d4 4a 01 00") // the other has stopped listening

		command(target, "d4 12 00")
		command(target, "d4 08 6302 b0 6303 b0")
		go command(target, listenForDEP)
		for _, step := range []string{"d4 4a 01 00", "d4 08 6305 40", "d4 32 02 000b10"} {
			command(initiator, step)
		}
		blocks(initiator, sendATRReq)
		blocks(target, "d4 88")
		blocks(initiator, "d4 42 f0 04 d40680")
		if got := command(target, "d4 88"); got != "d58900f004d40680" {
			t.Errorf("the link must outlive aborts, and the Target got %s", got)
		}
	})
}

func TestACR122RefusesAndTimesOut(t *testing.T) {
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
		start := time.Now()
		reply := escape(r, "d4 4a 01 00")
		if reply != "" || time.Since(start) != 5*time.Second {
			t.Error("an endless search must come back empty after the reader's 5 s")
		}
	})
}

func TestTransparentSessionIsStrict(t *testing.T) {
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

func TestChipRefusesWritesThatItCannotActOn(t *testing.T) {
	c := NewChip(NewField())
	for write, want := range map[string]string{
		"6301 7b": "d509", "6301 3f": "d509", "6301 bb": "rejected", "6301 00": "rejected",
		"6302 b0": "d509", "6303 84": "rejected", "6305 44": "d509", "6305 01": "rejected",
		"630d 20": "rejected", "6338 80": "rejected", "633c 80": "rejected", "633d 80": "rejected", "6316 00": "rejected",
	} {
		if got := command(c, "d4 08"+write); got != want {
			t.Errorf("%s: got %s, want %s", write, got, want)
		}
	}
}

func TestChipAsACardActsOnItsRegisters(t *testing.T) {
	const listenAsCard = "d4 8c 05 0400 010203 20 0000000000000000 0000000000000000 0000 00000000000000000000 00 00"
	const activated = "d58d08e080"
	for _, tc := range []struct {
		write  string
		quirks ChipQuirks
		want   string
	}{
		{"6301 3b", ChipQuirks{}, activated},
		{"6301 3f", ChipQuirks{}, activated},
		{"6301 7b", ChipQuirks{}, "blocked"},
		{"6301 7b", ChipQuirks{ClearsSync: true}, activated},
		{"630d 10", ChipQuirks{}, "blocked"},
		{"6338 08", ChipQuirks{}, "blocked"},
		{"633d 07", ChipQuirks{}, "blocked"},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := NewField()
			NewPlain(f, "a reader that polls")
			c := NewChip(f)
			c.SetQuirks(tc.quirks)
			command(c, "d4 12 20")
			command(c, "d4 08"+tc.write)
			if got := command(c, listenAsCard); got != tc.want {
				t.Errorf("%+v: got %s", tc, got)
			}
		})
	}
}
