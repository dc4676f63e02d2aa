package pn532

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/reader/readertest"
)

type script = []readertest.Exchange

var reply, fail = readertest.Reply, readertest.Fail

var (
	// version is also the command that puts replies back in step after a glitch.
	version        = reply("d402", "d503 32010607")
	switchFieldOff = reply("d4320102", "d533")
)

func scripted(t *testing.T, exchanges ...readertest.Exchange) *Chip {
	return New(readertest.Expect(t, exchanges...))
}

func TestVersionRetriesGlitchesWithinALimit(t *testing.T) {
	glitches := func(n int) script { return slices.Repeat(script{fail("d402", ErrNoReply), version}, n) }
	for name, c := range map[string]struct {
		script   script
		glitches int
		err      error
	}{
		"at once":                 {script{version}, 0, nil},
		"another command's reply": {script{reply("d402", "d533"), version, version}, 1, nil},
		"a short reply":           {script{reply("d402", "d503 32"), version}, 0, nil},
		"seven glitches":          {append(glitches(7), version), 7, nil},
		"eight glitches":          {append(glitches(7), fail("d402", ErrGarbled)), 8, ErrFailing},
		"eight short replies":     {slices.Repeat(script{reply("d402", "d503")}, 8), 0, ErrFailing},
		"a bus that fails":        {script{fail("d402", io.EOF)}, 0, io.EOF},
		"a bus that then fails":   {script{fail("d402", ErrGarbled), fail("d402", io.EOF)}, 1, io.EOF},
	} {
		t.Run(name, func(t *testing.T) {
			chip := scripted(t, c.script...)
			got, err := chip.Version(t.Context())
			if !errors.Is(err, c.err) || isGlitch(err) || chip.Glitches != c.glitches {
				t.Errorf("%v after %d glitches", err, chip.Glitches)
			}
			if err == nil && got != "PN532 v1.6" {
				t.Errorf("the chip is %q", got)
			}
		})
	}
}

func TestFieldOffIsSentOnlyWhileTheFieldMayBeOn(t *testing.T) {
	chip := scripted(t, switchFieldOff, reply("d44a0100", "d54b00"), switchFieldOff)
	mustSwitchOff := func() {
		if err := chip.FieldOff(t.Context()); err != nil {
			t.Error(err)
		}
	}
	mustSwitchOff()
	mustSwitchOff()
	if _, err := chip.search(t.Context(), link.Rate106); !errors.Is(err, link.ErrNobody) {
		t.Error(err)
	}
	mustSwitchOff()
}

func TestStatusSaysWhatItMeansForALink(t *testing.T) {
	for answer, want := range map[string]error{
		"00 ab":    nil,
		"40 ab":    nil,
		"80 21 ab": nil, // behind a NAD
		"01":       dep.ErrTimeout,
		"41":       dep.ErrTimeout,
		"02 ab":    dep.ErrDamaged,
		"29":       link.ErrLost,
		"3e":       link.ErrLost, // not in the manual
		"0d":       ErrFailing,
		"":         ErrGarbled,
	} {
		part, err := scripted(t, reply("d486", "d587"+answer)).radio(t.Context(), tgGetData)
		if !errors.Is(err, want) {
			t.Errorf("%q: %v", answer, err)
		}
		if err == nil && (!bytes.Equal(part.Data, []byte{0xab}) || part.More != (answer == "40 ab")) {
			t.Errorf("%q: %+v", answer, part)
		}
	}
}

func TestParseTargetRefusesEveryTruncation(t *testing.T) {
	for answer, want := range map[string]dep.Found{
		"01 01 0044 60":               {Rate: link.Rate106, SensRes: [2]byte{0x44, 0x00}, SelRes: 0x60},
		"01 01 1201 01fe010203040506": {Rate: link.Rate424, NFCID2: [8]byte{1, 0xfe, 1, 2, 3, 4, 5, 6}},
	} {
		whole := readertest.Hex(answer)
		if got, ok := parseTarget(whole, want.Rate); !ok || got != want {
			t.Errorf("%s: %+v, %v", answer, got, ok)
		}
		for size := range len(whole) {
			if _, ok := parseTarget(whole[:size], want.Rate); ok {
				t.Errorf("% x is accepted", whole[:size])
			}
		}
		whole[0] = 0
		if _, ok := parseTarget(whole, want.Rate); ok {
			t.Errorf("% x is accepted, though it counts no Target", whole)
		}
	}
}

func TestSetRateChangesOnlyItsOwnBits(t *testing.T) {
	const read = "d406 6302 6303 6305 6301 633c 633d"
	for rate, exchanges := range map[link.Rate]script{
		link.Rate106: {reply(read, "d507 000000000000"), reply("d408 630280 630380 630540 63013b 633c10 633d00", "d509")},
		link.Rate424: {reply(read, "d507 ffffffffffff"), reply("d408 6302ae 6303ae 6305bf 63013b 633cff 633df8", "d509")},
	} {
		p := &poller{Chip: scripted(t, exchanges...)}
		if err := p.SetRate(t.Context(), rate); err != nil {
			t.Errorf("%d: %v", rate, err)
		}
	}
}
