package conform

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pdu/part1"
	"nfcsec/internal/sec"
)

const refusal = "ERROR"

// builder collects the cases for one subject.
type builder struct {
	Subject
	role  link.Role // this end's
	cases []Case
}

// Cases lists the cases that an end in this role runs. The first is the good handshake.
func Cases(subject Subject, role link.Role) []Case {
	b := &builder{Subject: subject, role: role}
	b.good()
	b.fields()
	b.reserved()
	b.states()
	if subject.Service == pdu.SCH {
		b.sequence()
	}
	if subject.PID == pdu.PID3 {
		b.results()
		b.policies()
	}
	b.chaining()
	return b.cases
}

func (b *builder) add(group, what string, c Case) {
	c.Group = group
	c.Name = strings.ToLower(fmt.Sprintf("%s/%v/%s", group, b.Subject, what))
	b.cases = append(b.cases, c)
}

// own lists the PDUs that this end sends, each in the state of the peer that awaits it.
func (b *builder) own() []pdu.Msg {
	if b.role == link.Initiator {
		return []pdu.Msg{pdu.ActReq, pdu.VfyReq, pdu.Enc}
	}
	return []pdu.Msg{pdu.ActRes, pdu.VfyRes, pdu.Enc}
}

// clause is where the standard has the peer handle a PDU.
func (b *builder) clause(msg pdu.Msg) string {
	side := 0 // the peer is the Sender
	if b.role == link.Initiator {
		side = 1
	}
	switch {
	case msg == pdu.Enc && b.PID == pdu.PID1:
		return "ECMA-386 12.2.2"
	case msg == pdu.Enc:
		return "ECMA-409 12.2.2"
	case b.PID == pdu.PID3:
		return fmt.Sprintf("ECMA-410 10.1.%d, 10.2.%[1]d", 3+side)
	case b.PID == pdu.PID4:
		return fmt.Sprintf("ISO/IEC 13157-5 10.%d", 3+side)
	case msg == pdu.ActReq || msg == pdu.ActRes:
		return fmt.Sprintf("ECMA-386 11.2.%d", 1+side)
	}
	return fmt.Sprintf("ECMA-386 11.4.%d", 1+side)
}

// instead runs a session up to msg, and then expects ERROR for what forge makes of that PDU.
func instead(msg pdu.Msg, forge func(*trial, pdu.PDU) []byte) func(*trial) Verdict {
	return func(t *trial) Verdict {
		p, v := t.reach(msg)
		if v != nil {
			return *v
		}
		raw := forge(t, p)
		if raw == nil {
			return Verdict{Skip, "this session has no such field, as it does not involve the TTP"}
		}
		return t.wantError(raw)
	}
}

// confirmed runs a good handshake and then step.
func confirmed(step func(*trial) Verdict) func(*trial) Verdict {
	return func(t *trial) Verdict {
		if v := t.confirm(); v != nil {
			return *v
		}
		return step(t)
	}
}

func (b *builder) good() {
	b.add("good", "handshake", Case{Clause: b.clause(b.own()[1]), Basis: Text, Sent: "a good handshake", Expected: "key confirmation",
		run: func(t *trial) Verdict {
			err := t.handshake()
			refused, byPeer := errors.AsType[*sec.PeerError](err)
			actReqRefused := byPeer && refused.After == pdu.ActReq
			if actReqRefused && t.role() == link.Initiator {
				return Verdict{Skip, err.Error()}
			}
			if err != nil {
				return Verdict{Fail, err.Error()}
			}
			if t.role() == link.Target {
				if p, seen := t.next(silenceWait); p != nil && p.Msg == pdu.Error {
					return Verdict{Fail, seen}
				}
			}
			return Verdict{Pass, "key confirmation"}
		}})
	if b.Service == pdu.SCH {
		b.add("good", "data", Case{Clause: b.clause(pdu.Enc), Basis: Text, Sent: "three ENCs, one of them empty", Expected: "no ERROR",
			run: confirmed(func(t *trial) Verdict {
				return t.wantNoError(t.seal(nil), t.seal([]byte("conform: good data\n")), t.seal([]byte("\n")))
			})})
	}
	b.add("good", "tmn", Case{Clause: "ECMA-385", Basis: Part1, Sent: "TMN", Expected: "no ERROR",
		run: confirmed(func(t *trial) Verdict { return t.wantNoError(t.bare(pdu.Tmn).Marshal()) })})
}

func (b *builder) reserved() {
	for _, msg := range b.own()[:2] {
		for _, c := range []struct {
			what, sent string
			bits       byte
		}{
			{"bit6", "bit 6 of SEP set", 0x40}, {"bit7", "bit 7 of SEP set", 0x80},
			{"svc", "a reserved SVC", 2 << part1.SVCShift}, {"msg", "a reserved MSG", 8},
		} {
			b.add("rfu", fmt.Sprintf("%v-%s", msg, c.what), Case{Clause: "ECMA-385", Basis: Part1, Sent: fmt.Sprintf("%v with %s", msg, c.sent), Expected: refusal,
				run: instead(msg, func(_ *trial, p pdu.PDU) []byte { return append([]byte{p.SEP() | c.bits}, p.Marshal()[1:]...) })})
		}
	}
	if b.role == link.Initiator {
		b.add("rfu", "act_req-pid", Case{Clause: "ECMA-385", Basis: Part1, Sent: "ACT_REQ with PID FF", Expected: refusal,
			run: instead(pdu.ActReq, func(_ *trial, p pdu.PDU) []byte {
				p.PID = 0xff
				return p.Marshal()
			})})
	}
}

func (b *builder) states() {
	names := map[pdu.Msg]string{pdu.ActReq: "Idle", pdu.ActRes: "Select", pdu.VfyReq: "Established", pdu.VfyRes: "Established", pdu.Enc: "Confirmed"}
	for _, due := range b.own() {
		for _, msg := range []pdu.Msg{pdu.ActReq, pdu.ActRes, pdu.VfyReq, pdu.VfyRes, pdu.Enc, pdu.Tmn, pdu.Error} {
			c := Case{Clause: "ECMA-385", Basis: Part1, Sent: fmt.Sprintf("%v in state %s", msg, names[due]), Expected: refusal}
			dataInSSE := msg == pdu.Enc && b.Service != pdu.SCH
			inOrder := msg == due && !dataInSSE
			normalEnd := msg == pdu.Tmn && due == pdu.Enc
			switch {
			case inOrder || normalEnd:
				continue
			case msg == pdu.Tmn || msg == pdu.Error:
				c.Expected = "no ERROR"
				c.run = func(t *trial) Verdict {
					if _, v := t.reach(due); v != nil {
						return *v
					}
					if msg == pdu.Error {
						return t.wantNoError(pdu.NewError(t.Service, "conform").Marshal())
					}
					return t.wantNoError(t.bare(msg).Marshal())
				}
			default:
				c.run = instead(due, func(t *trial, _ pdu.PDU) []byte { return t.filler(msg).Marshal() })
			}
			b.add("state", fmt.Sprintf("%s-%v", names[due], msg), c)
		}
	}
}

func (b *builder) sequence() {
	add := func(what, sent, expected string, basis Basis, step func(t *trial, first, second []byte) Verdict) {
		b.add("sequence", what, Case{Clause: "ECMA-386 9.7, ECMA-385 12.3", Basis: basis, Sent: sent, Expected: expected,
			run: confirmed(func(t *trial) Verdict { return step(t, t.seal(nil), t.seal(nil)) })})
	}
	after := func(t *trial, bad []byte, good ...[]byte) Verdict {
		if v := t.wantNoError(good...); v.Outcome != Pass {
			return Verdict{v.Outcome, "for the good ENCs before it: " + v.Seen}
		}
		return t.wantError(bad)
	}
	add("duplicate", "an ENC twice, then the next", "no ERROR", Part1,
		func(t *trial, first, second []byte) Verdict { return t.wantNoError(first, first, second) })
	add("skipped", "an ENC with an SN left out", refusal, Choice,
		func(t *trial, _, second []byte) Verdict { return t.wantError(second) })
	add("old", "two ENCs, then the first again", refusal, Choice,
		func(t *trial, first, second []byte) Verdict { return after(t, first, first, second) })
	add("false-duplicate", "an ENC, then another with its SN", refusal, Choice, func(t *trial, first, _ []byte) Verdict {
		other := bytes.Clone(first)
		other[len(other)-1] ^= 1
		return after(t, other, first)
	})
}

func (b *builder) chaining() {
	for _, lr := range []int{64, 128, 192, 254} {
		sent := fmt.Sprintf("a handshake at LR %d", lr)
		if b.Service == pdu.SCH {
			sent += ", and 1 KiB in one ENC"
		}
		b.add("chaining", fmt.Sprint("lr", lr), Case{Clause: "ECMA-340, ECMA-385", Basis: Part1, Sent: sent, Expected: "no ERROR", lr: lr,
			run: func(t *trial) Verdict {
				if info := t.conn.Info(); info.FrameSize != lr {
					return Verdict{Skip, fmt.Sprintf("this reader and the peer meet at LR %d", info.FrameSize)}
				}
				if v := t.confirm(); v != nil {
					// An SSE session has nothing left to test, so the peer may end it first.
					if t.Service == pdu.SCH || v.Outcome == Fail {
						return *v
					}
				}
				if t.Service == pdu.SSE {
					return Verdict{Pass, "key confirmation"}
				}
				return t.wantNoError(t.seal(slices.Repeat([]byte("conform: chains\n"), 64)))
			}})
	}
}
