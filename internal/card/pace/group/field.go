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

// load copies n into x, and returns x.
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

func (f field) negate(a number) number { return f.sub(number{}, a) }

func (f field) exp(a number, e *big.Int) number {
	return fromNat(f.x.Exp(load(f.y, &a), e.Bytes(), f.p))
}

// prime is public, so math/big may work out exponents from it.
func (f field) prime() *big.Int { return new(big.Int).SetBytes(f.p.Nat().Bytes(f.p)) }

// invert raises a to the power p - 2. The result for 0 is 0.
func (f field) invert(a number) number {
	exponent := new(big.Int).Sub(f.prime(), big.NewInt(2))
	return f.exp(a, exponent)
}

// inverseSquareRoot returns 1/√a if a is a square. The prime must be 3 modulo 4.
func (f field) inverseSquareRoot(a number) number {
	// The exponent is p - 1 - (p+1)/4, which is p - 2 - ⌊p/4⌋.
	p := f.prime()
	quarter := new(big.Int).Rsh(p, 2)
	exponent := new(big.Int).Sub(p, quarter)
	exponent.Sub(exponent, big.NewInt(2))
	return f.exp(a, exponent)
}

// assignIf sets n to a if on is 1, and leaves it if on is 0.
func (n *number) assignIf(on uint, a *number) {
	for i := range n {
		n[i] ^= -on & (n[i] ^ a[i])
	}
}
