package sm_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

var dg2 = [2]byte{0x01, 0x02}

func withBAC(ctx context.Context, w *wire) (*sm.Card, error) {
	card := &sm.Card{Plain: w, Renew: func(ctx context.Context) (*sm.Channel, error) {
		return sm.BAC(ctx, w, must(sm.ParseMRZ(passport.MRZ)), rand.Reader)
	}}
	var err error
	card.Channel, err = card.Renew(ctx)
	return card, err
}

func TestQuirks(t *testing.T) {
	for name, tc := range map[string]struct {
		quirks         passport.Quirks
		readSize, bacs int
	}{
		"none, past 32 KiB":                 {passport.Quirks{}, 0, 1},
		"a bare 6B00 for a long read":       {passport.Quirks{MaxRead: 200, TooLong: 0x6b00, Bare: true}, 0, 2},
		"a protected 6CE7":                  {passport.Quirks{MaxRead: 0xe7, TooLong: 0x6c00}, 256, 1},
		"a bare 6CE7":                       {passport.Quirks{MaxRead: 0xe7, TooLong: 0x6c00, Bare: true}, 256, 2},
		"Le up to 192":                      {passport.Quirks{MaxRead: 192, TooLong: 0x6700}, 0, 1},
		"Le up to 160, and bare":            {passport.Quirks{MaxRead: 160, TooLong: 0x6700, Bare: true}, 0, 3},
		"a bare 6700 for an extended read":  {passport.Quirks{MaxRead: 256, TooLong: 0x6700, Bare: true}, 1000, 2},
		"no Le on SELECT":                   {passport.Quirks{StrictSelect: true}, 0, 1},
		"61xx before the objects are whole": {passport.Quirks{MaxResponse: 256}, 1000, 1},
		"lengths that are not the shortest": {passport.Quirks{LongLengths: true}, 119, 1},
	} {
		w := &wire{card: passport.New()}
		w.card.Quirks = tc.quirks
		reader := sm.FileReader{Card: must(withBAC(t.Context(), w)), ReadSize: tc.readSize}
		f, err := reader.Read(t.Context(), dg2)
		if err != nil || !bytes.Equal(f.Data, w.card.Files[passport.DG2]) || w.card.Attempts() != tc.bacs {
			t.Errorf("%s: %d bytes after %d authentications: %v", name, len(f.Data), w.card.Attempts(), err)
		}
	}
}

func TestAProtected6282EndsTheFileAndKeepsItsData(t *testing.T) {
	w := &wire{card: passport.New()}
	w.card.Files[passport.DG2] = w.card.Files[passport.DG2][:500]
	f, err := (&sm.FileReader{Card: must(withBAC(t.Context(), w))}).Read(t.Context(), dg2)
	if err != nil || len(f.Data) != 500 || f.Size != 40<<10 {
		t.Errorf("%d of %d bytes: %v", len(f.Data), f.Size, err)
	}
}

func TestFilesThatAreRefused(t *testing.T) {
	for content, want := range map[string]string{"\x75\x83\x10\x00\x00": "limit", "\x75\x80" + strings.Repeat("x", 20): "BER", "": "6A82"} {
		w := &wire{card: passport.New()}
		if w.card.Files[passport.DG2] = []byte(content); content == "" {
			clear(w.card.Files)
		}
		_, err := (&sm.FileReader{Card: must(withBAC(t.Context(), w))}).Read(t.Context(), dg2)
		if !errors.Is(err, sm.ErrFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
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
			if k := w.card.BAC; len(r) == 42 && at >= 0 {
				plain := k.Decrypt(nil, r[:32])
				plain[at] ^= 1
				sealed := k.Encrypt(nil, plain)
				return slices.Concat(sealed, k.Sum(sealed), r[40:])
			} else if len(r) == 42 {
				r[39] ^= 1
			}
			return r
		}
		if _, err := withBAC(t.Context(), w); !errors.Is(err, sm.ErrBAC) {
			t.Errorf("%d: %v", at, err)
		}
	}
}

func TestNothingFollowsABare9000(t *testing.T) {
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

func TestTheCounterCarriesAndWraps(t *testing.T) {
	for before, after := range map[string]string{
		"\x00\x00\x00\x00\x7f\xff\xff\xff": "\x00\x00\x00\x00\x80\x00\x00\x00",
		"\x7f\xff\xff\xff\xff\xff\xff\xff": "\x80\x00\x00\x00\x00\x00\x00\x00",
		"\xff\xff\xff\xff\xff\xff\xff\xff": "\x00\x00\x00\x00\x00\x00\x00\x00",
	} {
		c := must(sm.NewChannel(sm.Derive(sm.TripleDES, nil), []byte(before)))
		must(c.Protect(apdu.Command{}))
		equal(t, "SSC", c.SSC(), []byte(after))
	}
}

func TestTheLargestCommandFits(t *testing.T) {
	c := must(sm.NewChannel(sm.Derive(sm.AES, nil), nil))
	if p := must(c.Protect(apdu.Command{Data: make([]byte, sm.MaxData), Ne: 300})); len(p.Data) > apdu.MaxData {
		t.Errorf("%d bytes once protected", len(p.Data))
	}
	if _, err := c.Protect(apdu.Command{Data: make([]byte, sm.MaxData+1)}); !errors.Is(err, apdu.ErrCommand) {
		t.Error(err)
	}
}

func TestRoundTripsAndAlteredReplies(t *testing.T) {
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
		victim := len(w.log) + 2*r.IntN(len(w.log)/2)
		w.edit = func(response []byte) []byte {
			if len(w.log) == victim {
				response[r.IntN(len(response)-2)] ^= 1 << r.IntN(8)
			}
			return response
		}
		if f, err := reader.Read(t.Context(), dg2); err == nil || f.Data != nil || len(w.log) != victim+2 {
			t.Fatalf("seed %d: an altered reply gave %d bytes, %v", seed, len(f.Data), err)
		}
	}
}
