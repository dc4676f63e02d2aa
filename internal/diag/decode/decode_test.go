package decode

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/aesmac"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// recording is a known-answer session as its Initiator would have traced it.
func recording(c sectest.Case) ([]trace.Event, capture.Keys) {
	var events []trace.Event
	add := func(layer trace.Layer, out bool, data []byte) {
		events = append(events, trace.Event{Time: time.Unix(18e8, 0), Layer: layer, Out: out, Data: bytes.Clone(data)})
	}
	a, b := c.IDs(link.Initiator)
	add(trace.Link, true, dep.ATR{ID: a}.Marshal(link.Initiator))
	add(trace.Link, false, dep.ATR{ID: b}.Marshal(link.Target))
	for i, p := range [][]byte{c.PDUs.ActReq, c.PDUs.ActRes, c.PDUs.VfyReq, c.PDUs.VfyRes} {
		add(trace.PDU, i%2 == 0, p)
	}
	for _, m := range c.Messages {
		add(trace.PDU, m.From == "a", m.PDU)
	}
	add(trace.PDU, true, c.PDUs.Tmn)
	keys := capture.Keys{}
	for name, secret := range map[string][]byte{"Z": c.Derived.Z, "MKA": c.Derived.MKA, "KEIA": c.Derived.KEIA} {
		keys.Add(c.Given.NA, c.Given.NB, name, secret)
	}
	return events, keys
}

// explain returns the first problem, and the values of each field by its name.
func explain(events []trace.Event, keys capture.Keys) (problem string, values map[string][]string) {
	d, values := Decoder{Keys: keys, FixedStartVarNote: "the note"}, map[string][]string{}
	for _, event := range events {
		e := d.Next(event)
		if problem == "" && e.Problem != "" {
			problem = fmt.Sprintf("%d: %s", e.Number, e.Problem)
		}
		for _, f := range e.Fields {
			values[f.Name] = append(values[f.Name], f.Value)
			values[f.Note] = append(values[f.Note], f.Name)
		}
	}
	return problem, values
}

func TestKnownSessionsVerifyAndDecrypt(t *testing.T) {
	for _, c := range sectest.Cases() {
		problem, values := explain(recording(c))
		var want []string
		for _, m := range c.Messages {
			want = append(want, hex.EncodeToString(m.Data))
		}
		if !slices.Equal(values["data"], want) || values["fingerprint"][0] != hex.EncodeToString(c.Fingerprint) || !slices.Contains(values["verified"], "MacTagB") {
			t.Errorf("%s: %v", c.Name, values)
		}
		if fixed := c.StartVar == "fixed"; fixed != (problem != "") || fixed != strings.Contains(problem, "8: AuthEncData does not verify; B seems to use one StartVar for every message (the note)") {
			t.Errorf("%s: %s", c.Name, problem)
		}
	}
}

func TestDecoderFindsTheFirstProblem(t *testing.T) {
	cmac, xcbc := sec.PRF(aesmac.CMAC), sec.PRF(aesmac.XCBC)
	type events = []trace.Event
	retag := func(kdf, mac sec.PRF, idPID pdu.PID, msgID byte) func(sectest.Case, events) {
		return func(c sectest.Case, e events) {
			idA, idB := sec.EntityIDs(idPID, link.ID(c.Given.IDA), link.ID(c.Given.IDB))
			mk := kdf.Derive(c.Given.NA, c.Given.NB, idA, idB, c.Derived.Z).MK
			copy(e[5].Data[1:], mac.Tag(mk, []byte{msgID}, idB, idA, c.Given.NB, c.Given.NA))
		}
	}
	for _, tc := range []struct {
		name, want string
		edit       func(sectest.Case, events)
	}{
		{"pid4-sse", "6: MacTagB does not verify; B seems to use 02 and 03 the other way", retag(cmac, cmac, 4, 2)},
		{"pid4-sse", "B seems to use bare NFCID3s", retag(cmac, cmac, 2, 3)},
		{"pid4-sse", "AES-XCBC in the KDF, where nfcsec uses CMAC; and AES-XCBC for MacTags", retag(xcbc, xcbc, 4, 3)},
		{"pid4-sse", "4: AuthEncData does not verify under any", func(_ sectest.Case, e events) { e[3].Data[40] ^= 1 }},
		{"pid3-sse", "4: SigB does not verify", func(_ sectest.Case, e events) { e[3].Data[440] ^= 1 }},
		{"pid3-sse", "5: NA is not the one", func(_ sectest.Case, e events) { e[4].Data[1] ^= 1 }},
		{"pid2-sch", "3: QA is not a point", func(_ sectest.Case, e events) { e[2].Data[2] = 4 }},
		{"pid2-sch", "4: malformed PDU: too short: NB", func(_ sectest.Case, e events) { e[3].Data = e[3].Data[:40] }},
		{"pid2-sch", "5: VFY_RES came where VFY_REQ", func(_ sectest.Case, e events) { e[4] = e[5] }},
		{"pid1-sch", "8: SN is 3 where 2", func(_ sectest.Case, e events) { e[7] = e[8] }},
		{"pid1-sch", "7: Mac does not verify", func(_ sectest.Case, e events) { e[6].Data[8] ^= 1 }},
		{"pid1-sch", "4: B refuses", func(_ sectest.Case, e events) { e[3].Data = []byte("\x1fno\x00") }},
		{"pid1-sch", "4: the link before this one ended with ACT_REQ", func(_ sectest.Case, e events) { e[3] = e[0] }},
	} {
		c := sectest.Named(tc.name)
		e, keys := recording(c)
		tc.edit(c, e)
		if problem, _ := explain(e, keys); !strings.Contains(problem, tc.want) {
			t.Errorf("got %q, want %q", problem, tc.want)
		}
	}
}

func TestDecoderCopesWithAnyMissingOrUnreadablePDU(t *testing.T) {
	for _, c := range sectest.Cases() {
		for victim := 2; victim < 6; victim++ {
			for _, missing := range []bool{true, false} {
				events, keys := recording(c)
				for i := range events {
					events[i].Time = time.Time{} // as if pasted, where a gap is no fault
				}
				events[victim].Data = events[victim].Data[:3]
				if missing {
					events = slices.Delete(events, victim, victim+1)
				}
				problem, values := explain(events, keys)
				unreported := !missing && !strings.HasPrefix(problem, fmt.Sprint(victim+1, ": malformed"))
				if unreported || values["does not verify"] != nil {
					t.Errorf("%s, PDU %d: %s; %v do not verify", c.Name, victim, problem, values["does not verify"])
				}
			}
		}
	}
}

func TestPastedSpellings(t *testing.T) {
	for _, line := range []string{"1f6100", "1F 61 00", "> 1f:61:00", "<- 0x1F, 0x61, 0x00", `b'\x1f\x61\x00'`, "{0x1f,0x61,0x00};", "ERROR: 1f6100", "A->B: 1f-61-00 # why", "B: 1f6100"} {
		if e, err := Paste(line); err != nil || len(e) != 1 || string(e[0].Data) != "\x1fa\x00" {
			t.Errorf("%s: %v, %v", line, e, err)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	all := capture.Keys{}
	for _, c := range sectest.Cases() {
		events, keys := recording(c)
		maps.Copy(all, keys)
		var pasted strings.Builder
		for _, e := range events {
			fmt.Fprintf(&pasted, "%x\n", e.Data)
		}
		f.Add(pasted.String(), c.PID%2 == 0)
	}
	f.Fuzz(func(t *testing.T, pasted string, recorded bool) {
		events, _ := Paste(pasted)
		d := Decoder{Keys: all}
		for i, event := range events {
			if recorded {
				event.Time, event.Out = time.Unix(18e8, 0), i%2 == 0
			}
			for _, layer := range []trace.Layer{trace.TAEP, trace.APDU, trace.Reader, trace.Frame, trace.Command, trace.Response, event.Layer} {
				event.Layer = layer
				if e := d.Next(event); e.Name == "" || e.From == "" || e.To == "" {
					t.Fatalf("%x as %s: %+v", event.Data, layer, e)
				}
			}
		}
	})
}
