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
		return sm.BAC(ctx, w, must(sm.ParseMRZ(passport.MRZ)), rand.Reader)
	}}
	var err error
	card.Channel, err = card.Renew(ctx)
	return card, err
}

func TestBACIsTriedOnceAndItsFailureIsNamed(t *testing.T) {
	for status, want := range map[apdu.Status]error{0x6a88: sm.ErrNeedsPACE, 0x6985: sm.ErrNeedsPACE, 0x6300: sm.ErrWrongMRZ, 0x6c28: sm.ErrWrongMRZ} {
		w := &wire{card: passport.New()}
		w.card.Quirks.RefusesBAC = status
		if _, err := withBAC(t.Context(), w); !errors.Is(err, want) || w.card.Attempts() != 1 {
			t.Errorf("%v: %v after %d attempts", status, err, w.card.Attempts())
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
