package sm_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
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

var efDIR = [2]byte{0x2f, 0x00}

// presetCard is a model with one file, and a channel to it that can be restarted at no cost.
func presetCard(id [2]byte, content []byte, quirks passport.Quirks) (*wire, *sm.Card) {
	w := &wire{card: passport.New()}
	w.card.Files = map[int][]byte{int(id[0])<<8 | int(id[1]): content}
	w.card.Quirks = quirks
	renew := func(context.Context) (*sm.Channel, error) {
		w.card.Reset()
		return sm.NewChannel(w.card.Preset, nil)
	}
	return w, &sm.Card{Plain: w, Channel: must(renew(context.Background())), Renew: renew}
}

func readAll(t *testing.T, card *sm.Card, id [2]byte) (sm.File, error) {
	reader := sm.FileReader{Card: card}
	return reader.ReadAll(t.Context(), id)
}

// counting returns bytes that differ from their neighbours, and do not begin with a BER header.
func counting(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = 0xfe - byte(i+i>>8)
	}
	return b
}

func TestReadAllGivesTheWholeFile(t *testing.T) {
	template := ber.Append(nil, 0x61, counting(9)...)
	contents := map[string][]byte{
		"empty":                       {},
		"one byte":                    {0x61},
		"an empty object":             {0x61, 0},
		"one object":                  template,
		"three objects":               bytes.Repeat(template, 3),
		"one byte after an object":    append(slices.Clone(template), 7),
		"an object and padding":       append(slices.Clone(template), make([]byte, 500)...),
		"zeros":                       make([]byte, 300),
		"not BER":                     counting(700),
		"a header past the limit":     append([]byte{0x75, 0x83, 0x7f}, counting(50)...),
		"whole reads after an object": append(slices.Clone(template), counting(1+2*sm.DefaultReadSize)...),
		"past 32 KiB":                 counting(33000),
	}
	for ending, quirks := range map[string]passport.Quirks{
		"data and 6282":          {},
		"data and 9000":          {Overrun: apdu.OK},
		"no data and 6282":       {Overrun: 0x6282, PastEnd: 0x6282},
		"6B00":                   {Overrun: 0x6b00},
		"6Cxx":                   {Overrun: 0x6c00},
		"6700":                   {Overrun: 0x6700, PastEnd: 0x6700},
		"6A86":                   {Overrun: 0x6a86, PastEnd: 0x6a86},
		"no data and 9000":       {Overrun: apdu.OK, PastEnd: apdu.OK},
		"a buffer of 32 bytes":   {MaxRead: 32, TooLong: 0x6700},
		"a small buffer, 6B00":   {MaxRead: 100, TooLong: 0x6b00, Overrun: 0x6b00},
		"a bare 6B00 throughout": {Overrun: 0x6b00, Bare: true},
	} {
		for name, content := range contents {
			_, card := presetCard(efDIR, content, quirks)
			f, err := readAll(t, card, efDIR)
			endIsUnclear := quirks.PastEnd != 0 && quirks.PastEnd != apdu.EndOfFile
			if len(content) == 0 && endIsUnclear {
				if !errors.Is(err, sm.ErrFile) {
					t.Errorf("%s: a card that refuses every read gave %v", ending, err)
				}
				continue
			}
			if err != nil || !bytes.Equal(f.Data, content) {
				t.Errorf("%s, %s: %d of %d bytes, %v", ending, name, len(f.Data), len(content), err)
			}
			if warns := f.Incomplete != ""; warns != quirks.Bare {
				t.Errorf("%s, %s: the warning is %q", ending, name, f.Incomplete)
			}
		}
	}
}

func TestReadAllSaysWhatMayBeMissing(t *testing.T) {
	photo := ber.Append(nil, 0x75, counting(400)...)
	long := append(slices.Clone(photo), counting(33000)...)
	for name, tc := range map[string]struct {
		id      [2]byte
		content []byte
		quirks  passport.Quirks
		size    int
		warning string
	}{
		"a passport's object":       {dg2, photo, passport.Quirks{}, 404, ""},
		"that, then a bare 6B00":    {dg2, photo, passport.Quirks{Bare: true}, 404, ""},
		"that, then more data":      {dg2, append(slices.Clone(photo), 0, 0, 1), passport.Quirks{}, 407, ""},
		"that, then 00":             {dg2, append(slices.Clone(photo), 0), passport.Quirks{}, 404, "padding"},
		"that, then many FF":        {dg2, append(slices.Clone(photo), bytes.Repeat([]byte{0xff}, 9000)...), passport.Quirks{}, 404, "padding"},
		"cut short with 6282":       {dg2, photo[:300], passport.Quirks{}, 300, "300 of the 404"},
		"another file cut short":    {efDIR, photo[:300], passport.Quirks{Overrun: 0x6b00}, 300, "300 of the 404"},
		"no access past the object": {efDIR, photo, passport.Quirks{PastEnd: 0x6982}, 404, "6982"},
		"a bare 6988 at the end":    {dg2, photo, passport.Quirks{PastEnd: 0x6988, Bare: true}, 404, "unauthenticated 6988"},
		"no odd READ BINARY":        {efDIR, long, passport.Quirks{NoOddRead: true}, 32963, "6D00"},
	} {
		_, card := presetCard(tc.id, tc.content, tc.quirks)
		f, err := readAll(t, card, tc.id)
		if err != nil || !bytes.Equal(f.Data, tc.content[:tc.size]) {
			t.Errorf("%s: %d bytes, %v", name, len(f.Data), err)
		}
		warns := f.Incomplete != ""
		if warns != (tc.warning != "") || !strings.Contains(f.Incomplete, tc.warning) {
			t.Errorf("%s: got the warning %q, want %q", name, f.Incomplete, tc.warning)
		}
	}
}

func TestReadAllFails(t *testing.T) {
	photo := ber.Append(nil, 0x75, counting(400)...)
	for want, tc := range map[string]struct {
		id      [2]byte
		content []byte
		quirks  passport.Quirks
	}{
		"at offset 300: status 6B00": {dg2, photo[:300], passport.Quirks{Overrun: 0x6b00}},
		"no data":                    {dg2, photo[:300], passport.Quirks{Overrun: apdu.OK, PastEnd: apdu.OK}},
		"unauthenticated 6B00":       {efDIR, photo[:300], passport.Quirks{Overrun: 0x6b00, Bare: true}},
		"status 6D00":                {efDIR, counting(34000), passport.Quirks{NoOddRead: true}},
		"it claims":                  {dg2, []byte("\x75\x83\x10\x00\x00"), passport.Quirks{}},
		"past the limit":             {efDIR, make([]byte, sm.MaxFile+1), passport.Quirks{}},
	} {
		_, card := presetCard(tc.id, tc.content, tc.quirks)
		f, err := readAll(t, card, tc.id)
		if f.Data != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %d bytes and %v, want %q", len(f.Data), err, want)
		}
	}
}

func TestReadAllCostsOneCommandMoreThanRead(t *testing.T) {
	w, card := presetCard(dg2, ber.Append(nil, 0x75, counting(1000)...), passport.Quirks{})
	reader := sm.FileReader{Card: card}
	must(reader.Read(t.Context(), dg2))
	commands := len(w.log) / 2
	w.log = nil
	must(reader.ReadAll(t.Context(), dg2))
	if len(w.log)/2 != commands+1 {
		t.Errorf("%d commands, and %d for the object alone", len(w.log)/2, commands)
	}
}

func TestReadAllRefusesAnyAlteredAnswer(t *testing.T) {
	content := bytes.Repeat(ber.Append(nil, 0x61, counting(150)...), 3)
	quirks := passport.Quirks{Overrun: apdu.OK}
	w, card := presetCard(efDIR, content, quirks)
	must(readAll(t, card, efDIR))
	for at := range len(w.log) / 2 {
		for name, alter := range map[string]func([]byte) []byte{
			"a bare 9000": func([]byte) []byte { return []byte{0x90, 0} },
			"a bare 6282": func([]byte) []byte { return []byte{0x62, 0x82} },
			"a bare 6B00": func([]byte) []byte { return []byte{0x6b, 0} },
			"no answer":   func([]byte) []byte { return nil },
			"a bad MAC": func(r []byte) []byte {
				r[len(r)-3] ^= 1
				return r
			},
		} {
			w, card := presetCard(efDIR, content, quirks)
			w.edit = func(r []byte) []byte {
				if len(w.log) == 2*at {
					return alter(r)
				}
				return r
			}
			f, err := readAll(t, card, efDIR)
			mayBeRefusal := strings.HasPrefix(name, "a bare 6")
			if err == nil && !mayBeRefusal {
				t.Errorf("%s as answer %d was accepted", name, at)
			}
			if err == nil && f.Incomplete == "" && !bytes.Equal(f.Data, content) {
				t.Errorf("%s as answer %d silently gave %d of %d bytes", name, at, len(f.Data), len(content))
			}
		}
	}
}

func TestReadAllStaysInItsDirectoryOnANewChannel(t *testing.T) {
	w, card := presetCard(dg2, ber.Append(nil, 0x75, make([]byte, 400)...), passport.Quirks{MaxRead: 200, TooLong: 0x6700, Bare: true})
	want := ber.Append(nil, 0x75, counting(400)...)
	w.card.Applet = &passport.Applet{AID: []byte("applet"), Files: map[int][]byte{passport.DG2: want}}
	if err := sm.SelectApplication(t.Context(), card, w.card.Applet.AID); err != nil {
		t.Fatal(err)
	}
	if f, err := readAll(t, card, dg2); err != nil || !bytes.Equal(f.Data, want) {
		t.Errorf("read %x, %v", f.Data, err)
	}
}
