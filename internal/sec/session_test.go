package sec_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/sectest"
)

var channels = []string{"pid1-sch", "pid2-sch", "pid3-sch", "pid4-sch"}

// confirmed returns one end of a case after its handshake.
func confirmed(t *testing.T, name string, role link.Role) (*sec.Session, *script) {
	t.Helper()
	c := sectest.Named(name)
	peer := &script{in: handshakePDUs(c, role.Peer())}
	s, err := run(t.Context(), c, role, c.Config(role), peer)
	if err != nil {
		t.Fatal(err)
	}
	peer.out = nil
	return s, peer
}

// sealed returns the first n ENCs from A.
func sealed(t *testing.T, name string, n int) [][]byte {
	s, peer := confirmed(t, name, link.Initiator)
	for i := range n {
		if err := s.Send(t.Context(), []byte{byte(i)}); err != nil {
			t.Fatal(err)
		}
	}
	return peer.out
}

func TestSequenceRules(t *testing.T) {
	for _, name := range channels {
		enc := sealed(t, name, 3)
		altered := bytes.Clone(enc[0])
		altered[len(altered)-1] ^= 1
		for detail, tc := range map[string]struct {
			in        [][]byte
			delivered string
			check     sec.Check
		}{
			"skipped":          {[][]byte{enc[0], enc[0], enc[2]}, "\x00", sec.CheckSequence},
			"SN 1 where 3":     {[][]byte{enc[0], enc[0], enc[1], enc[0]}, "\x00\x01", sec.CheckSequence},
			"SN 1 where 2":     {[][]byte{enc[0], altered}, "\x00", sec.CheckSequence},
			"more than 64":     {slices.Repeat(enc[:1], 1000), "\x00", sec.CheckSequence},
			"does not verify":  {[][]byte{altered, enc[0]}, "", sec.CheckTag},
			"PDU out of order": {[][]byte{sectest.Named(name).PDUs.ActReq}, "", sec.CheckOrder},
		} {
			s, peer := confirmed(t, name, link.Target)
			peer.in = tc.in
			var delivered []byte
			data, err := s.Receive(t.Context())
			for ; err == nil; data, err = s.Receive(t.Context()) {
				delivered = append(delivered, data...)
			}
			wantCheck(t, err, tc.check, detail)
			_, again := s.Receive(t.Context())
			if string(delivered) != tc.delivered || !errors.Is(again, err) || !errors.Is(s.Send(t.Context(), nil), err) {
				t.Errorf("%s, %s: delivered %x, then %v", name, detail, delivered, again)
			}
			if len(peer.out) != 1 || peer.out[0][0] != 0x1f {
				t.Errorf("%s, %s: sent %x, want one ERROR", name, detail, peer.out)
			}
		}
	}
}

func TestSessionRefusesItsOwnMessage(t *testing.T) {
	for _, name := range channels {
		s, peer := confirmed(t, name, link.Initiator)
		_ = s.Send(t.Context(), []byte("x"))
		peer.in = peer.out
		_, err := s.Receive(t.Context())
		wantCheck(t, err, sec.CheckSequence, "replayed")
	}
}

func TestSSECarriesNoData(t *testing.T) {
	s, peer := confirmed(t, "pid2-sse", link.Target)
	peer.in = [][]byte{append([]byte{0x04, 0, 0, 1}, make([]byte, pdu.TagSize)...)}
	_, err := s.Receive(t.Context())
	wantCheck(t, err, sec.CheckOrder, "SSE")
	if s.Secret() != nil {
		t.Error("the secret outlived the session")
	}
}

func TestStartVarMismatchNamesThePeersMode(t *testing.T) {
	for fixed, mode := range map[bool]string{true: "StartVar mode fixed", false: "StartVar mode sequence"} {
		p := newPair("pid2-sch")
		p.b.cfg.FixedStartVar, p.a.cfg.FixedStartVar = fixed, !fixed
		_ = p.run(t).b.session.Send(t.Context(), []byte("x"))
		data, err := p.a.session.Receive(t.Context())
		wantCheck(t, err, sec.CheckStartVar, mode)
		if data != nil {
			t.Errorf("delivered %q", data)
		}
	}
}

func TestSequenceEndsAtTheLastNumber(t *testing.T) {
	p := newPair("pid2-sch").run(t)
	a, b := p.a.session, p.b.session
	a.SkipTo(1<<24 - 2)
	b.SkipTo(1<<24 - 2)
	_ = a.Send(t.Context(), []byte("last"))
	if data, err := b.Receive(t.Context()); string(data) != "last" {
		t.Fatalf("got %q, %v", data, err)
	}
	if err := a.Send(t.Context(), nil); !errors.Is(err, sec.ErrExhausted) {
		t.Errorf("one more: %v", err)
	}
	if _, err := b.Receive(t.Context()); !errors.Is(err, sec.ErrTerminated) {
		t.Errorf("the peer saw %v, want TMN", err)
	}
}

func TestFitFillsFrames(t *testing.T) {
	for _, name := range channels {
		for _, size := range []int{1000, 1 << 20} {
			s, peer := confirmed(t, name, link.Initiator)
			if err := s.Send(t.Context(), make([]byte, s.Fit(size))); err != nil || len(peer.last())%peer.PartSize() != 0 {
				t.Errorf("%s: Fit(%d) = %d: %v", name, size, s.Fit(size), err)
			}
		}
	}
}
