package pdu

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

// sample has a valid value for every field of a layout.
func sample(l Layout) *Fields {
	f := new(Fields)
	for _, slot := range l {
		switch slot.Field {
		case CertA, CertB:
			f[slot.Field] = NewCert(slot.Field, []byte("der"))
		case ResA, ResB:
			f[slot.Field] = NewRes(slot.Field, true, []byte("der"))
		case AuthEncData:
			f[slot.Field] = make([]byte, max(slot.Size, TagSize))
		default:
			f[slot.Field] = make([]byte, slot.Size)
		}
	}
	return f
}

func eachLayout(visit func(PID, Msg, Layout)) {
	for pid, byMsg := range layouts {
		for msg, l := range byMsg {
			visit(pid, msg, l)
		}
	}
	visit(PID3, VfyReq, vfyReqWithTTP)
}

func wantMalformed(t *testing.T, err error, detail string) {
	t.Helper()
	if !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), detail) {
		t.Errorf("got %v, want a malformed PDU with %q", err, detail)
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for in, detail := range map[string]string{
		"": "empty", "\x40\x02": "RFU bit", "\x86": "RFU bit", "\x20\x02": "SVC 2", "\x05": "MSG 5",
		"\x00": "no PID", "\x06x": "TMN has a payload", "\x0f": "zero-terminated", "\x0fa\x00b": "zero-terminated",
	} {
		_, err := Parse([]byte(in))
		wantMalformed(t, err, detail)
	}
}

func TestLayoutRefusesShortAndLongPayloads(t *testing.T) {
	eachLayout(func(pid PID, msg Msg, l Layout) {
		whole := l.Marshal(sample(l))
		if _, err := l.Parse(whole); err != nil {
			t.Errorf("%v %v: %v", pid, msg, err)
		}
		for n := range whole {
			_, err := l.Parse(whole[:n])
			wantMalformed(t, err, "too short")
		}
		if msg != Enc || pid == PID1 {
			_, err := l.Parse(append(whole, 0))
			wantMalformed(t, err, "too long")
		}
	})
}

func TestLimits(t *testing.T) {
	for over := range 2 {
		data, cert := make([]byte, MaxData+over), make([]byte, MaxCert+over)
		f := &Fields{
			TTP: {0}, NA: make([]byte, NonceSize), CertA: NewCert(CertA, cert), SN: Uint(1, SNSize),
			DataLen: Uint(len(data), 3), EncData: data, Mac: data[:TagSize], AuthEncData: make([]byte, len(data)+TagSize),
		}
		for _, l := range []Layout{layouts[PID1][Enc], layouts[PID2][Enc], layouts[PID3][ActReq]} {
			if _, err := l.Parse(l.Marshal(f)); over == 1 {
				wantMalformed(t, err, "limit")
			} else if err != nil {
				t.Errorf("at the limit: %v", err)
			}
		}
	}
}

func TestTAEP(t *testing.T) {
	good := TAEP{Code: TAEPResponse, Identifier: 9, Fields: sample(taepRes)}.Marshal()
	if p, err := ParseTAEP(append(good, "padding"...)); err != nil || !bytes.Equal(p.Marshal(), good) {
		t.Errorf("bytes past Length were not ignored: %v", err)
	}
	for at, detail := range map[int]string{0: "code", 2: "length", 4: "type", 37: "ResA has type", 40: "flag"} {
		bad := bytes.Clone(good)
		bad[at] += 2
		_, err := ParseTAEP(bad)
		wantMalformed(t, err, detail)
	}
}

func FuzzPDU(f *testing.F) {
	eachLayout(func(pid PID, msg Msg, l Layout) {
		f.Add(PDU{Service: SCH, Msg: msg, PID: pid, Payload: l.Marshal(sample(l))}.Marshal())
	})
	f.Add(NewError(SSE, "no").Marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := Parse(b)
		if err != nil {
			return
		}
		if !bytes.Equal(p.Marshal(), b) {
			t.Fatalf("encodes again as %x", p.Marshal())
		}
		eachLayout(func(_ PID, _ Msg, l Layout) {
			if fields, err := l.Parse(p.Payload); err == nil && !bytes.Equal(l.Marshal(fields), p.Payload) {
				t.Fatalf("the payload encodes again as %x", l.Marshal(fields))
			}
		})
	})
}

func FuzzTAEP(f *testing.F) {
	for _, code := range []TAEPCode{TAEPRequest, TAEPResponse} {
		f.Add(TAEP{Code: code, Fields: sample(code.Layout())}.Marshal())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if p, err := ParseTAEP(b); err == nil && !bytes.HasPrefix(b, p.Marshal()) {
			t.Fatalf("encodes again as %x", p.Marshal())
		}
	})
}
