package conform

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

// fields has each field of each PDU short, long and altered, and each point invalid.
func (b *builder) fields() {
	for _, msg := range b.own() {
		if msg == pdu.Enc && b.Service == pdu.SSE {
			continue
		}
		for _, slot := range pdu.LayoutOf(b.PID, msg, true) {
			b.lengths(msg, slot)
			b.alteration(msg, slot.Field)
			if slot.Field == pdu.QA || slot.Field == pdu.QB {
				b.points(msg, slot.Field)
			}
		}
	}
}

// change expects ERROR for a PDU with one field changed.
func change(msg pdu.Msg, field pdu.Field, edit func(*trial, *pdu.Fields)) func(*trial) Verdict {
	return instead(msg, func(t *trial, p pdu.PDU) []byte {
		if !slices.ContainsFunc(t.layout(msg), func(s pdu.Slot) bool { return s.Field == field }) {
			return nil
		}
		return t.edited(p, func(f *pdu.Fields) { edit(t, f) })
	})
}

func (b *builder) lengths(msg pdu.Msg, slot pdu.Slot) {
	field := slot.Field
	if msg == pdu.Enc && b.PID != pdu.PID1 {
		// Nothing but the tag fixes the length of these, so only the least length can be tested.
		if field == pdu.AuthEncData {
			b.add("length", "enc-authencdata-short", Case{Clause: b.clause(msg), Basis: Text, Sent: "ENC with less than a tag", Expected: refusal,
				run: change(msg, field, func(_ *trial, f *pdu.Fields) { f[field] = f[field][:pdu.TagSize-1] })})
		}
		return
	}
	basis := Text
	if b.PID == pdu.PID1 {
		basis = Part1 // its sizes are in an annex that was not at hand
	}
	for _, how := range []string{"short", "long"} {
		b.add("length", fmt.Sprintf("%v-%v-%s", msg, field, how), Case{
			Clause: b.clause(msg), Basis: basis, Sent: fmt.Sprintf("%v with %v one byte too %s", msg, field, how), Expected: refusal,
			run: change(msg, field, func(_ *trial, f *pdu.Fields) {
				if how == "short" {
					f[field] = f[field][:len(f[field])-1]
				} else {
					f[field] = append(slices.Clip(f[field]), 0)
				}
			})})
	}
}

func (b *builder) points(msg pdu.Msg, field pdu.Field) {
	for _, c := range []struct {
		what, sent string
		edit       func(q []byte)
	}{
		{"off-curve", "an x that is not on the curve", func(q []byte) { clear(q[1:]); q[len(q)-1] = 1 }}, // on neither curve
		{"beyond-field", "an x beyond the field", func(q []byte) { copy(q[1:], bytes.Repeat([]byte{0xff}, len(q))) }},
		{"prefix", "the prefix 04", func(q []byte) { q[0] = 4 }},
		{"identity", "all zeros", func(q []byte) { clear(q) }},
	} {
		b.add("point", fmt.Sprintf("%v-%s", field, c.what), Case{
			Clause: "ECMA-386 9.1.3, 10.4", Basis: Text, Sent: fmt.Sprintf("%v whose %v has %s", msg, field, c.sent), Expected: refusal,
			run: change(msg, field, func(t *trial, f *pdu.Fields) {
				c.edit(f[field])
				t.signAgain(f)
			})})
	}
}

func (b *builder) alteration(msg pdu.Msg, field pdu.Field) {
	group := "altered"
	inLastByte := false // the first byte of a Cert or Res is its type
	switch field {
	case pdu.TTP, pdu.SN, pdu.DataLen:
		return // these have groups of their own
	case pdu.SigA, pdu.SigB:
		group = "signature"
	case pdu.ResA, pdu.ResB, pdu.SigTTP:
		group = "res"
		inLastByte = true
	case pdu.CertA, pdu.CertB:
		inLastByte = true
	}
	flip := func(t *trial, f *pdu.Fields) {
		at := 0
		if inLastByte {
			at = len(f[field]) - 1
		}
		f[field][at] ^= 1 // a point becomes its negative
		if group == "altered" {
			t.signAgain(f)
		}
	}
	c := Case{Clause: b.clause(msg), Basis: Text, Sent: fmt.Sprintf("%v with one bit of %v changed", msg, field), Expected: refusal}
	// A Sender can tell at once that a certificate, a signature or a nonce of its own is wrong.
	atOnce := field == pdu.SigB || field == pdu.CertB || field == pdu.NA || b.PID == pdu.PID4
	senderNoticesLater := msg == pdu.ActRes && !atOnce
	if msg == pdu.ActReq || senderNoticesLater {
		c.Expected = "ERROR, by key confirmation at the latest"
		c.run = func(t *trial) Verdict { return t.neverConfirms(msg, flip) }
	} else {
		c.run = change(msg, field, flip)
	}
	b.add(group, fmt.Sprintf("%v-%v", msg, field), c)
}

// neverConfirms changes this end's first PDU, which the peer may be unable to notice yet, and
// continues. If this end notices first, it continues with a PDU that only has the right form.
func (t *trial) neverConfirms(first pdu.Msg, edit func(*trial, *pdu.Fields)) Verdict {
	second := pdu.VfyReq
	if t.role() == link.Target {
		second = pdu.VfyRes
	}
	failedHere := false
	var unaltered pdu.PDU
	t.intercept = func(p pdu.PDU) ([]byte, error) {
		switch p.Msg {
		case first:
			unaltered = p
			return t.edited(p, func(f *pdu.Fields) { edit(t, f) }), nil
		case pdu.Error:
			failedHere = true
			return nil, nil
		}
		return p.Marshal(), nil
	}
	err := t.handshake()
	t.intercept = nil
	refused, ok := errors.AsType[*sec.PeerError](err)
	switch {
	case ok:
		return Verdict{Pass, fmt.Sprintf("ERROR %.100q", refused.Text)}
	case failedHere:
		t.note(unaltered.Marshal()) // so that the filler has the values that this end intended
		return t.wantError(t.filler(second).Marshal())
	case err != nil:
		return Verdict{Fail, err.Error()}
	}
	p, seen := t.next(silenceWait)
	if p == nil || p.Msg != pdu.Error {
		return Verdict{Fail, "key confirmation"}
	}
	return Verdict{Pass, seen}
}
