package sm_test

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"testing"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

func withBAC(ctx context.Context, w *wire) (*sm.Card, error) {
	card := &sm.Card{Plain: w, Renew: func(ctx context.Context) (*sm.Channel, error) {
		return sm.BAC(ctx, w, []byte(sm.PassportAID), must(sm.ParseMRZ(passport.MRZ)), rand.Reader)
	}}
	var err error
	card.Channel, err = card.Renew(ctx)
	return card, err
}

func TestBACIsTriedOnceAndItsFailureIsNamed(t *testing.T) {
	for want, statuses := range map[error][]apdu.Status{
		sm.ErrWrongMRZ:   {0x6300, 0x63cf},
		sm.ErrNeedsPACE:  {0x6a88, 0x6985, 0x6d00},
		sm.ErrBACRefused: {0x6982, 0x6983, 0x6a80, 0x6581, 0x6e00, 0x6f00},
	} {
		for _, status := range statuses {
			w := &wire{card: passport.New()}
			w.card.Quirks.RefusesBAC = status
			_, err := withBAC(t.Context(), w)
			if !errors.Is(err, want) || w.card.Attempts() != 1 {
				t.Errorf("%v: %v after %d attempts", status, err, w.card.Attempts())
			}
			if !errors.Is(want, sm.ErrWrongMRZ) && errors.Is(err, sm.ErrWrongMRZ) {
				t.Errorf("%v is called a wrong MRZ", status)
			}
		}
	}
}

func TestBACWithACardThatWantsLe00(t *testing.T) {
	for _, status := range []apdu.Status{0x6700, 0x6c00, 0x6c28, 0x6a86} {
		w := &wire{card: passport.New()}
		w.card.Quirks.BACWithoutLe00 = status
		if _, err := withBAC(t.Context(), w); err != nil {
			t.Errorf("%v: %v", status, err)
		}
		w.card.BAC = sm.Derive(sm.TripleDES, []byte("another document"))
		if _, err := withBAC(t.Context(), w); !errors.Is(err, sm.ErrWrongMRZ) || w.card.Attempts() != 2 {
			t.Errorf("%v, with a wrong MRZ: %v after %d attempts in two runs", status, err, w.card.Attempts())
		}

		w = &wire{card: passport.New()}
		w.card.Quirks.RefusesBAC = status // whatever the Le
		if _, err := withBAC(t.Context(), w); !errors.Is(err, sm.ErrBACRefused) || w.card.Attempts() != 2 {
			t.Errorf("%v to both: %v after %d attempts", status, err, w.card.Attempts())
		}
	}
}

func TestBACChecksTheCardsAnswer(t *testing.T) {
	for _, at := range []int{0, 8, -1} { // each nonce under a good MAC, then the MAC
		w := &wire{card: passport.New()}
		w.edit = func(r []byte) []byte {
			if len(r) != 42 { // not the answer to EXTERNAL AUTHENTICATE
				return r
			}
			if at < 0 {
				r[39] ^= 1
				return r
			}
			keys := w.card.BAC
			plain := keys.Decrypt(nil, r[:32])
			plain[at] ^= 1
			cryptogram := keys.Encrypt(nil, plain)
			return slices.Concat(cryptogram, keys.Sum(cryptogram), r[40:])
		}
		if _, err := withBAC(t.Context(), w); !errors.Is(err, sm.ErrBAC) {
			t.Errorf("%d: %v", at, err)
		}
	}
}
