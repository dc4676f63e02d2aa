package transfer

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"

	"nfcsec/internal/hello"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/sectest"
)

var bothRoles = []link.Role{link.Initiator, link.Target}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestHelloBetweenMismatchedEnds(t *testing.T) {
	for _, role := range bothRoles {
		b := newBothEnds(t, tree{"f": "x"})
		b.senderRole = role
		for _, ends := range [][2]runner{{b.sender("f").Run, b.sender("f").Run}, {b.receiver().Run, b.receiver().Run}} {
			if near, far := b.touch(ends[0], ends[1]); !errors.Is(near, ErrSameSide) || !errors.Is(far, ErrSameSide) {
				t.Errorf("%v; %v", near, far)
			}
		}
		raw := func(ctx context.Context, p Peer) error {
			_ = p.Send(ctx, []byte("hi"))
			_, err := p.Receive(ctx)
			return err
		}
		if _, err := b.touch(raw, b.receiver().Run); !errors.Is(err, ErrNotFramed) {
			t.Errorf("a raw %s: %v", role, err)
		}
	}
}

func TestHelloOfATwoWayStream(t *testing.T) {
	twoWay := func(ctx context.Context, p Peer) error {
		if p.Role == link.Target {
			if _, err := p.Receive(ctx); err != nil {
				return err
			}
		}
		if err := p.Send(ctx, []byte("nfcsec\x01t")); err != nil {
			return err
		}
		_, err := p.Receive(ctx)
		return err
	}
	for _, role := range bothRoles {
		b := newBothEnds(t, tree{"f": "x"})
		b.senderRole = role
		for command, run := range map[string]runner{"send": b.sender("f").Run, "recv": b.receiver().Run} {
			told, err := b.touch(twoWay, run)
			if !errors.Is(err, hello.ErrOtherIntent) || !errorContains(err, "runs "+command, "connect") || !errorContains(told, "runs nfcsec "+command) {
				t.Errorf("%s: %v; the peer was told: %v", command, err, told)
			}
		}
	}
}

// These bytes open a session in version 3, and must keep working.
func TestHelloOnTheWire(t *testing.T) {
	const fingerprint = "0123456789abcdef"
	b := newBothEnds(t, tree{"f": "hi"})
	for name, tc := range map[string]struct {
		run         runner
		role        link.Role
		hears, says string
	}{
		"a Target that receives":       {b.receiver().Run, link.Target, "nfcsec\x03s", "nfcsec\x03r" + fingerprint + "\x00"},
		"a Target that sends":          {b.sender("f").Run, link.Target, "nfcsec\x03r", "nfcsec\x03s" + fingerprint},
		"a Target and a later version": {b.sender("f").Run, link.Target, "nfcsec\x09r", "nfcsec\x03s" + fingerprint},
		"a Target and version 2":       {b.sender("f").Run, link.Target, "nfcsec\x02r", "nfcsec\x02s"},
		"an Initiator":                 {b.receiver().Run, link.Initiator, "nfcsec\x03s" + fingerprint, "nfcsec\x03r" + fingerprint + "\x00"},
		"an Initiator and version 2":   {b.receiver().Run, link.Initiator, "nfcsec\x02s", "nfcsec\x03r\x00"},
	} {
		peer := &scriptedPeer{turns: [][]byte{[]byte(tc.hears)}}
		err := tc.run(t.Context(), Peer{Channel: peer, Role: tc.role, Fingerprint: [16]byte([]byte(fingerprint))})
		if !errors.Is(err, sec.ErrTerminated) || string(peer.sent) != tc.says {
			t.Errorf("%s sent %q: %v", name, peer.sent, err)
		}
	}
}

func TestHelloThatLacksItsFingerprint(t *testing.T) {
	b := newBothEnds(t, tree{"f": "hi"})
	for _, role := range bothRoles {
		turns := [][]byte{[]byte("nfcsec\x03r"), {0}}
		peer := Peer{Channel: &scriptedPeer{turns: turns}, Role: role, Fingerprint: [16]byte{0, 1}}
		if err := b.sender("f").Run(t.Context(), peer); !errors.Is(err, hello.ErrFingerprint) {
			t.Errorf("as the %s: %v", role, err)
		}
	}
}

func TestHelloComparesFingerprintsAtNoFurtherExchange(t *testing.T) {
	for _, role := range bothRoles {
		count := func(version byte) (encs int) {
			b := newBothEnds(t, tree{"f": "hi"})
			b.senderRole = role
			b.versions = [2]byte{version, version}
			b.relay = func(_ link.Role, p []byte) []byte {
				if p[0] == encHeader {
					encs++
				}
				return p
			}
			b.mustSend(b.sender("f"))
			return encs
		}
		if before, now := count(2), count(3); now != before {
			t.Errorf("from the %s it takes %d ENCs, and %d in version 2", role, now, before)
		}
	}
}

// Alice asks for the kiosk, and the door asks for Alice. The kiosk passes their PDUs on, with its own
// certificate and signature in ACT_RES. The handshake succeeds, as no signature covers a certificate.
func TestHelloExposesAPairedDeviceInTheMiddle(t *testing.T) {
	alice, door, kiosk := must(pki.NewDevice()), must(pki.NewDevice()), must(pki.NewDevice())
	alice.Peers = []pki.Peer{must(pki.NewPeer("kiosk", &kiosk.Key.PublicKey))}
	door.Peers = []pki.Peer{must(pki.NewPeer("alice", &alice.Key.PublicKey))}
	kiosk.Peers = door.Peers
	config := func(self pki.Device) sec.Config {
		verifier := pki.Verifier{Name: self.Peers[0].Name, Device: func() (pki.Device, error) { return self, nil }}
		return sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID3}, Certs: must(verifier.PairedCerts(self))}
	}
	initiatorID, targetID := sectest.Named("pid2-sch").IDs(link.Initiator)
	idA, idB := sec.EntityIDs(pdu.PID3, initiatorID, targetID)

	inEverySetup(t, tree{"f": "meant for the kiosk"}, func(t *testing.T, b *bothEnds) {
		b.security = func(role link.Role) sec.Config {
			if role == link.Initiator {
				return config(alice)
			}
			return config(door)
		}
		b.relay = func(_ link.Role, raw []byte) []byte {
			p := must(pdu.Parse(raw))
			if p.Msg != pdu.ActRes {
				return raw
			}
			layout := pdu.LayoutOf(pdu.PID3, pdu.ActRes, false)
			f := must(layout.Parse(p.Payload))
			f[pdu.CertB] = pdu.NewCert(pdu.CertB, config(kiosk).Certs.Cert.Raw)
			f[pdu.SigB] = must(sec.Sign(kiosk.Key, idB, idA, f[pdu.TTP], f[pdu.NB], f[pdu.NA], f[pdu.QB]))
			p.Payload = layout.Marshal(f)
			return p.Marshal()
		}
		sendErr, err := b.touch(b.sender("f").Run, b.receiver().Run)
		if !errors.Is(sendErr, hello.ErrFingerprint) || !errors.Is(err, hello.ErrFingerprint) {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
		b.wantFolder(tree{})

		// The security page says that this remains open with an older peer.
		b.versions[1] = 2
		b.mustSend(b.sender("f"))
	})
}

// The relay changes one bit of each byte in turn: of the handshake, and of the ENCs that hold the
// version and the fingerprints.
func TestHelloLetsNoChangedHandshakeStoreAFile(t *testing.T) {
	const handshakeAndHellos = 7 // PDUs
	for _, vector := range []string{"pid3-sch", "pid3-sch-ttp"} {
		synctest.Test(t, func(t *testing.T) {
			b := newBothEnds(t, tree{"f": "x"})
			b.security = sectest.Named(vector).Config
			for position := 0; ; position++ {
				b.senderRole = bothRoles[position%2]
				var seen [][]byte
				b.relay = func(_ link.Role, p []byte) []byte {
					at := position - len(slices.Concat(seen...))
					seen = append(seen, p)
					if at >= 0 && at < len(p) && len(seen) <= handshakeAndHellos {
						p = bytes.Clone(p)
						p[at] ^= 1 << (position / 2 % 8)
					}
					return p
				}
				s, r := b.sender("f"), b.receiver()
				sendErr, err := b.touch(s.Run, r.Run)
				s.Close()
				r.Close()
				unchanged := len(seen) > handshakeAndHellos && position >= len(slices.Concat(seen[:handshakeAndHellos]...))
				if unchanged {
					mustSucceed(t, sendErr, err)
					return
				}
				if sendErr == nil || err == nil || len(readTree(b.out)) > 0 {
					t.Fatalf("%s with byte %d changed: sender: %v; receiver: %v", vector, position, sendErr, err)
				}
			}
		})
	}
}
