package pace_test

import (
	"errors"
	"testing"

	"nfcsec/internal/card/pace"
)

func TestChoose(t *testing.T) {
	foreign := object(0x30, object(0x06, []byte{0x67, 0x81, 0x08, 1, 1, 5}), integers(1))
	for want, cardAccess := range map[string][]byte{
		"generic mapping, brainpoolP256r1, AES-128": set(foreign, paceInfo(6, 4, 2, 13), paceInfo(4, 4, 2, 13), paceInfo(2, 2, 2, 13)),
		"generic mapping, P-384, AES-256":           set(paceInfo(2, 1, 2, 12), paceInfo(1, 4, 2, 2), paceInfo(2, 4, 2, 15), paceInfo(2, 3, 2, 18)),
		"integrated mapping, P-521, AES-256":        append(set(paceInfo(2, 4, 2, 32), paceInfo(4, 4, 2, 18)), 0, 0),
		"does not offer PACE":                       set(foreign, object(0x30), object(0x30, bsi(4, 2), integers(2))),
		"the unknown group 7":                       set(paceInfo(2, 2, 2, 7)),
		"a group of its own":                        set(paceInfo(2, 2, 2)),
		"mapping 6":                                 set(paceInfo(6, 2, 2, 13)),
		"mapping 1, which does not go with P-256":   set(paceInfo(1, 2, 2, 12)),
		"version 1":                                 set(paceInfo(2, 2, 1, 13)),
		"cipher, number 5":                          set(paceInfo(2, 5, 2, 13)),
		"malformed":                                 set(paceInfo(2, 2, 2, 13)[:9]),
	} {
		s, err := pace.Choose(cardAccess)
		if !isOutcome(s, err, want) {
			t.Errorf("got %+v, %v; want %s", s, err, want)
		}
	}
}

func FuzzCardAccess(f *testing.F) {
	f.Add([]byte(vectors(f, "pace", 7)[3].CardAccess))
	f.Fuzz(func(t *testing.T, file []byte) {
		s, err := pace.Choose(file)
		if errors.Is(err, pace.ErrUnsupported) || errors.Is(err, pace.ErrNotOffered) {
			return
		}
		if err != nil || s.Group == nil || s.Cipher.KeySize() == 0 {
			t.Fatalf("%+v, %v", s, err)
		}
		if s.Integrated && !s.Group.HasIntegratedMapping() {
			t.Errorf("%+v, %v", s, err)
		}
	})
}
