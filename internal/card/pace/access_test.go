package pace_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

var (
	mrz = pace.FromMRZ(must(sm.ParseMRZ(passport.MRZ)))
	can = must(pace.ParseDigits(pace.CAN, passport.CAN))
	pin = must(pace.ParseDigits(pace.PIN, passport.PIN))

	// The cheapest groups.
	curve = pace.Suite{Group: group.ByID(9), Cipher: sm.AES128}
	dh    = pace.Suite{Group: group.ByID(0), Cipher: sm.AES128}
)

// wire is an apdu.Transmitter to the model, which keeps what it sends. Both ends draw from one seed.
type wire struct {
	*passport.Passport
	sent []apdu.Command
	edit func(c apdu.Command, response []byte) []byte
}

func newWire() *wire {
	w := &wire{Passport: passport.New()}
	w.Rand = rand.NewChaCha8([32]byte{})
	w.Offer(curve)
	return w
}

func (w *wire) Transmit(_ context.Context, c apdu.Command) (apdu.Response, error) {
	w.sent = append(w.sent, c)
	response := w.Passport.Transmit(c.Marshal())
	if w.edit != nil {
		response = w.edit(c, response)
	}
	return apdu.ParseResponse(response)
}

func (w *wire) chipKey(k passport.ChipKey) {
	if k.Private == nil {
		k.Private = must(k.Group.GenerateKey(w.Rand))
	}
	w.ChipKey, w.Files[passport.DG14] = k, k.DG14()
}

// count is how many commands began like this.
func (w *wire) count(prefix string) (n int) {
	for _, c := range w.sent {
		if bytes.HasPrefix(c.Marshal(), []byte(prefix)) {
			n++
		}
	}
	return n
}

const beginPACE, sendToken, sendBAC = "\x00\x22\xc1", "\x00\x86", "\x00\x82"

func (w *wire) open(t *testing.T, a pace.Access) (*pace.Session, error) {
	a.Rand = w.Rand
	return a.Open(t.Context(), w)
}

// reads opens the card and reads DG1.
func (w *wire) reads(t *testing.T, name string, a pace.Access) *pace.Session {
	t.Helper()
	s, err := w.open(t, a)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	if f, err := (&sm.FileReader{Card: s.Card}).Read(t.Context(), [2]byte{1, 1}); err != nil || !bytes.Equal(f.Data, w.Files[passport.DG1]) {
		t.Errorf("%s: read %x, %v", name, f.Data, err)
	}
	return s
}

func (w *wire) fails(t *testing.T, a pace.Access, kind error, words string) {
	t.Helper()
	if s, err := w.open(t, a); s != nil || !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %v and %q", err, kind, words)
	}
}

// The generic mapping meets every cipher on every group in the test with OpenPACE.
func TestTheIntegratedMappingOnEveryGroup(t *testing.T) {
	for i, g := range group.All() {
		w, s := newWire(), pace.Suite{Integrated: true, Group: g, Cipher: ciphers[i%4]}
		if g.ID == 18 {
			s.Cipher = sm.AES256 // as the document that offers nothing else
		}
		if w.Offer(s); g.Name == "P-224" {
			w.fails(t, pace.Access{Password: can}, pace.ErrUnsupported, "does not go with P-224")
		} else {
			w.reads(t, s.String(), pace.Access{Password: []pace.Password{mrz, can, pin}[i%3]})
		}
	}
}

func TestTheMethodIsChosenAndNamed(t *testing.T) {
	for _, tc := range []struct {
		offered     bool
		asked, want pace.Method
	}{{true, pace.Auto, pace.PACE}, {false, pace.Auto, pace.BAC}, {true, pace.BAC, pace.BAC}, {true, pace.PACE, pace.PACE}} {
		w := newWire()
		if !tc.offered {
			w.Offer()
		}
		if s := w.reads(t, fmt.Sprint(tc), pace.Access{Password: mrz, Method: tc.asked}); s.Method != tc.want || w.count(beginPACE)+w.count(sendBAC) != 1 {
			t.Errorf("%v: used %s", tc, s.Method)
		}
	}
	w := newWire()
	w.CardAccess = object(0x42, []byte("UTCVCA00001")) // EF.CVCA, which has the same identifier
	w.reads(t, "another file", pace.Access{Password: mrz})
	w = newWire()
	w.Offer()
	w.fails(t, pace.Access{Password: mrz, Method: pace.PACE}, pace.ErrNotOffered, "")
	w.fails(t, pace.Access{Password: can, Method: pace.Auto}, pace.ErrNotOffered, "")
	w.CardAccess = set(paceInfo(2, 2, 2, 31))
	if w.fails(t, pace.Access{Password: mrz, Method: pace.Auto}, pace.ErrUnsupported, "unknown group 31"); w.Attempts() != 0 {
		t.Error("a password was tried")
	}
}

func TestQuirks(t *testing.T) {
	const byName, byNothing = "\x00\xa4\x00\x0c\x02\x3f\x00", "\x00\xa4\x00\x0c"
	for name, tc := range map[string]struct {
		quirks passport.Quirks
		offers []pace.Suite
	}{
		"BAC is refused":                    {quirks: passport.Quirks{RefusesBAC: 0x6a88}},
		"the master file only by 3F00":      {quirks: passport.Quirks{Master: []byte(byName), NotMaster: 0x6a86, StrictSelect: true}},
		"the master file only without data": {quirks: passport.Quirks{Master: []byte(byNothing), NotMaster: 0x6a82, StrictSelect: true}},
		"9000 and nothing done":             {quirks: passport.Quirks{Master: []byte(byName), NotMaster: apdu.OK}},
		"answers behind 61xx":               {quirks: passport.Quirks{MaxResponse: 40}},
		"a nonce of one 3DES block":         {passport.Quirks{NonceSize: 8}, []pace.Suite{{Group: curve.Group, Cipher: sm.TripleDES}}},
		"Italy's ID card":                   {passport.Quirks{NonceSize: 16}, []pace.Suite{{Group: group.ByID(2), Cipher: sm.TripleDES}}},
		"one OID on two curves":             {offers: []pace.Suite{{Group: group.ByID(8), Cipher: sm.AES128}, curve}},
	} {
		w := newWire()
		if w.Quirks = tc.quirks; tc.offers != nil {
			w.Offer(tc.offers...)
		}
		if s := w.reads(t, name, pace.Access{Password: mrz}); s.Method != pace.PACE {
			t.Errorf("%s: used %s", name, s.Method)
		}
	}
}

// seedWhere runs PACE with one seed after another, from a first that is known to do.
func seedWhere(t *testing.T, first int, suite pace.Suite, happened func(*wire) bool) {
	for seed := first; seed < first+2000; seed++ {
		w := newWire()
		w.Offer(suite)
		w.Rand, w.Quirks.StripsZeros = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}), true
		if happened(w) {
			t.Logf("seed %d", seed)
			return
		}
	}
	t.Error("it never happened")
}

const zeroSecret = 304

func TestADHSecretThatBeginsWithZero(t *testing.T) {
	seedWhere(t, zeroSecret, dh, func(w *wire) bool {
		w.reads(t, "CAN", pace.Access{Password: can})
		return w.count(beginPACE) > 1 && w.count(sendToken) == 1
	})
	seedWhere(t, zeroSecret, dh, func(w *wire) bool {
		_, err := w.open(t, pace.Access{Password: pin})
		if w.count(beginPACE) != 1 || w.PINTries != 3 {
			t.Fatalf("the PIN has %d tries left after %d runs: %v", w.PINTries, w.count(beginPACE), err)
		}
		return errors.Is(err, pace.ErrAmbiguous) && w.count(sendToken) == 0
	})
}

func TestPACEDoesNotStartAgainForEver(t *testing.T) {
	seedWhere(t, zeroSecret, dh, func(w *wire) bool {
		random := w.Rand.(*rand.ChaCha8)
		first := *random
		w.edit = func(c apdu.Command, response []byte) []byte {
			if c.INS == 0x22 && len(w.sent) < 40 {
				*random = first
			}
			return response
		}
		_, err := w.open(t, pace.Access{Password: can})
		if w.count(beginPACE) > 5 {
			t.Fatalf("%d runs", w.count(beginPACE))
		}
		return errors.Is(err, pace.ErrAmbiguous)
	})
}

func TestPublicKeysThatBeginWithZero(t *testing.T) {
	for suite, first := range map[pace.Suite]int{curve: 181, dh: 55} {
		seedWhere(t, first, suite, func(w *wire) bool {
			w.reads(t, suite.String(), pace.Access{Password: can})
			objects, _ := ber.Inside(w.sent[6].Data, 0x7c)
			key, _ := ber.Find(objects, 0x83)
			return suite == curve && len(key) == 49 && key[1] == 0 || suite == dh && len(key) == 127
		})
	}
}

func TestAWrongPasswordIsTriedOnce(t *testing.T) {
	for kind, want := range map[pace.Kind]error{pace.MRZ: sm.ErrWrongMRZ, pace.CAN: pace.ErrWrongCAN, pace.PIN: pace.ErrWrongPIN} {
		w := newWire()
		w.Passwords[kind] = []byte("000000")
		w.fails(t, pace.Access{Password: []pace.Password{mrz, can, pin}[kind-1], Method: pace.Auto}, want, "status 63")
		if w.Attempts() != 1 || w.count(beginPACE) != 1 || w.sent[len(w.sent)-1].INS != 0x86 {
			t.Errorf("%v: %d attempts", kind, w.Attempts())
		}
	}
	w := newWire()
	delete(w.Passwords, pace.PIN)
	w.fails(t, pace.Access{Password: pin}, pace.ErrRefused, "with the PIN: status 6A88")
}

func TestThePINsLastTryIsKept(t *testing.T) {
	for status, want := range map[string]error{"\x63\xc1": pace.ErrPINSuspended, "\x63\xc0": pace.ErrPINBlocked, "\x69\x83": pace.ErrPINBlocked, "\x62\x83": pace.ErrPINOff} {
		w := newWire()
		w.edit = func(c apdu.Command, response []byte) []byte {
			if c.INS == 0x22 {
				return []byte(status)
			}
			return response
		}
		if w.fails(t, pace.Access{Password: pin}, want, ""); w.sent[len(w.sent)-1].INS != 0x22 {
			t.Errorf("%x: PACE went on", status)
		}
	}
	w := newWire()
	w.PINTries = 2
	s := w.reads(t, "two tries", pace.Access{Password: pin})
	if err := s.Restart(t.Context()); !errors.Is(err, sm.ErrClosed) || w.Attempts() != 1 {
		t.Errorf("a restart: %v after %d attempts", err, w.Attempts())
	}
}

func TestBadAnswersEndIt(t *testing.T) {
	flip := func(_, value []byte) []byte { return append(value[:len(value)-1:len(value)-1], value[len(value)-1]^1) }
	echo := func(ours, _ []byte) []byte { return ours }
	fixed := func(n int) func(_, _ []byte) []byte { return func(_, _ []byte) []byte { return make([]byte, n) } }
	integrated := pace.Suite{Integrated: true, Group: curve.Group, Cipher: sm.AES256}
	for _, tc := range []struct {
		suite  pace.Suite
		tag    ber.Tag
		change func(ours, theirs []byte) []byte
		want   string
	}{
		{curve, 0x80, fixed(0), "nonce has 0 bytes"}, {curve, 0x80, fixed(24), "nonce has 24"}, {curve, 0x80, fixed(80), "nonce has 80"},
		{integrated, 0x80, fixed(16), "do not suit"}, {integrated, 0x80, fixed(48), "do not suit"},
		{curve, 0x82, flip, "mapping is not a valid"}, {dh, 0x82, flip, "mapping is not a valid"}, {curve, 0x82, echo, "our own mapping"},
		{curve, 0x84, flip, "key is not a valid"}, {dh, 0x84, flip, "key is not a valid"}, {curve, 0x84, echo, "our own public key"},
		{dh, 0x84, func(ours, _ []byte) []byte { return append([]byte{0}, ours...) }, "our own public key"},
		{curve, 0x86, flip, "token does not verify"}, {curve, 0x86, echo, "token does not verify"}, {curve, 0x86, fixed(0), "token does not verify"},
	} {
		w := newWire()
		w.Offer(tc.suite)
		w.edit = func(c apdu.Command, response []byte) []byte {
			objects, _ := ber.Inside(response, 0x7c)
			theirs, found := ber.Find(objects, tc.tag)
			if !found {
				return response
			}
			objects, _ = ber.Inside(c.Data, 0x7c)
			ours, _ := ber.Find(objects, tc.tag-1)
			return append(object(0x7c, object(tc.tag, tc.change(ours, theirs))), 0x90, 0)
		}
		if w.fails(t, pace.Access{Password: mrz}, pace.ErrFailed, tc.want); w.count(sendBAC)+w.count("\x0c") > 0 {
			t.Errorf("%s: it went on", tc.want)
		}
	}
}

func TestAReaderWithoutExtendedAPDUsIsBlamed(t *testing.T) {
	big := group.ByID(2)
	for _, answer := range []string{"", "\x67\x00", "\x63\x00"} {
		for _, a := range []pace.Access{{Password: mrz}, {Password: mrz, Method: pace.BAC, ChipAuth: true}} {
			w := newWire()
			w.Offer(pace.Suite{Group: big, Cipher: sm.TripleDES})
			w.chipKey(passport.ChipKey{Group: big, Cipher: sm.TripleDES})
			w.edit = func(c apdu.Command, response []byte) []byte {
				if c.IsExtended() {
					return []byte(answer)
				}
				return response
			}
			w.fails(t, a, pace.ErrExtended, "")
		}
	}
}

func TestALostChannelIsOpenedAgainInTheSameWay(t *testing.T) {
	w := newWire()
	w.chipKey(passport.ChipKey{Group: curve.Group, Cipher: sm.AES256})
	w.Quirks = passport.Quirks{MaxRead: 200, TooLong: 0x6700, Bare: true}
	w.Files[passport.DG1] = w.Files[passport.DG14] // long enough to be refused
	s := w.reads(t, "small reads", pace.Access{Password: mrz, ChipAuth: true})
	if w.count(beginPACE) != 3 || w.count("\x0c\x22\x41") != 2 {
		t.Errorf("%d runs of PACE, and %d of Chip Authentication", w.count(beginPACE), w.count("\x0c\x22\x41"))
	}
	w.Offer()
	if err := s.Restart(t.Context()); !errors.Is(err, pace.ErrNotOffered) || w.count(sendBAC) > 0 {
		t.Errorf("once PACE is hidden: %v", err)
	}
}

func TestACardThatIsNoPassport(t *testing.T) {
	v := vectors(t, "pace", 7)
	for _, v := range []vector{v[0], v[3]} {
		cardAccess, replay := set(paceInfo(2, 2, 2, 13)), v.replay(t)
		card := cardFunc(func(c apdu.Command) []byte {
			switch {
			case c.IsProtected():
				status := []byte("\x99\x02\x6a\x82")
				mac := sm.Keys{Cipher: sm.AES128, MAC: v.MAC}.Sum(append(make([]byte, 15), 2), status)
				return slices.Concat(status, object(0x8e, mac), status[2:])
			case c.INS == 0xa4:
				return []byte{0x90, 0}
			case c.INS == 0xb0:
				return slices.Concat(cardAccess[c.P2:][:c.Ne], []byte{0x90, 0})
			}
			return replay(c)
		})
		s, err := pace.Access{Password: v.password(), Rand: v.terminalDraws()}.Open(t.Context(), card)
		if v.Kind == "mrz" && !errors.Is(err, sm.ErrNoApplication) || v.Kind == "pin" && (err != nil || s.Passport) {
			t.Errorf("%s: %v", v.Kind, err)
		}
	}
}

func TestDigitsAsPeopleSaveThem(t *testing.T) {
	for _, content := range []string{"500540", " 500 540 \n\n", "# ID card\n500\u00a0540 # front\n"} {
		newWire().reads(t, content, pace.Access{Password: must(pace.ParseDigits(pace.CAN, content))})
	}
	for _, content := range []string{"", "739", "739251\n739251", `"739251"`, "PIN 739251", "73925I", strings.Repeat("739", 11)} {
		if _, err := pace.ParseDigits(pace.PIN, content); err == nil || strings.Contains(err.Error(), "739") {
			t.Errorf("%q: %v", content, err)
		}
	}
}
