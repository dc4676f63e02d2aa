package pace_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"slices"
	"testing"

	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim/passport"
)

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
		if !isOutcome(k, err, want) {
			t.Errorf("got %+v, %v; want %s", k, err, want)
		}
	}
}

func TestDG14ParametersMustMatchInEveryPart(t *testing.T) {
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
			want := pace.ErrUnsupported
			if bytes.Equal(part, key) {
				want = group.ErrElement
			}
			if _, err := pace.ParseDG14(altered); !errors.Is(err, want) {
				t.Errorf("%s, part %d: %v", g.Name, i, err)
			}
		}
	}
}

func FuzzDG14(f *testing.F) {
	f.Add(passport.New().Files[passport.DG14])
	for _, file := range dg14Cases() {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		k, err := pace.ParseDG14(file)
		if errors.Is(err, pace.ErrUnsupported) || errors.Is(err, pace.ErrNoChipAuth) || errors.Is(err, pace.ErrChipAuth) {
			return
		}
		if err != nil || k.Group == nil || k.Cipher.KeySize() == 0 {
			t.Errorf("%+v, %v", k, err)
		}
	})
}
