package p192

import (
	"bytes"
	"crypto/elliptic"
	"encoding/hex"
	"errors"
	"math/big"
	"math/rand/v2"
	"testing"
)

func number(s string) *big.Int {
	n, _ := new(big.Int).SetString(s, 16)
	return n
}

func octets(n *big.Int) []byte { return n.FillBytes(make([]byte, Size)) }

// generic is P-192 of FIPS 186-4 on the standard library's math/big code.
var generic = &elliptic.CurveParams{
	P:       number("fffffffffffffffffffffffffffffffeffffffffffffffff"),
	N:       number("ffffffffffffffffffffffff99def836146bc9b1b4d22831"),
	B:       number("64210519e59c80e70fa7e9ab72243049feb8deecc146b9b1"),
	Gx:      number("188da80eb03090f67cbf20eb43a18800f4ff0afd82ff1012"),
	Gy:      number("07192b95ffc8da78631011ed6b24cdd573f977a11e794811"),
	BitSize: 192,
}

func key(t testing.TB, d *big.Int) *PrivateKey {
	t.Helper()
	k, err := NewPrivateKey(octets(d))
	if err != nil {
		t.Fatal(err)
	}
	return k
}

// The first P-192 case of NIST's CAVS test for the ECC CDH primitive.
func TestNISTKnownAnswer(t *testing.T) {
	k := key(t, number("f17d3fea367b74d340851ca4270dcb24c271f445bed9d527"))
	if got := hex.EncodeToString(k.Public()); got != "02b15053401f57285637ec324c1cd2139e3a67de3739234b37" {
		t.Errorf("public key %s", got)
	}
	peer, _ := hex.DecodeString("0342ea6dd9969dd2a61fea1aac7f8e98edcc896c6e55857cc0")
	z, err := k.ECDH(peer)
	if err != nil || hex.EncodeToString(z) != "803d8ab2e5b6e6fca715737c3a82f7ce3c783124f6d51cd0" {
		t.Errorf("Z = %x, %v", z, err)
	}
}

//nolint:staticcheck // the deprecated generic curve is the independent implementation
func TestAgreesWithGenericCurve(t *testing.T) {
	var scalars []*big.Int
	for _, small := range []int64{1, 2, 3, 15, 16, 17, 255, 256} {
		scalars = append(scalars, big.NewInt(small), new(big.Int).Sub(generic.N, big.NewInt(small)))
	}
	for _, bit := range []uint{63, 64, 127, 128, 191} {
		power := new(big.Int).Lsh(big.NewInt(1), bit)
		scalars = append(scalars, power, new(big.Int).Sub(power, big.NewInt(1)))
	}
	random := rand.NewChaCha8([32]byte{1})
	for range 60 {
		b := make([]byte, Size)
		_, _ = random.Read(b)
		scalars = append(scalars, new(big.Int).SetBytes(b))
	}
	px, py := generic.Gx, generic.Gy
	for _, d := range scalars {
		k := key(t, d)
		x, y := generic.ScalarBaseMult(d.Bytes())
		if want := elliptic.MarshalCompressed(generic, x, y); !bytes.Equal(k.Public(), want) {
			t.Fatalf("d = %x: public key %x, want %x", d, k.Public(), want)
		}
		want, _ := generic.ScalarMult(px, py, d.Bytes())
		if z, err := k.ECDH(elliptic.MarshalCompressed(generic, px, py)); err != nil || !bytes.Equal(z, octets(want)) {
			t.Fatalf("d = %x: Z = %x, %v; want %x", d, z, err, want)
		}
		px, py = x, y
	}
}

// Random operands almost never reach the second carry, so every pair of extreme limbs is tried.
func TestFieldAtLimbEdges(t *testing.T) {
	edges := []uint64{0, 1, 2, 1 << 63, 1<<64 - 2, 1<<64 - 1}
	var elements []element
	for _, l0 := range edges {
		for _, l1 := range edges {
			for _, l2 := range edges {
				elements = append(elements, element{l0, l1, l2})
			}
		}
	}
	value := func(e element) *big.Int {
		n := new(big.Int)
		for _, limb := range []uint64{e.l2, e.l1, e.l0} {
			n.Lsh(n, 64).Or(n, new(big.Int).SetUint64(limb))
		}
		return n
	}
	for _, a := range elements {
		for _, b := range elements {
			x, y := value(a), value(b)
			want := []*big.Int{new(big.Int).Add(x, y), new(big.Int).Sub(x, y), new(big.Int).Mul(x, y)}
			for op, got := range []element{a.add(b), a.sub(b), a.mul(b)} {
				if got.bytes() != [Size]byte(octets(want[op].Mod(want[op], generic.P))) {
					t.Fatalf("%x %c %x = %x, want %x", x, "+-*"[op], y, got.bytes(), want[op])
				}
			}
		}
	}
}

func TestBadScalarsAndPointsAreRefused(t *testing.T) {
	for _, d := range [][]byte{nil, make([]byte, Size), octets(generic.N), bytes.Repeat([]byte{0xff}, Size)} {
		if _, err := NewPrivateKey(d); !errors.Is(err, ErrScalar) {
			t.Errorf("scalar %x: %v", d, err)
		}
	}
	k := key(t, big.NewInt(7))
	good := k.Public()
	for name, p := range map[string][]byte{
		"empty":          nil,
		"identity":       {0},
		"short":          good[:Size],
		"prefix 04":      append([]byte{4}, good[1:]...),
		"x = p, for 0":   append([]byte{2}, octets(generic.P)...),
		"x is off curve": append([]byte{2}, octets(big.NewInt(1))...),
	} {
		if _, err := k.ECDH(p); !errors.Is(err, ErrPoint) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func BenchmarkECDH(b *testing.B) {
	k := key(b, generic.Gx)
	peer := k.Public()
	for b.Loop() {
		if _, err := k.ECDH(peer); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "op/s")
}
