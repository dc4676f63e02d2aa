package pace_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

func object(tag ber.Tag, parts ...[]byte) []byte {
	return ber.Append(nil, tag, slices.Concat(parts...)...)
}
func set(infos ...[]byte) []byte { return object(0x31, infos...) }
func bsi(arcs ...byte) []byte    { return object(0x06, []byte{4, 0, 0x7f, 0, 7, 2, 2}, arcs) }

func integers(values ...byte) (b []byte) {
	for _, v := range values {
		b = append(b, 2, 1, v)
	}
	return b
}

func paceInfo(mapping, cipher byte, versionAndGroup ...byte) []byte {
	return object(0x30, bsi(4, mapping, cipher), integers(versionAndGroup...))
}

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
		if err == nil && s.String() != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %+v, %v; want %s", s, err, want)
		}
	}
}

func dg14(infos ...[]byte) []byte { return object(0x6e, set(infos...)) }

func keyInfo(agreement byte, spki []byte, id ...byte) []byte {
	return object(0x30, bsi(1, agreement), spki, integers(id...))
}

func chipInfo(cipher byte, versionAndID ...byte) []byte {
	return object(0x30, bsi(3, 2, cipher), integers(versionAndID...))
}

func spki(oid string, parameters, key []byte) []byte {
	return object(0x30, object(0x30, object(0x06, []byte(oid)), parameters), object(0x03, []byte{0}, key))
}

// numbered is a key whose group is given by its ID. The generator stands in for the key.
func numbered(id byte) []byte {
	return spki("\x04\x00\x7f\x00\x07\x01\x02", integers(id), group.ByID(int(id)).Generator)
}

func dg14Cases() map[string][]byte {
	g := group.ByID(0)
	named := must(x509.MarshalPKIXPublicKey(must(ecdh.P384().GenerateKey(rand.Reader)).PublicKey()))
	pkcs3 := spki("\x2a\x86\x48\x86\xf7\x0d\x01\x03\x01", object(0x30, object(2, g.P), object(2, g.Generator)), object(2, []byte{0}, g.Generator))
	return map[string][]byte{
		"P-384, AES-192":               dg14(chipInfo(1, 1), chipInfo(3, 1), keyInfo(2, named)),
		"DH 1024/160, 3DES":            dg14(keyInfo(1, pkcs3)), // no cipher is named
		"P-192, AES-256":               dg14(keyInfo(2, numbered(9), 1), keyInfo(2, numbered(8), 2), chipInfo(4, 1, 2), chipInfo(2, 1, 1)),
		"brainpoolP192r1, AES-128":     dg14(keyInfo(2, numbered(9)), chipInfo(2, 1, 65), chipInfo(4, 2, 65)),
		"not for version 1":            dg14(keyInfo(2, numbered(9)), chipInfo(2, 2)),
		"has no key":                   dg14(paceInfo(2, 2, 2, 13)),
		"key in its DG14 is malformed": dg14(keyInfo(2, object(0x30))),
		"its DG14 is malformed":        set(),
		"the limit is 16":              dg14(bytes.Repeat(keyInfo(2, numbered(9)), 17)),
	}
}

func TestDG14(t *testing.T) {
	for want, file := range dg14Cases() {
		k, err := pace.ParseDG14(file)
		if err == nil && k.String() != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %+v, %v; want %s", k, err, want)
		}
	}
}

func TestExplicitParametersMustMatchInEveryPart(t *testing.T) {
	for _, g := range []*group.Group{curve.Group, dh.Group} {
		file := passport.ChipKey{Group: g, Cipher: sm.AES128, Private: group.PrivateKey{2}}.DG14()
		key := g.Marshal(g.Multiply(group.PrivateKey{2}, g.Base))
		parts := [][]byte{g.P, g.Generator, g.Order, key}
		if g.IsCurve() {
			parts = append(parts, g.A, g.B, append(slices.Clone(g.Order), integers(1)...))
		}
		for i, part := range parts {
			altered := slices.Clone(file)
			altered[bytes.Index(file, part)+len(part)-1] ^= 2
			if _, err := pace.ParseDG14(altered); i != 3 && !errors.Is(err, pace.ErrUnsupported) || i == 3 && !errors.Is(err, group.ErrElement) {
				t.Errorf("%s, part %d: %v", g.Name, i, err)
			}
		}
	}
}

func TestChipAuthentication(t *testing.T) {
	for i, c := range ciphers {
		for _, method := range []pace.Method{pace.PACE, pace.BAC} {
			w := newWire()
			w.chipKey(passport.ChipKey{Group: []*group.Group{curve.Group, dh.Group}[i%2], Cipher: c, ID: [][]byte{{0x81}, nil, {1, 2}, {0}}[i]})
			if s := w.reads(t, fmt.Sprint(c, method), pace.Access{Password: mrz, Method: method, ChipAuth: true}); s.ChipKey.Cipher != c {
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
		if private[1]++; private[1] == 0 {
			private[0]++
		}
	}
	random := io.MultiReader(bytes.NewReader(append(make([]byte, len(g.Order)-2), private...)), w.Rand)
	if _, err := must(pace.ParseDG14(w.Files[passport.DG14])).Authenticate(t.Context(), w, must(sm.NewChannel(w.Preset, nil)), random); err != nil {
		t.Error(err)
	}
}

func TestACopyFailsChipAuthentication(t *testing.T) {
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

func FuzzCardAccess(f *testing.F) {
	f.Add([]byte(vectors(f, "pace", 7)[3].CardAccess))
	f.Fuzz(func(t *testing.T, file []byte) {
		s, err := pace.Choose(file)
		if err != nil && !errors.Is(err, pace.ErrUnsupported) && !errors.Is(err, pace.ErrNotOffered) ||
			err == nil && (s.Group == nil || s.Cipher.KeySize() == 0 || s.Integrated && !s.Group.HasIntegratedMapping()) {
			t.Errorf("%+v, %v", s, err)
		}
	})
}

func FuzzDG14(f *testing.F) {
	f.Add(passport.New().Files[passport.DG14])
	for _, file := range dg14Cases() {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		k, err := pace.ParseDG14(file)
		if err != nil && !errors.Is(err, pace.ErrUnsupported) && !errors.Is(err, pace.ErrNoChipAuth) && !errors.Is(err, pace.ErrChipAuth) ||
			err == nil && (k.Group == nil || k.Cipher.KeySize() == 0) {
			t.Errorf("%+v, %v", k, err)
		}
	})
}
