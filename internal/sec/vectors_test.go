package sec_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/sectest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var roles = []link.Role{link.Initiator, link.Target}

// script is a link whose peer is a list of PDUs.
type script struct{ in, out [][]byte }

func (s *script) Send(_ context.Context, p []byte) error {
	s.out = append(s.out, p)
	return nil
}

func (s *script) Receive(context.Context) ([]byte, error) {
	if len(s.in) == 0 {
		return nil, link.ErrLost
	}
	p := s.in[0]
	s.in = s.in[1:]
	return p, nil
}

func (s *script) Await(context.Context, time.Duration) error { return nil }

func (s *script) Pending() bool { return len(s.in) > 0 }
func (s *script) PartSize() int { return 251 }
func (s *script) last() []byte  { return s.out[len(s.out)-1] }

// handshakePDUs returns the two PDUs that an end in this role sends.
func handshakePDUs(c sectest.Case, role link.Role) [][]byte {
	if role == link.Initiator {
		return [][]byte{c.PDUs.ActReq, c.PDUs.VfyReq}
	}
	return [][]byte{c.PDUs.ActRes, c.PDUs.VfyRes}
}

func run(ctx context.Context, c sectest.Case, role link.Role, cfg sec.Config, l link.Link) (*sec.Session, error) {
	h, err := sec.Prepare(cfg, role)
	if err != nil {
		return nil, err
	}
	local, peer := c.IDs(role)
	return h.Run(ctx, l, local, peer)
}

func TestKnownAnswers(t *testing.T) {
	if n := len(sectest.Cases()); n != 12 {
		t.Fatalf("%d cases, want 12", n)
	}
	for _, c := range sectest.Cases() {
		for _, role := range roles {
			t.Run(c.Name+"/"+string(role), func(t *testing.T) { replay(t, c, role) })
		}
	}
}

func replay(t *testing.T, c sectest.Case, role link.Role) {
	equal := func(what string, got, want []byte) {
		t.Helper()
		if !bytes.Equal(got, want) {
			t.Fatalf("%s:\n got %x\nwant %x", what, got, want)
		}
	}
	cfg, logged := c.Config(role), map[string][]byte{}
	cfg.KeyLog = func(_, _ []byte, name string, secret []byte) { logged[name] = bytes.Clone(secret) }
	if cfg.Certs != nil {
		cfg.Certs.TTP = sectest.TTP(func(req *pdu.Fields) (*pdu.Fields, error) {
			equal("TAEP_REQ", pdu.TAEP{Code: pdu.TAEPRequest, Identifier: 1, Fields: req}.Marshal(), c.Derived.TAEPReq)
			res, err := pdu.ParseTAEP(c.Derived.TAEPRes)
			return res.Fields, err
		})
	}
	peer := &script{in: handshakePDUs(c, role.Peer())}
	s, err := run(t.Context(), c, role, cfg, peer)
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range handshakePDUs(c, role) {
		equal("handshake PDU", peer.out[i], want)
	}
	equal("fingerprint", s.Fingerprint[:], c.Fingerprint)
	equal("Z", logged["Z"], c.Derived.Z)
	equal("MKA", logged["MKA"], c.Derived.MKA)
	equal("KEIA", logged["KEIA"], c.Derived.KEIA)
	if s.Service == pdu.SSE {
		equal("secret", s.Secret(), c.Derived.MK)
	}
	if s.Authenticated != (c.PID >= pdu.PID3) || s.ViaTTP != (c.Derived.TAEPReq != nil) {
		t.Errorf("authenticated %v, via TTP %v", s.Authenticated, s.ViaTTP)
	}
	for _, m := range c.Messages {
		if (m.From == "a") == (role == link.Initiator) {
			if err := s.Send(t.Context(), m.Data); err != nil {
				t.Fatal(err)
			}
			equal("ENC", peer.last(), m.PDU)
			continue
		}
		peer.in = append(peer.in, m.PDU)
		data, err := s.Receive(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		equal("data", data, m.Data)
	}
	if err := s.Close(t.Context()); err != nil {
		t.Fatal(err)
	}
	equal("TMN", peer.last(), c.PDUs.Tmn)
	equal("secret after TMN", s.Secret(), nil)
}

func TestECDSAVectorsOfAnnexB(t *testing.T) {
	point, _ := hex.DecodeString("04F77E59501B5CE6A85783702E79EF3EA38E415E5F3E5E09EFCFF9117E8457711C" +
		"16431599C76D48D49A933123997EA06D95E5F334158A06C894D6FAF2181E7367")
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		t.Fatal(err)
	}
	signer := &x509.Certificate{PublicKey: key}
	for message, rs := range map[string]string{
		"NFC-SEC": "7E20D307AF54DFBED17E37A064B72FF5E6A2B832F93EF37B2BB2D8B8124EC143" +
			"F53777F606FB448228702EBB0AC584B96684AD13D6412CCAD052747C637539CD",
		"NEAU": "DE6BE243414FD55053C4634179757FBBC2D01313B4FEA163E5C5C18AA0FAFAA2" +
			"F0E1B19EC105C9DA38A439A0E0A3CEAE1210184F21FD985CC401AEC17F37B127",
	} {
		sig, _ := hex.DecodeString(rs)
		if !sec.Verify(signer, sig, []byte(message)) || sec.Verify(signer, sig, []byte(message+".")) {
			t.Errorf("the signature of %q must verify for it alone", message)
		}
	}
}

// FuzzHandshake plays a peer to each end of each case. With the end's randomness fixed, only the
// recorded second PDU can complete the recorded session.
func FuzzHandshake(f *testing.F) {
	cases := sectest.Cases()
	for i, c := range cases {
		for r, role := range roles {
			in := handshakePDUs(c, role.Peer())
			f.Add(byte(2*i+r), in[0], in[1], []byte(c.PDUs.Tmn))
			for _, m := range c.Messages[:min(1, len(c.Messages))] {
				f.Add(byte(2*i+r), in[0], in[1], []byte(m.PDU))
			}
		}
	}
	f.Fuzz(func(t *testing.T, pick byte, first, second, third []byte) {
		c, role := cases[int(pick/2)%len(cases)], roles[pick%2]
		peer := &script{in: [][]byte{first, second, third}}
		s, err := run(t.Context(), c, role, c.Config(role), peer)
		if err != nil {
			_, refused := errors.AsType[*sec.PeerError](err)
			if _, failed := errors.AsType[*sec.CheckError](err); !failed && !refused && !errors.Is(err, sec.ErrTerminated) {
				t.Fatalf("unclassified failure: %v", err)
			}
			return
		}
		if want := handshakePDUs(c, role.Peer())[1]; !bytes.HasSuffix(second, want[len(want)-pdu.TagSize:]) {
			t.Fatal("a forged MacTag was accepted")
		}
		if _, err := s.Receive(t.Context()); err == nil && !bytes.Equal(third, c.Messages[0].PDU) {
			t.Fatal("a forged ENC was accepted")
		}
	})
}
