package group

import (
	"bytes"
	"math/big"

	"filippo.io/bigmod"
)

// dh is a subgroup of prime order of the numbers modulo p.
type dh struct{ *Group }

func (g dh) parse(b []byte) (Element, bool) {
	y, err := bigmod.NewNat().SetBytes(bytes.TrimLeft(b, "\x00"), g.p)
	if err != nil { // it is not below p
		return Element{}, false
	}
	if y.IsOne() == 1 {
		return Element{}, false
	}
	// The order is odd, so this refuses 0 and p-1 too.
	inSubgroup := bigmod.NewNat().Exp(y, g.Order, g.p).IsOne() == 1
	return Element{x: y}, inSubgroup
}

func (g dh) multiplyAdd(k []byte, e Element, addend *Element) Element {
	x := bigmod.NewNat().Exp(e.x, k, g.p)
	if addend != nil {
		x.Mul(addend.x, g.p)
	}
	return Element{x: x}
}

// encode raises u to the cofactor.
func (g dh) encode(u *bigmod.Nat) Element {
	p := new(big.Int).SetBytes(g.P)
	order := new(big.Int).SetBytes(g.Order)
	cofactor := new(big.Int).Div(p, order)
	return g.multiplyAdd(cofactor.Bytes(), Element{x: u}, nil)
}

// isIdentity counts 0 too, which is what encode makes of 0.
func (g dh) isIdentity(e Element) bool { return e.x.IsOne()|e.x.IsZero() == 1 }
