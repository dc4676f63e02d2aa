package pace_test

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/json"
	"io"
	"math/big"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/sim/passport"
)

type hex = sectest.Hex

// vector has the fields of every section of the file.
type vector struct {
	Name, OID, Password, Cipher string
	ID                          int
	P, A, B, Generator, Order   hex
	Nonce, Command              hex
	Group                       int    `json:"parameter_id"`
	Kind                        string `json:"password_kind"`
	Bytes                       hex    `json:"password_bytes"`
	CardAccess                  hex    `json:"card_access"`
	TerminalNonce               hex    `json:"terminal_nonce"`
	TerminalMapPrivate          hex    `json:"terminal_map_private"`
	TerminalPrivate             hex    `json:"terminal_private"`
	TerminalPublic              hex    `json:"terminal_public"`
	ChipMapPrivate              hex    `json:"chip_map_private"`
	ChipPrivate                 hex    `json:"chip_private"`
	ChipPublic                  hex    `json:"chip_public"`
	MappedGenerator             hex    `json:"mapped_generator"`
	Shared                      hex    `json:"shared_secret"`
	sessionKeys
	Version1  *sessionKeys `json:"version1_computed"`
	Exchanges []struct{ Command, Response hex }
}

type sessionKeys struct {
	Enc hex `json:"ks_enc"`
	MAC hex `json:"ks_mac"`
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

func equal(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s:\n got %X\nwant %X", what, got, want)
	}
}

var ciphers = []sm.Cipher{sm.TripleDES, sm.AES128, sm.AES192, sm.AES256}

func (v vector) suite() pace.Suite {
	arcs := v.OID[len(v.OID)-3:]
	return pace.Suite{Integrated: arcs[0] > '2', Group: group.ByID(v.Group), Cipher: ciphers[arcs[2]-'1']}
}

func (v vector) password() pace.Password {
	if v.Kind == "mrz" {
		return pace.FromMRZ(must(sm.ParseMRZ(v.Password)))
	}
	return must(pace.ParseDigits(map[string]pace.Kind{"can": pace.CAN, "pin": pace.PIN}[v.Kind], v.Password))
}

// draws is what a side takes from its source of randomness. One example has a key past the order.
func (v vector) draws(first, private []byte) io.Reader {
	order := group.ByID(v.Group).Order
	reduced := new(big.Int).Mod(new(big.Int).SetBytes(private), new(big.Int).SetBytes(order))
	return bytes.NewReader(slices.Concat(first, reduced.FillBytes(make([]byte, len(order)))))
}

func (v vector) terminalDraws() io.Reader {
	return v.draws(slices.Concat(v.TerminalMapPrivate, v.TerminalNonce), v.TerminalPrivate)
}

// command adds the group to the first command, where the published examples leave it out.
func (v vector) command(i int) []byte {
	c := must(apdu.ParseCommand(v.Exchanges[i].Command))
	if i == 0 && len(c.Data) == 15 {
		c.Data = slices.Concat(c.Data, []byte{0x84, 1, byte(v.Group)})
	}
	return c.Marshal()
}

type cardFunc func(apdu.Command) []byte

func (f cardFunc) Transmit(_ context.Context, c apdu.Command) (apdu.Response, error) {
	return apdu.ParseResponse(f(c))
}

func (f cardFunc) Reset(context.Context) error { return nil }

// replay is the chip of a vector, which checks what it is sent.
func (v vector) replay(t testing.TB) cardFunc {
	i := -1
	return func(c apdu.Command) []byte {
		i++
		equal(t, v.Name, c.Marshal(), v.command(i))
		return v.Exchanges[i].Response
	}
}

// hasKeys checks a channel that has carried some messages by the next that it protects.
func hasKeys(t *testing.T, name string, channel *sm.Channel, c sm.Cipher, k sessionKeys, messages byte) {
	t.Helper()
	keys, probe := sm.Keys{Cipher: c, Enc: k.Enc, MAC: k.MAC}, sm.SelectPassport()
	want := must(sm.NewChannel(keys, append(make([]byte, keys.BlockSize()-1), messages)))
	equal(t, name+", protected", must(channel.Protect(probe)).Marshal(), must(want.Protect(probe)).Marshal())
}

func TestGroupsMatchOpenSSL(t *testing.T) {
	for i, v := range vectors(t, "groups", len(group.All())) {
		g := group.All()[i]
		equal(t, v.Name, slices.Concat([]byte{byte(g.ID)}, g.P, g.A, g.B, g.Generator, g.Order), slices.Concat([]byte{byte(v.ID)}, v.P, v.A, v.B, v.Generator, v.Order))
	}
}

func TestPACEKnownAnswers(t *testing.T) {
	for _, v := range vectors(t, "pace", 7) {
		if v.CardAccess != nil && must(pace.Choose(v.CardAccess)) != v.suite() {
			t.Errorf("%s: chose %v", v.Name, must(pace.Choose(v.CardAccess)))
		}
		channel, err := pace.Run(t.Context(), v.replay(t), v.suite(), v.password(), v.terminalDraws())
		if err != nil {
			t.Fatalf("%s: %v", v.Name, err)
		}
		hasKeys(t, v.Name, channel, v.suite().Cipher, v.sessionKeys, 0)
	}
}

func TestModelGivesThePublishedAnswers(t *testing.T) {
	for _, v := range vectors(t, "pace", 7)[:4] {
		model := passport.New()
		model.Offer(v.suite())
		model.Passwords[v.password().Kind] = v.Bytes
		model.Rand = v.draws(slices.Concat(v.Nonce, v.ChipMapPrivate), v.ChipPrivate)
		for _, x := range v.Exchanges {
			equal(t, v.Name, model.Transmit(x.Command), x.Response)
		}
	}
}

func TestIntegratedMappingWithTheOtherCiphers(t *testing.T) {
	for _, v := range vectors(t, "integrated_mapping", 4) {
		g := group.ByID(v.Group)
		equal(t, g.Name, g.Marshal(must(pace.IntegratedGenerator(g, sm.Cipher(v.Cipher), v.Nonce, v.TerminalNonce))), v.MappedGenerator)
	}
}

func TestChipAuthenticationKnownAnswers(t *testing.T) {
	for _, v := range vectors(t, "chip_authentication", 2) {
		if strings.HasPrefix(v.Name, "tr03105") {
			v.Group, v.Version1 = 11, &v.sessionKeys
		}
		g := group.ByID(v.Group)
		equal(t, v.Name, g.Secret(g.Multiply(group.PrivateKey(v.TerminalPrivate), must(g.Parse(v.ChipPublic)))), v.Shared)
		w := newWire()
		w.chipKey(passport.ChipKey{Group: g, Cipher: v.suite().Cipher, Private: group.PrivateKey(v.ChipPrivate)})
		if !bytes.Contains(w.Files[passport.DG14], v.ChipPublic) {
			t.Errorf("%s: the model has another public key", v.Name)
		}
		key := must(pace.ParseDG14(w.Files[passport.DG14]))
		channel := must(key.Authenticate(t.Context(), w, must(sm.NewChannel(w.Preset, nil)), bytes.NewReader(v.TerminalPrivate)))
		hasKeys(t, v.Name, channel, key.Cipher, *v.Version1, 2)

		want := apdu.Command{INS: 0x86, Data: ber.Append(nil, 0x7c, ber.Append(nil, 0x80, v.TerminalPublic...)...), Ne: 256}
		if v.Command != nil {
			want = must(apdu.ParseCommand(v.Command))
		}
		last := len(w.sent) - 2
		old := must(sm.NewChannel(w.Preset, append(make([]byte, 15), byte(2*last))))
		equal(t, v.Name, w.sent[last].Marshal(), must(old.Protect(want)).Marshal())
	}
}

// BenchmarkPACE is the reader's side of ICAO's example on brainpoolP256r1. It takes turns with one
// P-256 ECDH of the standard library, so that both see the same machine.
func BenchmarkPACE(b *testing.B) {
	v, key := vectors(b, "pace", 7)[0], must(ecdh.P256().GenerateKey(rand.Reader))
	const batch = 100
	var theirs time.Duration
	for b.Loop() {
		must(pace.Run(b.Context(), v.replay(b), v.suite(), v.password(), v.terminalDraws()))
		b.StopTimer()
		start := time.Now()
		for range batch {
			must(key.ECDH(key.PublicKey()))
		}
		theirs += time.Since(start)
		b.StartTimer()
	}
	b.ReportMetric(batch*b.Elapsed().Seconds()/theirs.Seconds(), "ECDHs/op")
}

// FuzzAnswers puts one answer of its own into a recorded run.
func FuzzAnswers(f *testing.F) {
	all := vectors(f, "pace", 7)[:3]
	for i, v := range all {
		for step, x := range v.Exchanges {
			f.Add(byte(i), byte(step), []byte(x.Response))
		}
	}
	f.Fuzz(func(t *testing.T, which, step byte, answer []byte) {
		v, i := all[int(which)%len(all)], -1
		card := cardFunc(func(apdu.Command) []byte {
			i++
			if i == int(step%5) {
				return answer
			}
			return v.Exchanges[min(i, 4)].Response
		})
		if channel, err := pace.Run(t.Context(), card, v.suite(), v.password(), v.terminalDraws()); err == nil {
			hasKeys(t, v.Name, channel, v.suite().Cipher, v.sessionKeys, 0)
		}
	})
}
