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
	// The order is odd, so this refuses 0 and p-1 too.
	return Element{x: y}, err == nil && y.IsOne() == 0 && bigmod.NewNat().Exp(y, g.Order, g.p).IsOne() == 1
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
	cofactor := new(big.Int).Div(new(big.Int).SetBytes(g.P), new(big.Int).SetBytes(g.Order))
	return g.multiplyAdd(cofactor.Bytes(), Element{x: u}, nil)
}

// isIdentity counts 0 too, which is what encode makes of 0.
func (g dh) isIdentity(e Element) bool { return e.x.IsOne()|e.x.IsZero() == 1 }
