package pairing

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/link"
	"nfcsec/internal/link/linktest"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/text"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var fingerprint = []byte("\x00\x01\x02\x03\x04\x05\x06\x07\x08\x09\x0a\x0b\x0c\x0d\x0e\x0f")

// The answers are from Python's hashlib, by the formulas of the protocol page.
func TestKnownAnswers(t *testing.T) {
	if got := hex.EncodeToString(commitment(fingerprint, []byte("offer"))); got != "e3874e7ed4644ebdc77173b5198b479a195ccec7c45c3995b2b7fa26adb16992" {
		t.Error(got)
	}
	if got := code(fingerprint, [][]byte{[]byte("one"), []byte("two"), {0}}); got != "036901" {
		t.Error(got)
	}
}

// touch returns the two ends of a new channel of PID 02.
func touch(t *testing.T) (initiator, target *sec.Session) {
	a, b := linktest.Pipe()
	t.Cleanup(a.Close)
	cfg, done := sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}}, make(chan *sec.Session)
	go func() { done <- must(must(sec.Prepare(cfg, link.Target)).Run(t.Context(), b, link.ID{2}, link.ID{1})) }()
	return must(must(sec.Prepare(cfg, link.Initiator)).Run(t.Context(), a, link.ID{1}, link.ID{2})), <-done
}

type outcome struct {
	Result
	err error
}

func start(t *testing.T, s *sec.Session, self pki.Device, name string) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		r, err := Run(t.Context(), s, self, name)
		done <- outcome{r, err}
	}()
	return done
}

func pair(t *testing.T, a pki.Device, aName string, b pki.Device, bName string) (atA, atB outcome) {
	initiator, target := touch(t)
	first, second := start(t, initiator, a, aName), start(t, target, b, bName)
	return <-first, <-second
}

func TestRunGivesBothEndsOneCodeAndEachOthersKey(t *testing.T) {
	alice, bob := must(pki.NewDevice()), must(pki.NewDevice())
	a, b := pair(t, alice, "alice", bob, "Bøb 2")
	if a.err != nil || b.err != nil || a.Code != b.Code || len(a.Code) != 6 || a.Peer.Name != "Bøb 2" || b.Peer.Name != "alice" ||
		!bytes.Equal(a.Peer.Key, bob.Self().Key) || !bytes.Equal(b.Peer.Key, alice.Self().Key) {
		t.Errorf("%+v\n%+v", a, b)
	}
}

// The relay gives each end the other's name, so the codes are all that shows it.
func TestRelayMakesTheCodesDiffer(t *testing.T) {
	alice, bob, relay := must(pki.NewDevice()), must(pki.NewDevice()), must(pki.NewDevice())
	for range 2 { // one run in a million has equal codes by chance
		a, _ := pair(t, alice, "alice", relay, "bob")
		_, b := pair(t, relay, "alice", bob, "bob")
		if a.err != nil || b.err != nil || a.Peer.Name != "bob" || b.Peer.Name != "alice" {
			t.Fatalf("%+v\n%+v", a, b)
		}
		if a.Code != b.Code {
			return
		}
	}
	t.Error("the codes are the same")
}

func TestRelayCannotPassOnTheRealOffers(t *testing.T) {
	alice, asBob := touch(t)
	asAlice, bob := touch(t)
	a := start(t, alice, must(pki.NewDevice()), "alice")
	start(t, bob, must(pki.NewDevice()), "bob")
	_ = asAlice.Send(t.Context(), must(asBob.Receive(t.Context())))
	_ = asBob.Send(t.Context(), must(asAlice.Receive(t.Context())))
	if _, err := asBob.Receive(t.Context()); !sec.Refused(err) {
		t.Fatalf("alice went on: %v", err)
	}
	if got := <-a; !errors.Is(got.err, ErrProtocol) {
		t.Errorf("%+v", got)
	}
}

// script is a peer that sends fixed messages, whatever it receives.
type script struct{ lines, sent [][]byte }

func (s *script) Send(_ context.Context, data []byte) error {
	s.sent = append(s.sent, data)
	return nil
}

func (s *script) Receive(context.Context) ([]byte, error) {
	if len(s.lines) == 0 {
		return nil, link.ErrLost
	}
	line := s.lines[0]
	s.lines = s.lines[1:]
	return line, nil
}

func against(role link.Role, self pki.Device, lines ...[]byte) (Result, [][]byte, error) {
	s := &script{lines: lines}
	r, err := (&exchange{channel: s, role: role, fingerprint: fingerprint, self: self}).run(context.Background(), "self")
	return r, s.sent, err
}

func offerBy(d pki.Device, role link.Role, name string) []byte {
	return must((&exchange{role: role, fingerprint: fingerprint, self: d}).newOffer(name))
}

func committed(offer []byte) []byte { return hello(commitment(fingerprint, offer)) }

func TestCodeCoversBothOffersAndTheFingerprint(t *testing.T) {
	self, peer := must(pki.NewDevice()), must(pki.NewDevice())
	theirs := hello(offerBy(peer, link.Target, "peer"))
	r, sent, err := against(link.Initiator, self, theirs, []byte(accepted))
	if err != nil || !bytes.Equal(sent[0], committed(sent[1])) || r.Code != code(fingerprint, [][]byte{sent[0], theirs, sent[1]}) {
		t.Fatalf("%+v, %v, after %x", r, err, sent)
	}
	if _, again, _ := against(link.Initiator, self, theirs); bytes.Equal(again[1][:nonceSize], sent[1][:nonceSize]) {
		t.Error("a nonce was used twice")
	}
}

func TestExchangeRefusesAPeerThatBreaksTheRules(t *testing.T) {
	self, peer, third := must(pki.NewDevice()), must(pki.NewDevice()), must(pki.NewDevice())
	self.Peers = []pki.Peer{{Name: "third", Key: third.Self().Key}}
	first, second := offerBy(peer, link.Initiator, "peer"), offerBy(peer, link.Initiator, "peer")
	borrowed := slices.Concat(first[:nonceSize], must(third.Key.PublicKey.Bytes()), first[nonceSize+keySize:])
	valid := func(offer []byte) [][]byte { return [][]byte{committed(offer), offer} }
	for what, tc := range map[string]struct {
		lines [][]byte
		want  error
		sent  int
	}{
		"valid":                      {valid(first), nil, 2},
		"a later version":            {[][]byte{slices.Concat([]byte("pair\x07"), commitment(fingerprint, first), []byte("more")), first}, nil, 2},
		"a transfer":                 {[][]byte{[]byte("nfcsec\x01s")}, ErrOtherCommand, 0},
		"a short commitment":         {[][]byte{committed(first)[:20], first}, ErrProtocol, 0},
		"another offer than it said": {[][]byte{committed(first), second}, ErrProtocol, 1},
		"gone once it has the nonce": {[][]byte{committed(first)}, link.ErrLost, 1},
		"another device's key":       {valid(borrowed), ErrProtocol, 1},
		"signed for the other role":  {valid(offerBy(peer, link.Target, "peer")), ErrProtocol, 1},
		"cut off":                    {valid(first[:100]), ErrProtocol, 1},
		"this end's key":             {valid(offerBy(self, link.Initiator, "peer")), pki.ErrOwnKey, 1},
	} {
		if _, sent, err := against(link.Target, self, tc.lines...); !errors.Is(err, tc.want) || len(sent) != tc.sent {
			t.Errorf("%s: %v, after %d messages", what, err, len(sent))
		}
	}
	for _, name := range []string{"", "a\x1b[2Jb", "a\nb", "a\u202eb", "../x", "-rf", "$(id)", "a\xff", "bob\u3164", strings.Repeat("n", 60_000)} {
		_, sent, err := against(link.Initiator, self, hello(offerBy(peer, link.Target, name)), []byte(accepted))
		if !errors.Is(err, ErrProtocol) || len(sent) != 1 || len(err.Error()) > 400 || text.Escape(err.Error()) != err.Error() {
			t.Errorf("%.20q: %v", name, err)
		}
	}
}

func TestConflictAtEitherEndFailsBoth(t *testing.T) {
	knowing, old, other := must(pki.NewDevice()), must(pki.NewDevice()), must(pki.NewDevice())
	knowing.Peers = []pki.Peer{{Name: "door", Key: old.Self().Key}}
	for name, device := range map[string]pki.Device{"DOOR": other, "gate": old} {
		a, b := pair(t, knowing, "x", device, name)
		d, c := pair(t, device, name, knowing, "x")
		for _, ends := range [][2]outcome{{a, b}, {c, d}} {
			if _, ok := errors.AsType[*pki.ConflictError](ends[0].err); !ok || !sec.Refused(ends[1].err) {
				t.Errorf("%s: %v, and at the peer %v", name, ends[0].err, ends[1].err)
			}
		}
	}
}

// With fix set, the offer is committed to and its name is signed, so that the fuzzer gets past both checks.
func FuzzMessages(f *testing.F) {
	self, peer := must(pki.NewDevice()), must(pki.NewDevice())
	offer := offerBy(peer, link.Initiator, "peer")
	f.Add(true, false, committed(offer), offer)
	f.Add(true, true, []byte{}, []byte("peer"))
	f.Add(false, false, hello(offerBy(peer, link.Target, "peer")), []byte(accepted))
	f.Fuzz(func(t *testing.T, asTarget, fix bool, first, second []byte) {
		role := link.Initiator
		if asTarget {
			role = link.Target
		}
		if fix && asTarget {
			second = offerBy(peer, link.Initiator, string(second))
			first = committed(second)
		} else if fix {
			first = hello(offerBy(peer, link.Target, string(first)))
		}
		r, _, err := against(role, self, first, second)
		if err != nil {
			return
		}
		unsafeName := len(r.Peer.Name) > 64 || text.Escape(r.Peer.Name) != r.Peer.Name
		unsignedName := !fix && r.Peer.Name != "peer"
		if len(r.Code) != 6 || unsafeName || unsignedName {
			t.Errorf("accepted %+v", r)
		}
	})
}
