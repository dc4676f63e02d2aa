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
		if err != nil || !errors.Is(s.NoPassport, sm.ErrNoApplication) {
			t.Errorf("%s: %v", v.Kind, err)
		}
	}
}

func TestAccessWhateverStateTheCardWasLeftIn(t *testing.T) {
	selectPassport := func(w *wire) { w.Passport.Transmit(sm.SelectPassport().Marshal()) }
	openChannel := func(w *wire) { must(w.open(t, pace.Access{Password: can})) }
	withFile011C := func(content []byte) func(*wire) {
		return func(w *wire) {
			w.Files[0x011c] = content
			selectPassport(w)
		}
	}
	noMaster := passport.Quirks{NoMaster: 0x6d00}
	for name, tc := range map[string]struct {
		quirks passport.Quirks
		before func(*wire)
	}{
		"in the application":                     {noMaster, selectPassport},
		"there, and 9000 does nothing":           {passport.Quirks{NoMaster: apdu.OK}, selectPassport},
		"there, with a channel":                  {noMaster, openChannel},
		"in a channel that stays open":           {passport.Quirks{PlainInChannel: 0x6987}, openChannel},
		"beside a SET with no offer":             {passport.Quirks{}, withFile011C(set())},
		"beside a malformed SET":                 {noMaster, withFile011C(set([]byte{1}))},
		"beside a copy, where PACE cannot start": {noMaster, withFile011C(newWire().CardAccess)},
	} {
		for _, password := range []pace.Password{mrz, pin} {
			w := newWire()
			w.Quirks = tc.quirks
			tc.before(w)
			earlier := w.Attempts()
			s := w.reads(t, name, pace.Access{Password: password, Method: pace.Auto})
			if s.Method != pace.PACE || w.Attempts() != earlier+1 {
				t.Errorf("%s: %s after %d attempts", name, s.Method, w.Attempts()-earlier)
			}
		}
	}
}

func TestAccessByBACToACardLeftInAChannel(t *testing.T) {
	w := newWire()
	w.Quirks.PlainInChannel = 0x6987
	for range 2 {
		w.reads(t, "BAC", pace.Access{Password: mrz, Method: pace.BAC})
	}
}

func TestAccessRestartsACardThatCannotSelectItsMasterFile(t *testing.T) {
	w := newWire()
	w.Quirks = passport.Quirks{NoMaster: 0x6d00, MaxRead: 64, TooLong: 0x6700, Bare: true}
	w.reads(t, "small reads", pace.Access{Password: can})
	if w.count(sendToken) != 2 || w.resets != 1 {
		t.Errorf("%d runs of PACE, and %d resets", w.count(sendToken), w.resets)
	}
}

func TestAccessDoesNotResetACardThatOffersPACE(t *testing.T) {
	w := newWire()
	w.reads(t, "a fresh card", pace.Access{Password: mrz})
	if w.resets != 0 {
		t.Errorf("%d resets", w.resets)
	}
}

func TestAccessNeverFallsBackToBACAfterAnOffer(t *testing.T) {
	for _, cardAccess := range [][]byte{set(paceInfo(2, 2, 2, 31)), set(paceInfo(2, 2, 2, 12))} {
		w := newWire()
		w.CardAccess = cardAccess // the first is unsupported, and the card refuses the second
		w.onReset = func() { w.Offer() }
		if _, err := w.open(t, pace.Access{Password: mrz, Method: pace.Auto}); err == nil || w.count(sendBAC) > 0 {
			t.Errorf("%x: %v after %d runs of BAC", cardAccess, err, w.count(sendBAC))
		}
	}
}

// isIn checks that a file of the directory where commands should start can be selected.
func isIn(t *testing.T, name string, s *pace.Session, file [2]byte) {
	t.Helper()
	r, err := apdu.Exchange(t.Context(), s, sm.SelectFile(file))
	if err != nil || r.Status != apdu.OK {
		t.Errorf("%s: selecting %X gave %v, %v", name, file, r.Status, err)
	}
}

var (
	fileInMaster   = [2]byte{0x01, 0x1c}
	fileInPassport = [2]byte{0x01, 0x01}
	fileInApplet   = [2]byte{0x50, 0x01}
)

func TestAccessWithoutAPassportApplication(t *testing.T) {
	for _, bare := range []bool{false, true} {
		for _, password := range []pace.Password{mrz, can, pin} {
			name := fmt.Sprintf("%v, bare %v", password.Kind, bare)
			w := newWire()
			w.Quirks = passport.Quirks{NoPassport: true, Bare: bare}
			s, err := w.open(t, pace.Access{Password: password})
			if err != nil || s.NoPassport == nil || w.PINTries != 3 {
				t.Fatalf("%s: %v, with %d tries left", name, err, w.PINTries)
			}
			isIn(t, name, s, fileInMaster)
			if !password.Kind.Repeatable() {
				continue
			}
			if err := s.Restart(t.Context()); err != nil {
				t.Fatalf("%s, restarted: %v", name, err)
			}
			isIn(t, name+", restarted", s, fileInMaster)
		}
	}
}

func TestAccessDoesNotMoveToTheMasterFileLater(t *testing.T) {
	w := newWire()
	s := w.reads(t, "at first", pace.Access{Password: can})
	w.Quirks.NoPassport = true
	if err := s.Restart(t.Context()); !errors.Is(err, sm.ErrNoApplication) {
		t.Error(err)
	}
}

func TestAccessTellsABrokenChannelFromAMissingApplication(t *testing.T) {
	for _, status := range []string{"\x90\x00", "\x69\x87", "\x69\x88"} {
		w := newWire()
		w.edit = func(c apdu.Command, response []byte) []byte {
			if c.IsProtected() {
				return []byte(status)
			}
			return response
		}
		_, err := w.open(t, pace.Access{Password: pin})
		if _, bare := errors.AsType[*sm.UnprotectedError](err); !bare || w.Attempts() != 1 {
			t.Errorf("%x: %v after %d attempts", status, err, w.Attempts())
		}
	}
}

func TestAccessToANamedApplication(t *testing.T) {
	aid := []byte("applet")
	named := pace.Application{AID: aid}
	for name, tc := range map[string]struct {
		applet      passport.Applet
		quirks      passport.Quirks
		application pace.Application
		method      pace.Method
		file        [2]byte
	}{
		"it holds EF.CardAccess":           {applet: passport.Applet{RunsPACE: true}, application: named, file: fileInApplet},
		"that, and it needs P2 00":         {applet: passport.Applet{RunsPACE: true, NeedsFCI: true}, application: named, file: fileInApplet},
		"that, and a channel stays open":   {applet: passport.Applet{RunsPACE: true}, quirks: passport.Quirks{PlainInChannel: 0x6987}, application: named, file: fileInApplet},
		"the master file holds it":         {application: named, file: fileInApplet},
		"that, and it cannot be selected":  {quirks: passport.Quirks{NoMaster: 0x6d00}, application: named, file: fileInApplet},
		"by BAC":                           {application: named, method: pace.BAC, file: fileInApplet},
		"the passport's, named explicitly": {application: pace.Application{AID: []byte(sm.PassportAID)}, file: fileInPassport},
		"none":                             {application: pace.Application{None: true}, file: fileInMaster},
	} {
		w := newWire()
		w.Quirks = tc.quirks
		w.Applet = &tc.applet
		w.Applet.AID = aid
		w.Applet.Files = map[int][]byte{0x5001: {1, 2, 3}}
		s, err := w.open(t, pace.Access{Password: mrz, Method: tc.method, Application: tc.application})
		if err != nil || w.Attempts() != 1 {
			t.Fatalf("%s: %v after %d attempts", name, err, w.Attempts())
		}
		isIn(t, name, s, tc.file)
		if err := s.Restart(t.Context()); err != nil {
			t.Fatalf("%s, restarted: %v", name, err)
		}
		isIn(t, name+", restarted", s, tc.file)
	}
}

func TestAccessToANamedApplicationThatIsMissing(t *testing.T) {
	missing := pace.Application{AID: []byte{0xf0, 1, 2, 3, 4}}
	for _, password := range []pace.Password{mrz, can} {
		for _, bare := range []bool{false, true} {
			w := newWire()
			w.Quirks.Bare = bare
			w.fails(t, pace.Access{Password: password, Application: missing}, sm.ErrNamedApplication, "F001020304: status 6A82")
			w.Offer()
			w.fails(t, pace.Access{Password: password, Application: missing}, sm.ErrNamedApplication, "F001020304: status 6A82")
		}
	}
}
