package pace_test

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

func TestChipAuthentication(t *testing.T) {
	groups := []*group.Group{curve.Group, dh.Group}
	keyIDs := [][]byte{{0x81}, nil, {1, 2}, {0}}
	for i, c := range ciphers {
		for _, method := range []pace.Method{pace.PACE, pace.BAC} {
			w := newWire()
			w.chipKey(passport.ChipKey{Group: groups[i%2], Cipher: c, ID: keyIDs[i]})
			s := w.reads(t, fmt.Sprint(c, method), pace.Access{Password: mrz, Method: method, ChipAuth: true})
			if s.ChipKey.Cipher != c {
				t.Errorf("%s: used %v", c, s.ChipKey)
			}
		}
	}
}

func TestChipAuthenticationAvoidsADHSecretThatBeginsWithZero(t *testing.T) {
	w, g := newWire(), dh.Group
	w.Quirks.StripsZeros = true
	w.chipKey(passport.ChipKey{Group: g, Cipher: sm.AES128, Private: group.PrivateKey{1}})
	private := group.PrivateKey{0, 1}
	for g.Secret(g.Multiply(private, g.Base))[0] != 0 {
		private[1]++
		if private[1] == 0 {
			private[0]++
		}
	}
	random := io.MultiReader(bytes.NewReader(append(make([]byte, len(g.Order)-2), private...)), w.Rand)
	if _, err := must(pace.ParseDG14(w.Files[passport.DG14])).Authenticate(t.Context(), w, must(sm.NewChannel(w.Preset, nil)), random); err != nil {
		t.Error(err)
	}
}

func TestChipAuthenticationFailsOnACopy(t *testing.T) {
	a := pace.Access{Password: mrz, Method: pace.BAC, ChipAuth: true}
	w := newWire()
	w.ChipKey.Private = group.PrivateKey{7}
	w.fails(t, a, pace.ErrChipAuth, "does not hold the key")
	w.edit = func(c apdu.Command, response []byte) []byte { // it makes up a MAC
		if c.IsProtected() && len(response) == 2 {
			return []byte("\x99\x02\x90\x00\x8e\x0812345678\x90\x00")
		}
		return response
	}
	w.fails(t, a, pace.ErrChipAuth, "MAC")
	w.ChipKey.Cipher = sm.TripleDES
	w.fails(t, a, pace.ErrChipAuth, "6A80")
	delete(w.Files, passport.DG14)
	w.fails(t, a, pace.ErrNoChipAuth, "6A82")
}
