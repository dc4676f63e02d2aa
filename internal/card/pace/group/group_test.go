package group

import (
	"bytes"
	"crypto/ecdh"
	"errors"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func plus(b []byte, n int64) []byte {
	sum := new(big.Int).Add(new(big.Int).SetBytes(b), big.NewInt(n))
	return sum.FillBytes(make([]byte, len(b)))
}

func TestGeneratorsHaveTheirOrder(t *testing.T) {
	for _, g := range All() {
		base := must(g.Parse(g.Generator))
		if !bytes.Equal(g.Marshal(g.Multiply(plus(g.Order, 1), base)), g.Generator) {
			t.Errorf("%s: the order is wrong", g.Name)
		}
	}
}

func TestMultiplyMatchesTheStandardLibrary(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for id, theirs := range map[int]ecdh.Curve{12: ecdh.P256(), 15: ecdh.P384(), 18: ecdh.P521()} {
		g := ByID(id)
		peer := must(theirs.NewPrivateKey(must(g.GenerateKey(random)))).PublicKey()
		for _, k := range []PrivateKey{plus(make([]byte, len(g.Order)), 1), plus(g.Order, -1), must(g.GenerateKey(random))} {
			private := must(theirs.NewPrivateKey(k))
			if !bytes.Equal(g.Marshal(g.Multiply(k, g.Base)), private.PublicKey().Bytes()) ||
				!bytes.Equal(g.Secret(g.Multiply(k, must(g.Parse(peer.Bytes())))), must(private.ECDH(peer))) {
				t.Errorf("%s differs for %x", g.Name, k)
			}
		}
	}
}

func TestParseRefusesInvalidKeys(t *testing.T) {
	for _, g := range All() {
		size := len(g.P)
		bad := map[string][]byte{"empty": nil, "zero": {0}, "off by one": plus(g.Generator, 1), "too long": append(slices.Clone(g.Generator), 0)}
		if g.IsCurve() {
			x, y := g.Generator[1:1+size], g.Generator[1+size:]
			bad["(0, 0)"] = append([]byte{4}, make([]byte, 2*size)...)
			bad["compressed"], bad["hybrid"] = append([]byte{2}, x...), slices.Concat([]byte{6}, x, y)
			for i, name := range []string{"x + p", "y + p"} {
				pair := [2][]byte{x, y}
				if sum := new(big.Int).Add(new(big.Int).SetBytes(pair[i]), new(big.Int).SetBytes(g.P)).Bytes(); len(sum) == size {
					pair[i] = sum
					bad[name] = slices.Concat([]byte{4}, pair[0], pair[1])
				}
			}
		} else {
			bad["one"] = []byte{1}
			bad["p - 1"] = plus(g.P, -1)
			bad["p"] = g.P
			bad["p + 1"] = plus(g.P, 1)
		}
		for name, key := range bad {
			if _, err := g.Parse(key); !errors.Is(err, ErrElement) {
				t.Errorf("%s, %s: %v", g.Name, name, err)
			}
		}
	}
}

func TestPrivateKeysAreInRange(t *testing.T) {
	for _, g := range All() {
		largest := plus(g.Order, -1)
		if k := must(g.GenerateKey(bytes.NewReader(slices.Concat(g.Order, make([]byte, len(g.Order)), largest)))); !bytes.Equal(k, largest) {
			t.Errorf("%s: %x", g.Name, k)
		}
	}
}

func TestMappingsNeverGiveTheIdentity(t *testing.T) {
	for _, g := range []*Group{ByID(0), ByID(9)} {
		if _, err := g.MapGeneric(plus(g.Order, -1), g.Base); !errors.Is(err, ErrElement) {
			t.Errorf("%s, generic: %v", g.Name, err)
		}
		if e, err := g.MapGeneric(make([]byte, 16), g.Base); err != nil || !bytes.Equal(g.Marshal(e), g.Generator) {
			t.Errorf("%s, a nonce of zero: %v", g.Name, err)
		}
		for _, u := range [][]byte{{0}, {1}, plus(g.P, -1), g.P} {
			if _, err := g.MapIntegrated(u); !errors.Is(err, ErrElement) {
				t.Errorf("%s, integrated, %x: %v", g.Name, u, err)
			}
		}
	}
}

func TestIntegratedMappingStaysInTheGroup(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for _, g := range All() {
		for range 6 {
			u := make([]byte, len(g.P)+16)
			_, _ = random.Read(u)
			e, err := g.MapIntegrated(u)
			if err == nil {
				_, err = g.Parse(g.Marshal(e))
			}
			if (err != nil) != (g.Name == "P-224") {
				t.Errorf("%s, %x: %v", g.Name, u, err)
			}
		}
	}
}

// FuzzParse checks what is accepted against math/big.
func FuzzParse(f *testing.F) {
	for _, g := range All() {
		f.Add(g.ID, g.Generator)
	}
	f.Fuzz(func(t *testing.T, id int, key []byte) {
		g := ByID(id)
		if g == nil {
			return
		}
		e, err := g.Parse(key)
		if err != nil {
			return
		}
		n := func(b []byte) *big.Int { return new(big.Int).SetBytes(b) }
		x, p := n(g.Secret(e)), n(g.P)
		left, right := big.NewInt(1), new(big.Int).Exp(x, n(g.Order), p)
		if g.IsCurve() {
			left.Exp(n(key[1+len(g.P):]), big.NewInt(2), p)
			right.Mul(x, x).Add(right, n(g.A)).Mul(right, x).Add(right, n(g.B)).Mod(right, p)
		}
		if left.Cmp(right) != 0 || !bytes.Equal(g.Marshal(e), bytes.TrimLeft(key, "\x00")) {
			t.Errorf("%s took %x", g.Name, key)
		}
	})
}
