package pace_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

func TestAccessChoosesAndNamesTheMethod(t *testing.T) {
	for _, tc := range []struct {
		offered     bool
		asked, want pace.Method
	}{{true, pace.Auto, pace.PACE}, {false, pace.Auto, pace.BAC}, {true, pace.BAC, pace.BAC}, {true, pace.PACE, pace.PACE}} {
		w := newWire()
		if !tc.offered {
			w.Offer()
		}
		s := w.reads(t, fmt.Sprint(tc), pace.Access{Password: mrz, Method: tc.asked})
		if s.Method != tc.want || w.count(beginPACE)+w.count(sendBAC) != 1 {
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
	w.fails(t, pace.Access{Password: mrz, Method: pace.Auto}, pace.ErrUnsupported, "unknown group 31")
	if w.Attempts() != 0 {
		t.Error("a password was tried")
	}
}

func TestAccessQuirks(t *testing.T) {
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
		w.Quirks = tc.quirks
		if tc.offers != nil {
			w.Offer(tc.offers...)
		}
		if s := w.reads(t, name, pace.Access{Password: mrz}); s.Method != pace.PACE {
			t.Errorf("%s: used %s", name, s.Method)
		}
	}
}

func TestAccessRestartsWithTheSameMethod(t *testing.T) {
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

func TestAccessToACardThatIsNoPassport(t *testing.T) {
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
		if v.Kind == "mrz" && !errors.Is(err, sm.ErrNoApplication) {
			t.Errorf("with an MRZ: %v", err)
		}
		openInMasterFile := err == nil && !s.Passport
		if v.Kind == "pin" && !openInMasterFile {
			t.Errorf("with a PIN: %v", err)
		}
	}
}
