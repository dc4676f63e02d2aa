package sm_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/sim/passport"
)

type hex = sectest.Hex

// vector has the fields of every section of the file.
type vector struct {
	Name, Cipher, Field, Digit, Error string
	Lines                             []string
	Information                       string `json:"mrz_information"`
	Secret, SSC                       hex
	Seed                              hex `json:"k_seed"`
	Enc                               hex `json:"k_enc"`
	MAC                               hex `json:"k_mac"`
	SessionEnc                        hex `json:"ks_enc"`
	SessionMAC                        hex `json:"ks_mac"`
	RndIC                             hex `json:"rnd_ic"`
	RndIFD                            hex `json:"rnd_ifd"`
	KIC                               hex `json:"k_ic"`
	KIFD                              hex `json:"k_ifd"`
	exchange
	Exchanges []exchange
}

type exchange struct {
	Command, Response hex
	ProtectedCommand  hex `json:"protected_command"`
	ProtectedResponse hex `json:"protected_response"`
	After             hex `json:"ssc_after"`
}

func vectors(t testing.TB, section string, count int) (list []vector) {
	t.Helper()
	var file map[string]json.RawMessage
	b, err := os.ReadFile("testdata/vectors.json")
	if err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(b, &file); err != nil {
		t.Fatal(err)
	}
	err = json.Unmarshal(file[section], &list)
	if err != nil || len(list) != count {
		t.Fatalf("%s has %d cases, want %d: %v", section, len(list), count, err)
	}
	return list
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func equal(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s:\n got %X\nwant %X", what, got, want)
	}
}

func (v vector) channel() *sm.Channel {
	keys := must(sm.ParseKeys(must(sm.ParseCipher(v.Cipher)), fmt.Sprintf("%x\n%X", v.SessionEnc, v.SessionMAC)))
	return must(sm.NewChannel(keys, v.SSC))
}

func TestMRZAndKeyDerivation(t *testing.T) {
	for _, v := range vectors(t, "check_digits", 6) {
		equal(t, v.Field, []byte{sm.CheckDigit(v.Field)}, []byte(v.Digit))
	}
	for _, v := range vectors(t, "mrz", 3) {
		sloppy := strings.ReplaceAll(strings.ToLower(" "+strings.Join(v.Lines, " \n\n")), "uto", " uto ")
		for _, zone := range []string{strings.Join(v.Lines, "\n"), strings.Join(v.Lines, ""), sloppy} {
			m := must(sm.ParseMRZ(zone))
			keys := sm.Derive(sm.TripleDES, m.Seed())
			equal(t, zone, slices.Concat([]byte(m.Information()), m.Seed(), keys.Enc, keys.MAC), slices.Concat([]byte(v.Information), v.Seed, v.Enc, v.MAC))
		}
	}
	for _, v := range vectors(t, "kdf", 5) {
		keys := sm.Derive(must(sm.ParseCipher(v.Cipher)), v.Secret)
		equal(t, v.Cipher, append(keys.Enc, keys.MAC...), append(v.Enc, v.MAC...))
	}
}

func TestMRZNamesTheFieldOfAWrongCheckDigit(t *testing.T) {
	for at, want := range map[int]string{46: "document number", 60: "date of birth", 68: "date of expiry", 88: "composite"} {
		zone := []byte(passport.MRZ)
		zone[at] ^= 1
		if _, err := sm.ParseMRZ(string(zone)); !errors.Is(err, sm.ErrMRZ) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestChannelKnownAnswers(t *testing.T) {
	for _, v := range vectors(t, "channels", 4) {
		c := v.channel()
		for _, x := range v.Exchanges {
			equal(t, v.Name, must(c.Protect(must(apdu.ParseCommand(x.Command)))).Marshal(), x.ProtectedCommand)
			equal(t, v.Name, must(c.Unprotect(must(apdu.ParseResponse(x.ProtectedResponse)))).Marshal(), x.Response)
			equal(t, v.Name, c.SSC(), x.After)
		}
	}
}

func TestChannelEndsAtABadResponse(t *testing.T) {
	for _, v := range vectors(t, "responses", 5) {
		c := v.channel()
		r, err := c.Unprotect(must(apdu.ParseResponse(v.ProtectedResponse)))
		if err == nil || !strings.Contains(strings.ToLower(err.Error()), v.Error) || r.Data != nil {
			t.Errorf("%s: got %x, %v; want %s", v.Name, r.Data, err, v.Error)
		}
		if _, err := c.Protect(apdu.Command{}); !errors.Is(err, sm.ErrClosed) {
			t.Errorf("%s: afterwards, %v", v.Name, err)
		}
	}
}

// wire is an apdu.Transmitter to the model, which keeps what passes.
type wire struct {
	card *passport.Passport
	log  [][]byte
	edit func(response []byte) []byte
}

func (w *wire) Transmit(_ context.Context, c apdu.Command) (apdu.Response, error) {
	response := w.card.Transmit(c.Marshal())
	if w.edit != nil {
		response = w.edit(response)
	}
	w.log = append(w.log, c.Marshal(), response)
	return apdu.ParseResponse(response)
}

// Both our reader and our model must produce ICAO's worked example.
func TestBACMatchesICAOsExample(t *testing.T) {
	bac, read := vectors(t, "bac", 1)[0], vectors(t, "channels", 4)[0]
	w := &wire{card: passport.New()}
	w.card.BAC, w.card.Rand = sm.Derive(sm.TripleDES, bac.Seed), bytes.NewReader(append(bac.RndIC, bac.KIC...))
	content := slices.Concat(read.Exchanges[1].Response[:4], read.Exchanges[2].Response[:18])
	w.card.Files[passport.COM] = content

	mrz := must(sm.NewMRZ("l898902c", "690806", "94 06 23"))
	channel := must(sm.BAC(t.Context(), w, []byte(sm.PassportAID), mrz, bytes.NewReader(append(bac.RndIFD, bac.KIFD...))))
	equal(t, "SSC", channel.SSC(), bac.SSC)
	reader := sm.FileReader{Card: &sm.Card{Plain: w, Channel: channel}}
	equal(t, "EF.COM", must(reader.Read(t.Context(), [2]byte{0x01, 0x1e})).Data, content)
	var want [][]byte
	for _, x := range bac.Exchanges {
		want = append(want, x.Command, x.Response)
	}
	for _, x := range read.Exchanges {
		want = append(want, x.ProtectedCommand, x.ProtectedResponse)
	}
	equal(t, "the exchange", slices.Concat(w.log...), slices.Concat(want...))
}

func FuzzUnprotect(f *testing.F) {
	v := vectors(f, "channels", 4)[0]
	genuine := must(apdu.ParseResponse(v.Exchanges[1].ProtectedResponse))
	v.SSC = vectors(f, "responses", 5)[0].SSC
	f.Add(genuine.Data, false)
	f.Add(genuine.Data[:len(genuine.Data)-10], true)
	f.Fuzz(func(t *testing.T, objects []byte, sign bool) {
		if sign { // reach what lies behind the MAC
			ssc := bytes.Clone(v.SSC)
			ssc[7]++
			objects = slices.Concat(objects, []byte{0x8e, 8}, sm.Keys{Cipher: sm.TripleDES, MAC: v.SessionMAC}.Sum(ssc, objects))
		}
		r, err := v.channel().Unprotect(apdu.Response{Data: objects, Status: apdu.OK})
		dataWithError := err != nil && r.Data != nil
		forged := err == nil && !sign && !bytes.Equal(r.Marshal(), v.Exchanges[1].Response)
		if dataWithError || forged {
			t.Errorf("delivered %x with %v", r.Marshal(), err)
		}
	})
}

func FuzzMRZ(f *testing.F) {
	for _, v := range vectors(f, "mrz", 3) {
		f.Add(strings.Join(v.Lines, "\n"))
	}
	f.Add("L898902C, 1969-08-06, 940623")
	f.Add("L898902C<369080619406236")
	f.Fuzz(func(t *testing.T, zone string) {
		m, err := sm.ParseMRZ(zone)
		if errors.Is(err, sm.ErrMRZ) || errors.Is(err, sm.ErrZoneKind) {
			return
		}
		if err != nil || len(m.Information()) < 24 {
			t.Errorf("%+v, %v", m, err)
		}
	})
}
