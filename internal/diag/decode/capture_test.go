package decode

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/pdu"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

var le = binary.LittleEndian

// file is a trace in blocks, for tests to edit as Wireshark's tools would.
type file struct {
	head, mark []byte
	packets    [][]byte
}

type buffer struct{ bytes.Buffer }

func (*buffer) Close() error { return nil }

func traced(events []trace.Event) file {
	var b buffer
	w := capture.NewWriter(&b)
	f := file{head: bytes.Clone(b.Next(b.Len()))}
	for _, e := range events {
		w.Write(e)
		f.packets = append(f.packets, bytes.Clone(b.Next(b.Len())))
	}
	w.Close()
	f.mark = b.Bytes()
	return f
}

func (f file) whole() []byte { return append(f.with(f.packets), f.mark...) }

func (f file) with(packets ...[][]byte) []byte {
	return slices.Concat(f.head, bytes.Join(slices.Concat(packets...), nil))
}

// edited rebuilds each packet block. edit gets the packet and the block's options.
func (f file) edited(edit func(packet, options []byte) (_, _ []byte)) file {
	f.packets = slices.Clone(f.packets)
	for i, b := range f.packets {
		size := int(le.Uint32(b[20:]))
		packet, options := edit(b[28:28+size], b[28+size+-size&3:len(b)-4])
		b = slices.Concat(b[:28], packet, make([]byte, -len(packet)&3), options, b[:4])
		for at, n := range map[int]int{4: len(b), 20: len(packet), 24: len(packet), len(b) - 4: len(b)} {
			le.PutUint32(b[at:], uint32(n))
		}
		f.packets[i] = b
	}
	return f
}

// released is the trace as the first release wrote it, with no tag but the name and no mark at its end.
func (f file) released() file {
	f.mark = nil
	return f.edited(func(packet, options []byte) (_, _ []byte) {
		name := 4 + int(packet[3])
		return slices.Concat(packet[:name], packet[name+32:]), options
	})
}

func (f file) withoutFlags() file {
	return f.edited(func(packet, _ []byte) (_, _ []byte) { return packet, nil })
}

func otherEnd(events []trace.Event) []trace.Event {
	events = slices.Clone(events)
	for i := range events {
		events[i].Out = !events[i].Out
	}
	return events
}

// outcome is what the diagram would show.
type outcome struct {
	Report
	shown []Entry
}

func read(t *testing.T, b []byte, keys capture.Keys) (o outcome) {
	t.Helper()
	var err error
	o.Report, err = Read(bytes.NewReader(b), Options{Keys: keys}, func(e Entry) error {
		if e.Notable() {
			o.shown = append(o.shown, e)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return o
}

func (o outcome) values(name string) (values []string) {
	for _, e := range o.shown {
		for _, f := range e.Fields {
			if f.Name == name && (name != "data" || e.Layer == trace.PDU) {
				values = append(values, f.Value)
			}
		}
	}
	return values
}

func (o outcome) lacks(text string) bool { return strings.Contains(strings.Join(o.Lacks, "\n"), text) }

// sessions is several good ones in a row, on both routes, with their keys and all that they carry.
func sessions(names ...string) (events []trace.Event, keys capture.Keys, data []string) {
	keys = capture.Keys{}
	for _, name := range names {
		name, apdus := strings.CutSuffix(name, "/apdu")
		c := sectest.Named(name)
		e, k := recording(c)
		if apdus {
			e = overAPDUs(c, e)
		}
		events = append(events, e...)
		maps.Copy(keys, k)
		for _, m := range c.Messages {
			data = append(data, hex.EncodeToString(m.Data))
		}
	}
	return events, keys, data
}

func TestCaptureWithMissingPacketsHasNoProblem(t *testing.T) {
	events, keys, data := sessions("pid1-sch", "pid2-sch", "pid4-sch/apdu", "pid4-sse/apdu")
	f := traced(events)
	check := func(what string, capture []byte) outcome {
		o := read(t, capture, keys)
		if o.First.Problem != "" {
			t.Errorf("%s: %d: %s", what, o.First.Number, o.First.Problem)
		}
		for _, value := range o.values("data") {
			if !slices.Contains(data, value) {
				t.Errorf("%s: %s was never sent", what, value)
			}
		}
		return o
	}
	if o := check("whole", f.whole()); o.Lacks != nil || !slices.Equal(o.values("data"), data) {
		t.Errorf("whole: %q, %q", o.Lacks, o.values("data"))
	}
	for from := range events {
		check(fmt.Sprint("up to ", from), f.with(f.packets[:from+1]))
		for to := from + 1; to < min(from+14, len(events)); to++ {
			what := fmt.Sprintf("without %d to %d", from+1, to)
			o := check(what, f.with(f.packets[:from], f.packets[to:]))
			if counted := slices.ContainsFunc(events[from:to], func(e trace.Event) bool { return e.Layer.Counted() }); counted && !o.lacks("lacks packets") {
				t.Errorf("%s: %q", what, o.Lacks)
			}
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 200 {
		kept := slices.DeleteFunc(slices.Clone(f.packets), func([]byte) bool { return random.IntN(2+round%5) == 0 })
		check(fmt.Sprint("filter ", round), f.with(kept))
	}
	check("halves swapped", f.with(f.packets[14:], f.packets[:14]))
	var twice [][]byte
	for _, p := range f.packets {
		twice = append(twice, p, p)
	}
	if o := check("merged with itself", f.with(twice)); !slices.Equal(o.values("data"), data) {
		t.Errorf("merged with itself: %q", o.values("data"))
	}

	events, _, _ = sessions("pid1-sch", "pid2-sch")
	old := traced(events).released()
	for i := range events {
		check(fmt.Sprint("released, up to ", i), old.with(old.packets[:i+1]))
		check(fmt.Sprint("released, from ", i), old.with(old.packets[i:]))
		o := check(fmt.Sprint("released, without ", i+1), old.with(old.packets[:i], old.packets[i+1:]))
		if o.Lacks == nil && events[i].Data[0] != 0x16 && events[i+1].Data[0] != 0x16 {
			t.Errorf("released: the loss of %d is not named", i+1)
		}
	}
}

func TestCaptureWithSnappedPacketsHasNoProblem(t *testing.T) {
	events, keys, _ := sessions("pid1-sch", "pid2-sch/apdu")
	for size := 20; size < 100; size++ {
		// As editcap -L leaves them, with nothing in the block to show it.
		f := traced(events).edited(func(packet, options []byte) (_, _ []byte) { return packet[:min(size, len(packet))], options })
		if o := read(t, f.with(f.packets), keys); o.First.Problem != "" || !o.lacks("snapped") {
			t.Errorf("%d bytes: %+v", size, o.Report)
		}
	}
}

func TestCaptureOfBothEndsShowsEachMessageOnce(t *testing.T) {
	events, keys, data := sessions("pid1-sch", "pid2-sch", "pid4-sch")
	for name, form := range map[string]func(file) file{
		"as written": func(f file) file { return f }, "as pcap": file.withoutFlags,
		"released": file.released, "released, as pcap": func(f file) file { return f.released().withoutFlags() },
	} {
		a, b := form(traced(events)), form(traced(otherEnd(events)))
		if o := read(t, b.with(b.packets), keys); o.First.Problem != "" || o.BothEnds || len(o.shown) != len(events) ||
			!slices.Equal(o.values("data"), data) || o.lacks("directions") != (name == "released, as pcap") {
			t.Errorf("%s, alone: %+v", name, o.Report)
		}
		for lag := range len(events) + 1 { // of B's clock
			merged := slices.Clone(a.packets[:lag])
			for i, p := range b.packets {
				merged = append(merged, p)
				if lag+i < len(events) {
					merged = append(merged, a.packets[lag+i])
				}
			}
			o := read(t, a.with(merged), keys)
			// With no writer and no direction, nothing tells a TMN that lags by a whole session from the next one.
			ambiguous := name == "released, as pcap" && lag > len(events)/3
			complete := slices.Equal(o.values("data"), data) && !o.lacks("lacks packets")
			acceptable := complete || ambiguous
			shownOnce := o.BothEnds && len(o.shown) == len(events)
			if o.First.Problem != "" || !shownOnce || !acceptable {
				t.Errorf("%s, lag %d: %d shown, %q, %q", name, lag, len(o.shown), o.First.Problem, o.Lacks)
			}
			for _, e := range o.shown {
				i := slices.IndexFunc(events, func(sent trace.Event) bool { return bytes.Equal(sent.Data, e.Data) })
				if e.From != Unknown && (e.From == A) != events[i].Out {
					t.Errorf("%s, lag %d: %s at %d is from %s", name, lag, e.Name, e.Number, e.From)
				}
			}
		}
	}
}

func TestCaptureKeepsUnrelatedTracesApart(t *testing.T) {
	events, keys, data := sessions("pid2-sch")
	others, _, _ := sessions("pid1-sch")
	var merged [][]byte
	f := traced(events)
	for i, p := range f.packets {
		merged = append(merged, p)
		for range i { // more than are followed at once
			merged = append(merged, traced(others[:2]).packets...)
		}
	}
	if o := read(t, f.with(merged), keys); o.First.Problem != "" || !slices.Equal(o.values("data"), data) || len(o.shown) != len(merged) {
		t.Errorf("%d shown, %+v", len(o.shown), o.Report)
	}
}

func TestCaptureShowsFaultsOfPeers(t *testing.T) {
	type events = []trace.Event
	message := func(e trace.Event, layer trace.Layer, out bool, data ...byte) trace.Event {
		return trace.Event{Time: e.Time, Layer: layer, Out: out, Data: data}
	}
	refusal := pdu.NewError(pdu.SCH, "no").Marshal()
	for want, edit := range map[string]func(events) events{
		"6: MacTagB does not verify": func(e events) events { e[5].Data[3] ^= 1; return e },
		"7: SN is 3 where 1 was due": func(e events) events {
			return append(e[:6], e[8], message(e[8], trace.PDU, !e[8].Out, refusal...))
		},
		"4: ACT_REQ came where ACT_RES": func(e events) events {
			return append(e[:3], message(e[2], trace.PDU, false, e[2].Data...), message(e[2], trace.PDU, true, refusal...))
		},
		"4: the trace ends with ACT_REQ unanswered": func(e events) events {
			return append(e[:3], message(e[2], trace.Frame, true, 0xd4, 0x0a))
		},
	} {
		e, keys, _ := sessions("pid2-sch")
		e = edit(e)
		f := traced(e)
		for name, capture := range map[string][]byte{"whole": f.whole(), "saved again": f.withoutFlags().with(f.packets), "released": f.released().whole()} {
			if o := read(t, capture, keys); !strings.HasPrefix(fmt.Sprintf("%d: %s", o.First.Number, o.First.Problem), want) || o.lacks("lacks") {
				t.Errorf("%s: got %d: %s and %q, want %s", name, o.First.Number, o.First.Problem, o.Lacks, want)
			}
		}
	}

	e, keys, _ := sessions("pid2-sch")
	f := traced(e[:3])
	if o := read(t, f.whole(), keys); o.First.Problem != "the trace ends with ACT_REQ unanswered" {
		t.Errorf("with its last packet: %+v", o.Report)
	}
	if o := read(t, append(f.with(f.packets), traced(e).mark...), keys); o.First.Problem != "" || !o.lacks("cut short") {
		t.Errorf("with the mark of a longer trace: %+v", o.Report)
	}
}

// The files are both ends of one transfer, as the first release wrote them.
func TestReleasedTracesOpenWhole(t *testing.T) {
	keys, err := capture.ReadKeys("testdata/released.keys")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"testdata/released-a.pcapng", "testdata/released-b.pcapng"} {
		capture, _ := os.ReadFile(name)
		o := read(t, capture, keys)
		var senders strings.Builder
		for _, e := range o.shown {
			senders.WriteString(string(e.From))
		}
		if o.First.Problem != "" || o.Lacks != nil || o.BothEnds || len(o.values("data")) != 6 || !strings.HasPrefix(senders.String(), "ABABABABABAB") || len(o.shown) != 14 {
			t.Errorf("%s: %s, %+v", name, &senders, o.Report)
		}
	}
}

func FuzzCapture(f *testing.F) {
	events, keys, _ := sessions("pid1-sch", "pid2-sch/apdu")
	a, b := traced(events), traced(otherEnd(events))
	f.Add(a.whole())
	f.Add(a.with(a.packets[3:], b.packets))
	f.Add(a.with(a.released().packets, b.released().withoutFlags().packets))
	f.Fuzz(func(t *testing.T, capture []byte) {
		last := 0
		_, _ = Read(io.LimitReader(bytes.NewReader(capture), 1<<16), Options{Keys: keys}, func(e Entry) error {
			if e.Number <= last || e.CopyOf >= e.Number || e.Name == "" || e.From == "" || e.To == "" {
				t.Fatalf("after %d: %+v", last, e)
			}
			last = e.Number
			return nil
		})
	})
}
