package sec_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/link/linktest"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/aesmac"
	"nfcsec/internal/sec/sectest"
)

// side is one end of a pair, before and after its handshake.
type side struct {
	cfg     sec.Config
	end     *linktest.End
	session *sec.Session
	err     error
}

type pair struct {
	c    sectest.Case
	a, b side
}

func newPair(name string) *pair {
	c := sectest.Named(name)
	a, b := linktest.Pipe()
	return &pair{c: c, a: side{cfg: c.Config(link.Initiator), end: a}, b: side{cfg: c.Config(link.Target), end: b}}
}

func (p *pair) run(t testing.TB) *pair {
	shake := func(s *side, role link.Role) {
		if s.session, s.err = run(t.Context(), p.c, role, s.cfg, s.end); s.err != nil {
			s.end.Close()
		}
	}
	done := make(chan struct{})
	go func() { defer close(done); shake(&p.b, link.Target) }()
	shake(&p.a, link.Initiator)
	<-done
	return p
}

func wantCheck(t *testing.T, err error, check sec.Check, detail string) {
	t.Helper()
	if !sec.Failed(err, check) || !strings.Contains(err.Error(), detail) {
		t.Errorf("got %v, want check %q with %q", err, check, detail)
	}
}

// The standard leaves two things in a handshake unprotected, and only these may survive a change:
//   - the TTP byte of ACT_REQ, between two values that lead to the same result or, with a
//     Recipient that has no preference, from "any" to "never";
//   - the last 4 bytes of a nonce in PID 01, and the last 8 in PID 02, which the KDF leaves out.
//
// Either way the fingerprints differ, and after a changed nonce the channel's first message fails
// its tag, or in PID 01 decrypts to noise.
func TestHandshakeNoticesEveryChangedByte(t *testing.T) {
	for _, name := range []string{"pid1-sch", "pid2-sch", "pid3-sch", "pid3-sch-ttp", "pid4-sch"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := sectest.Named(name)
			for _, whole := range [][]byte{c.PDUs.ActReq, c.PDUs.ActRes, c.PDUs.VfyReq, c.PDUs.VfyRes} {
				msg := pdu.Msg(whole[0] & 0x0f)
				for at := range whole {
					nonceTail := c.PID <= pdu.PID2 && msg <= pdu.ActRes && at >= len(whole)-(len(c.Given.NA)-8)
					policy := c.PID == pdu.PID3 && msg == pdu.ActReq && at == 2
					flip := byte(1) << (at % 8)
					if policy {
						flip = 3 // any becomes never
					}
					p := newPair(name)
					p.a.end.Edit = func(b []byte) [][]byte {
						if len(b) == len(whole) && b[0] == whole[0] {
							b[at] ^= flip
						}
						return [][]byte{b}
					}
					p.b.end.Edit = p.a.end.Edit
					survived := p.run(t).a.err == nil && p.b.err == nil
					if survived != (nonceTail || policy) {
						t.Fatalf("%v byte %d: A says %v, B says %v", msg, at, p.a.err, p.b.err)
					}
					if survived && p.a.session.Fingerprint == p.b.session.Fingerprint {
						t.Errorf("%v byte %d: the fingerprints agree", msg, at)
					}
					if nonceTail {
						_ = p.a.session.Send(t.Context(), []byte("first message"))
						if data, err := p.b.session.Receive(t.Context()); string(data) == "first message" || (err == nil) != (c.PID == pdu.PID1) {
							t.Errorf("%v byte %d: then got %q, %v", msg, at, data, err)
						}
					}
				}
			}
		})
	}
}

func TestHandshakeRefusals(t *testing.T) {
	c := sectest.Named("pid2-sch")
	req, vfy := []byte(c.PDUs.ActReq), []byte(c.PDUs.VfyReq)
	with := func(b []byte, at int, raw ...byte) []byte {
		return slices.Replace(bytes.Clone(b), at, at+len(raw), raw...)
	}
	const generic = "\x1fcheck failed\x00"
	for _, tc := range []struct {
		detail string
		check  sec.Check
		answer string
		in     [][]byte
	}{
		{"RFU bit", sec.CheckFormat, generic, [][]byte{with(req, 0, 0x50)}},
		{"SVC 3", sec.CheckFormat, "\x0fcheck failed\x00", [][]byte{with(req, 0, 0x30)}},
		{"too short: NA", sec.CheckFormat, generic, [][]byte{req[:len(req)-1]}},
		{"too long", sec.CheckFormat, generic, [][]byte{append(bytes.Clone(req), 0)}},
		{"asked for PID 01", sec.CheckPID, "\x1fPID not accepted\x00", [][]byte{with(req, 1, 1)}},
		{"asked for service sse", sec.CheckService, "\x0fservice not accepted\x00", [][]byte{with(req, 0, 0)}},
		{"names service sse", sec.CheckService, "\x1fservice not accepted\x00", [][]byte{req, with(vfy, 0, 2)}},
		{"invalid point QA", sec.CheckPoint, generic, [][]byte{with(req, 3, bytes.Repeat([]byte{0xff}, 32)...)}},
		{"VFY_REQ where ACT_REQ", sec.CheckOrder, generic, [][]byte{vfy}},
		{"ACT_REQ where VFY_REQ", sec.CheckOrder, generic, [][]byte{req, req}},
		{"MacTagA", sec.CheckTag, generic, [][]byte{req, with(vfy, 1, 0)}},
	} {
		peer := &script{in: tc.in}
		_, err := run(t.Context(), c, link.Target, c.Config(link.Target), peer)
		wantCheck(t, err, tc.check, tc.detail)
		if got := string(peer.last()); got != tc.answer {
			t.Errorf("%s: answered %q, want %q", tc.detail, got, tc.answer)
		}
	}
}

func TestErrorAndTMNAreNeverAnswered(t *testing.T) {
	c := sectest.Named("pid2-sse")
	for in, want := range map[string]string{
		"\x06": "ended the session", "\x06junk": "TMN has a payload", "\x0f\x1b[2Jno\x00": `"\x1b[2Jno"`, "\x0fopen": `"open"`,
	} {
		peer := &script{in: [][]byte{[]byte(in)}}
		_, err := run(t.Context(), c, link.Target, c.Config(link.Target), peer)
		if err == nil || !strings.Contains(err.Error(), want) || len(peer.out) != 0 {
			t.Errorf("%q: got %v and sent %x", in, err, peer.out)
		}
	}
}

func TestHandshakeWorksOnce(t *testing.T) {
	c := sectest.Named("pid2-sse")
	h, err := sec.Prepare(c.Config(link.Initiator), link.Initiator)
	if err != nil {
		t.Fatal(err)
	}
	peer := new(script)
	for range 2 {
		_, _ = h.Run(t.Context(), peer, link.ID{}, link.ID{})
	}
	if len(peer.out) != 1 {
		t.Errorf("one key pair was sent %d times", len(peer.out))
	}
}

func TestTTPPolicyTable(t *testing.T) {
	// Rows are A's policy and columns B's: require, never, any.
	for a, row := range [][]string{{"ttp", "conflict", "ttp"}, {"conflict", "local", "local"}, {"ttp", "local", "ttp"}} {
		for b, want := range row {
			p := newPair("pid3-sse")
			p.a.cfg.Certs.Policy, p.b.cfg.Certs.Policy = pdu.Policy(a), pdu.Policy(b)
			p.run(t)
			got := "the ends disagree"
			switch {
			case sec.Failed(p.b.err, sec.CheckPolicy) && p.a.err != nil:
				got = "conflict"
			case p.a.err != nil || p.b.err != nil:
				got = fmt.Sprint(p.a.err, p.b.err)
			case p.a.session.ViaTTP && p.b.session.ViaTTP:
				got = "ttp"
			case !p.a.session.ViaTTP && !p.b.session.ViaTTP:
				got = "local"
			}
			if got != want {
				t.Errorf("%v with %v: %s, want %s", pdu.Policy(a), pdu.Policy(b), got, want)
			}
		}
	}
}

func TestTTPUnavailable(t *testing.T) {
	p := newPair("pid3-sch-ttp")
	p.a.cfg.Certs.TTP = sectest.TTP(nil)
	p.run(t)
	if p.a.err != nil || p.a.session.ViaTTP {
		t.Errorf("any did not become never: %v", p.a.err)
	}
	ttp := new(sectest.TTP)
	cfg := p.c.Config(link.Initiator)
	cfg.Certs.TTP = ttp
	h, _ := sec.Prepare(cfg, link.Initiator)
	*ttp = sectest.Answer
	peer := new(script)
	_, _ = h.Run(t.Context(), peer, link.ID{}, link.ID{})
	if pdu.Policy(peer.last()[2]) != pdu.Any {
		t.Error("a TTP that came up while waiting for the peer was skipped")
	}
	for _, ttp := range []sec.TTP{nil, sectest.TTP(nil)} {
		p = newPair("pid3-sse-ttp")
		p.a.cfg.Certs.TTP = ttp
		p.run(t)
		if !errors.Is(p.a.err, sec.ErrNoTTP) || p.b.err == nil {
			t.Errorf("require went on: %v, %v", p.a.err, p.b.err)
		}
	}
}

func TestTTPRequireSurvivesADowngradedRequest(t *testing.T) {
	p := newPair("pid3-sse-ttp")
	p.a.end.Edit = func(b []byte) [][]byte {
		if b[0] == 0 {
			b[2] = byte(pdu.Never)
		}
		return [][]byte{b}
	}
	wantCheck(t, p.run(t).a.err, sec.CheckPolicy, "conflict")
}

func TestTTPBadAnswersAreRefused(t *testing.T) {
	a, b := sectest.Credential("a").Cert.Raw, sectest.Credential("b").Cert.Raw
	old, _ := pdu.ParseTAEP(sectest.Named("pid3-sch-ttp").Derived.TAEPRes)
	resign := func(field pdu.Field, valid bool, der []byte) func(*pdu.Fields) {
		return func(f *pdu.Fields) { f[field] = pdu.NewRes(field, valid, der); sectest.Signed(f) }
	}
	for _, tc := range []struct {
		detail string
		check  sec.Check
		edit   func(*pdu.Fields)
	}{
		{"forged", sec.CheckTTPAnswer, func(f *pdu.Fields) { f[pdu.SigTTP][5] ^= 1 }},
		{"replayed", sec.CheckTTPAnswer, func(f *pdu.Fields) { *f = *old.Fields }},
		{"ResB is not about", sec.CheckTTPAnswer, resign(pdu.ResB, true, a)},
		{"rejected the peer's", sec.CheckTTPVerdict, resign(pdu.ResB, false, b)},
		{"rejected this end's", sec.CheckTTPVerdict, resign(pdu.ResA, false, a)},
	} {
		p := newPair("pid3-sse-ttp")
		p.a.cfg.Certs.TTP = sectest.TTP(func(req *pdu.Fields) (*pdu.Fields, error) {
			f, err := sectest.Answer(req)
			tc.edit(f)
			return f, err
		})
		wantCheck(t, p.run(t).a.err, tc.check, tc.detail)
	}
}

// A Sender that ignores a negative verdict on itself must still be stopped by the Recipient.
func TestTTPVerdictIsCheckedByTheRecipient(t *testing.T) {
	c := sectest.Named("pid3-sse-ttp")
	layout := pdu.LayoutOf(pdu.PID3, pdu.VfyReq, true)
	f, _ := layout.Parse(c.PDUs.VfyReq[1:])
	f[pdu.ResA] = pdu.NewRes(pdu.ResA, false, sectest.Credential("a").Cert.Raw)
	vfyReq := pdu.PDU{Msg: pdu.VfyReq, Payload: layout.Marshal(sectest.Signed(f))}.Marshal()
	_, err := run(t.Context(), c, link.Target, c.Config(link.Target), &script{in: [][]byte{c.PDUs.ActReq, vfyReq}})
	wantCheck(t, err, sec.CheckTTPVerdict, "rejected the peer's")
}

func TestTTPThatIsSlowIsAwaited(t *testing.T) {
	for delay, survives := range map[time.Duration]bool{sec.TTPWait: true, 2 * sec.TTPWait: false} {
		synctest.Test(t, func(t *testing.T) {
			p := newPair("pid3-sse-ttp")
			p.b.end.Timeout = time.Second
			p.a.cfg.Certs.TTP = sectest.TTP(func(req *pdu.Fields) (*pdu.Fields, error) {
				time.Sleep(delay)
				return sectest.Answer(req)
			})
			p.run(t)
			if (p.b.err == nil) != survives {
				t.Errorf("TTP took %v: %v", delay, p.b.err)
			}
		})
	}
}

func TestValidationUsesTheInjectedClockAndAppliesWithATTP(t *testing.T) {
	then, refusal := time.Unix(1e9, 0), errors.New("not this one")
	p := newPair("pid3-sse")
	p.a.cfg.Now = func() time.Time { return then }
	p.a.cfg.Certs.Validate = func(_ context.Context, _ *x509.Certificate, now time.Time) error {
		return fmt.Errorf("at %d", now.Unix())
	}
	wantCheck(t, p.run(t).a.err, sec.CheckCertificate, "at 1000000000")
	for _, name := range []string{"pid3-sse", "pid3-sse-ttp"} {
		p := newPair(name)
		refuse := func(context.Context, *x509.Certificate, time.Time) error { return refusal }
		if name == "pid3-sse" {
			p.b.cfg.Certs.Validate = refuse
		} else {
			p.b.cfg.Certs.CheckBeforeTTP = refuse
		}
		wantCheck(t, p.run(t).b.err, sec.CheckCertificate, refusal.Error())
	}
}

func TestPID4RefusesAWrongPSK(t *testing.T) {
	p := newPair("pid4-sse")
	p.b.cfg.PSK = make([]byte, sec.MinPSK)
	wantCheck(t, p.run(t).a.err, sec.CheckPSK, "wrong PSK")
	if e, ok := errors.AsType[*sec.PeerError](p.b.err); !ok || e.PID != pdu.PID4 || e.After != pdu.ActRes {
		t.Errorf("B says %v", p.b.err)
	}
}

// A peer that knows the key may still encrypt the wrong nonces or IDs (10.3 and 10.4).
func TestPID4ChecksWhatItDecrypts(t *testing.T) {
	c := sectest.Named("pid4-sse")
	aead := sec.GCM(sec.Key(c.Derived.KEIA))
	v := sec.PRF(aesmac.CMAC).Sum(sec.Key(c.Derived.MKA), c.Derived.KEIA, c.Given.NA, c.Given.NB, []byte{3})
	for role, iv := range map[link.Role][]byte{link.Initiator: v[:12], link.Target: v[4:]} {
		for _, at := range []int{0, 16, 35, 48} { // in each nonce and each ID
			in := handshakePDUs(c, role.Peer())
			i := slices.Index(roles, role)
			in[i] = bytes.Clone(in[i])
			sealed, aad := in[i][33:135], []byte{in[i][0], 4}
			plain, err := aead.Open(nil, iv, sealed, aad)
			if err != nil {
				t.Fatal(err)
			}
			plain[at] ^= 1
			aead.Seal(sealed[:0], iv, plain, aad)
			_, err = run(t.Context(), c, role, c.Config(role), &script{in: in})
			wantCheck(t, err, sec.CheckNonce, "nonces or IDs")
		}
	}
}
