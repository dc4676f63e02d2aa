package group

import (
	"math/big"
	"math/bits"

	"filippo.io/bigmod"
)

// number is an element of a curve's field. It is a value, so that formulas read as they are
// written and allocate nothing.
type number [(521 + bits.UintSize - 1) / bits.UintSize]uint

// field does bigmod's arithmetic on numbers. It has scratch space, and serves one goroutine.
type field struct {
	p    *bigmod.Modulus
	x, y *bigmod.Nat
}

func newField(p *bigmod.Modulus) field {
	return field{p, bigmod.NewNat().ExpandFor(p), bigmod.NewNat().ExpandFor(p)}
}

func fromNat(x *bigmod.Nat) (n number) {
	copy(n[:], x.Bits())
	return n
}

func load(x *bigmod.Nat, n *number) *bigmod.Nat {
	copy(x.Bits(), n[:])
	return x
}

func (f field) toNat(n number) *bigmod.Nat { return load(bigmod.NewNat().ExpandFor(f.p), &n) }

// read refuses a number that is not below p.
func (f field) read(b []byte) (number, bool) {
	_, err := f.x.SetBytes(b, f.p)
	return fromNat(f.x), err == nil
}

func (f field) add(a, b number) number { return fromNat(load(f.x, &a).Add(load(f.y, &b), f.p)) }
func (f field) sub(a, b number) number { return fromNat(load(f.x, &a).Sub(load(f.y, &b), f.p)) }
func (f field) mul(a, b number) number { return fromNat(load(f.x, &a).Mul(load(f.y, &b), f.p)) }

func (f field) exp(a number, e *big.Int) number {
	return fromNat(f.x.Exp(load(f.y, &a), e.Bytes(), f.p))
}

// prime is public, so math/big may work out exponents from it.
func (f field) prime() *big.Int { return new(big.Int).SetBytes(f.p.Nat().Bytes(f.p)) }

// invert makes 0 of 0.
func (f field) invert(a number) number { return f.exp(a, new(big.Int).Sub(f.prime(), big.NewInt(2))) }

// assignIf sets n to a if on is 1, and leaves it if on is 0.
func (n *number) assignIf(on uint, a *number) {
	for i := range n {
		n[i] ^= -on & (n[i] ^ a[i])
	}
}
