package decode

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/trace"
)

const selectHex = "00a4040007f04e464353454300"

// apdus is commands and responses in turn, as the Initiator traces them.
func apdus(lines ...string) (events []trace.Event) {
	for i, line := range lines {
		data, _ := hex.DecodeString(line)
		events = append(events, trace.Event{Time: time.Unix(18e8, 0), Layer: []trace.Layer{trace.Command, trace.Response}[i%2], Out: i%2 == 0, Data: data})
	}
	return events
}

// overAPDUs moves a recording to the apdu route.
func overAPDUs(c sectest.Case, events []trace.Event) []trace.Event {
	return slices.Concat(apdus(selectHex, fmt.Sprintf("01f0%x9000", c.Given.IDB), fmt.Sprintf("801001000a%x", c.Given.IDA), "9000"),
		events[2:3], apdus("10c2000001aa", "9000", "00c2000001bb00", "9000", "00c2000000", "cc6101", "00c0000001", "dd9000"), events[3:])
}

func TestSelectAndOpenGiveTheIDs(t *testing.T) {
	for _, name := range []string{"pid1-sch", "pid2-sch", "pid3-sse", "pid4-sch"} {
		events, keys, data := sessions(name + "/apdu")
		var pasted strings.Builder
		for _, e := range slices.Delete(slices.Clone(events), 5, 13) {
			fmt.Fprintf(&pasted, "%x\n", e.Data)
		}
		for form, input := range map[string][]byte{"A": traced(events).whole(), "B": traced(otherEnd(events)).whole(), "pasted": []byte(pasted.String())} {
			o := read(t, input, keys)
			var diagram []string
			for _, e := range o.shown[:6] {
				diagram = append(diagram, fmt.Sprint(e.From, " ", e.Name))
			}
			if o.First.Problem != "" || o.Lacks != nil || !slices.Equal(o.values("data"), data) ||
				!slices.Equal(o.values("fingerprint"), []string{hex.EncodeToString(sectest.Named(name).Fingerprint)}) ||
				strings.Join(diagram, ", ") != "A Select, B response to Select, A Open, B response to Open, A ACT_REQ, B ACT_RES" {
				t.Errorf("%s, %s: %+v, %q", name, form, o.Report, diagram)
			}
		}
	}
}

func TestStatusesAreNamedAndAreProblemsOnlyFromPeers(t *testing.T) {
	const selected, opening = "01f0001122334455667788999000", "801001000a00112233445566778899"
	for _, tc := range []struct {
		lines           []string
		status, problem string
	}{
		{[]string{selectHex, "6a82"}, "6a82", ""},
		{[]string{selectHex, "9000"}, "9000", ""},
		{[]string{selectHex, "6f0b8409a000000003000000009000"}, "9000", ""},
		{[]string{"00a4040007d276000085010100", "6a82", "00b0000002", "6d00"}, "6a82 6d00", ""},
		{[]string{"00c2000000", "6985"}, "6985", ""},
		{[]string{selectHex, selected, opening, "6a86"}, "6a86", "B answers Open with 6A86 ("},
		{[]string{selectHex, selected, opening, "9000", "00c2000000", "6985"}, "6985", "B answers Poll with 6985 ("},
		{[]string{selectHex, selected, opening, "90"}, "", "the card's response is unusable"},
		{[]string{selectHex, selected, "801001000100"}, "", "the ID in Open has 1 bytes"},
	} {
		o := read(t, traced(apdus(tc.lines...)).whole(), nil)
		if strings.Join(o.values("status"), " ") != tc.status || !strings.HasPrefix(o.First.Problem, tc.problem) || (tc.problem == "") != (o.First.Problem == "") {
			t.Errorf("%s: %q, %q", tc.lines, o.values("status"), o.First.Problem)
		}
	}
}

func TestChipCommandsAreNotFrames(t *testing.T) {
	for _, line := range []string{"d406630d", "d50700", "ff00000004d406630d", "d507009000"} {
		data, _ := hex.DecodeString(line)
		e := new(Decoder).Next(trace.Event{Layer: trace.Reader, Data: data})
		if e.Name != line || e.Notable() || !slices.Equal(e.Fields, []Field{{Name: "PN532", Value: "ReadRegister"}}) {
			t.Errorf("%+v", e)
		}
	}
}
