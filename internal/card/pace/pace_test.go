package pace_test

import (
	"errors"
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

// The generic mapping meets every cipher on every group in the test with OpenPACE.
func TestIntegratedMappingOnEveryGroup(t *testing.T) {
	for i, g := range group.All() {
		w, s := newWire(), pace.Suite{Integrated: true, Group: g, Cipher: ciphers[i%4]}
		if g.ID == 18 {
			s.Cipher = sm.AES256 // as the document that offers nothing else
		}
		w.Offer(s)
		if g.Name == "P-224" {
			w.fails(t, pace.Access{Password: can}, pace.ErrUnsupported, "does not go with P-224")
		} else {
			w.reads(t, s.String(), pace.Access{Password: []pace.Password{mrz, can, pin}[i%3]})
		}
	}
}

// seedWhere runs PACE with one seed after another until a rare event happens. The first seed is one
// that is known to cause it.
func seedWhere(t *testing.T, first int, suite pace.Suite, happened func(*wire) bool) {
	for seed := first; seed < first+2000; seed++ {
		w := newWire()
		w.Offer(suite)
		w.Rand = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)})
		w.Quirks.StripsZeros = true
		if happened(w) {
			t.Logf("seed %d", seed)
			return
		}
	}
	t.Error("it never happened")
}

// zeroSecret is a seed with which the DH secret begins with a zero byte.
const zeroSecret = 304

func TestPACEWithADHSecretThatBeginsWithZero(t *testing.T) {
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

func TestPACEWithPublicKeysThatBeginWithZero(t *testing.T) {
	for suite, first := range map[pace.Suite]int{curve: 181, dh: 55} {
		seedWhere(t, first, suite, func(w *wire) bool {
			w.reads(t, suite.String(), pace.Access{Password: can})
			objects, _ := ber.Inside(w.sent[6].Data, 0x7c)
			key, _ := ber.Find(objects, 0x83)
			if suite == dh {
				return len(key) == 127 // without its leading zero
			}
			return len(key) == 49 && key[1] == 0
		})
	}
}

func TestPACETriesAWrongPasswordOnce(t *testing.T) {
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

func TestPINKeepsItsLastTry(t *testing.T) {
	for status, want := range map[string]error{"\x63\xc1": pace.ErrPINSuspended, "\x63\xc0": pace.ErrPINBlocked, "\x69\x83": pace.ErrPINBlocked, "\x62\x83": pace.ErrPINOff} {
		w := newWire()
		w.edit = func(c apdu.Command, response []byte) []byte {
			if c.INS == 0x22 {
				return []byte(status)
			}
			return response
		}
		w.fails(t, pace.Access{Password: pin}, want, "")
		if w.sent[len(w.sent)-1].INS != 0x22 {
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

func TestPACEEndsAtABadAnswer(t *testing.T) {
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
		w.fails(t, pace.Access{Password: mrz}, pace.ErrFailed, tc.want)
		if w.count(sendBAC)+w.count("\x0c") > 0 {
			t.Errorf("%s: it went on", tc.want)
		}
	}
}

func TestExtendedAPDUsThatDoNotGetThrough(t *testing.T) {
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

// Each answer of a whole run is replaced in turn, by each kind of failure.
func TestPINFailuresSayWhetherATryIsAtStake(t *testing.T) {
	access := pace.Access{Password: pin, ChipAuth: true}
	open := func(at int, answer string) (*wire, error) {
		w := newWire()
		w.chipKey(passport.ChipKey{Group: curve.Group, Cipher: sm.AES128})
		w.edit = func(_ apdu.Command, response []byte) []byte {
			if len(w.sent)-1 == at {
				return []byte(answer)
			}
			return response
		}
		_, err := w.open(t, access)
		return w, err
	}
	healthy := must(open(-1, ""))
	token := slices.IndexFunc(healthy.sent, func(c apdu.Command) bool { return c.CLA == 0 && c.INS == apdu.GeneralAuthenticate })
	wrongToken := string(object(0x7c, object(0x86, make([]byte, 8)))) + "\x90\x00"
	for at := token - 3; at < len(healthy.sent); at++ {
		for _, answer := range []string{"", "\x90\x00", "\x63\x00", "\x63\xc2", "\x69\x88", "\x6a\x80", "\x6c\x0c", wrongToken} {
			_, err := open(at, answer)
			if err == nil && at == token {
				t.Errorf("%x passed for the card's token", answer)
			}
			if err == nil {
				continue
			}
			saysAtStake := errors.Is(err, apdu.ErrPINTry)
			saysSafe := strings.Contains(err.Error(), "has not counted a try")
			if saysAtStake != (at == token) || saysSafe != (at > token) {
				t.Errorf("%x as answer %d, where the token's is %d: %v", answer, at, token, err)
			}
		}
	}
}

func TestPACEWithAnUnusualRefusalOfTheToken(t *testing.T) {
	for _, password := range []pace.Password{mrz, can, pin} {
		w := newWire()
		w.Quirks.WrongToken = apdu.WrongData
		w.Passwords[password.Kind] = []byte("000000")
		_, err := w.open(t, pace.Access{Password: password})
		saysAtStake := errors.Is(err, apdu.ErrPINTry)
		if !errors.Is(err, pace.ErrTokenRefused) || saysAtStake != (password.Kind == pace.PIN) || w.Attempts() != 1 {
			t.Errorf("%v: %v after %d attempts", password.Kind, err, w.Attempts())
		}
	}
}
