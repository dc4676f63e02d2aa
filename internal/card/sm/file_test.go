package sm_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

var dg2 = [2]byte{0x01, 0x02}

func TestFileQuirks(t *testing.T) {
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

func TestFileEndsAtAProtected6282(t *testing.T) {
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
		w.card.Files[passport.DG2] = []byte(content)
		if content == "" {
			clear(w.card.Files)
		}
		_, err := (&sm.FileReader{Card: must(withBAC(t.Context(), w))}).Read(t.Context(), dg2)
		if !errors.Is(err, sm.ErrFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
