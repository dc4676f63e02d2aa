package sm_test

import (
	"bytes"
	"errors"
	mathrand "math/rand/v2"
	"testing"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

func TestCardSendsNothingAfterABare9000(t *testing.T) {
	w := &wire{card: passport.New()}
	card := must(withBAC(t.Context(), w))
	w.edit = func(r []byte) []byte { return r[len(r)-2:] }
	_, err := (&sm.FileReader{Card: card}).Read(t.Context(), dg2)
	sent := len(w.log)
	_, again := card.Transmit(t.Context(), apdu.Command{INS: 0xb0, Ne: 1})
	if _, bare := errors.AsType[*sm.UnprotectedError](err); !bare || !errors.Is(again, sm.ErrClosed) || len(w.log) != sent {
		t.Errorf("%v, then %v", err, again)
	}
}

func TestCardRoundTripsAndAlteredReplies(t *testing.T) {
	for seed := range uint64(200) {
		r := mathrand.New(mathrand.NewPCG(seed, 0))
		content := make([]byte, r.IntN(1500))
		_, _ = mathrand.NewChaCha8([32]byte{byte(seed)}).Read(content)
		w := &wire{card: passport.New()}
		w.card.Preset = sm.Derive([]sm.Cipher{sm.TripleDES, sm.AES128, sm.AES192, sm.AES256}[seed%4], content)
		w.card.Files[passport.DG2] = ber.Append(nil, 0x75, content...)
		reader := sm.FileReader{Card: &sm.Card{Plain: w, Channel: must(sm.NewChannel(w.card.Preset, nil))}, ReadSize: 16 + r.IntN(200) + 600*r.IntN(2)}
		if f, err := reader.Read(t.Context(), dg2); err != nil || !bytes.Equal(f.Data, w.card.Files[passport.DG2]) {
			t.Fatalf("seed %d: %d bytes, %v", seed, len(f.Data), err)
		}
		alteredAt := len(w.log) + 2*r.IntN(len(w.log)/2)
		w.edit = func(response []byte) []byte {
			if len(w.log) == alteredAt {
				response[r.IntN(len(response)-2)] ^= 1 << r.IntN(8)
			}
			return response
		}
		if f, err := reader.Read(t.Context(), dg2); err == nil || f.Data != nil || len(w.log) != alteredAt+2 {
			t.Fatalf("seed %d: an altered reply gave %d bytes, %v", seed, len(f.Data), err)
		}
	}
}
