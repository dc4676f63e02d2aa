// Package group is the arithmetic of PACE and Chip Authentication: the 14 standard groups, as one
// generic curve and one DH group. Nothing in it branches or indexes on a secret.
package group

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"filippo.io/bigmod"
)

// ErrElement means that a key, or a mapped generator, is outside the group or is its identity.
var ErrElement = errors.New("not a valid element of the group")

// An Element is a member of a group other than its identity. Only this package makes one, so none
// is used unchecked.
type Element struct {
	x, y *bigmod.Nat // y is nil in a DH group
}

// Parameters define a group, in big-endian bytes. A and B are empty for DH.
type Parameters struct{ P, A, B, Generator, Order []byte }

// Group is one of the standard groups. It may be used from several goroutines.
type Group struct {
	ID   int    // the standardized domain parameter
	Name string // as people know it
	OID  string // of a named curve, with dots
	Parameters
	Base Element

	p, order   *bigmod.Modulus
	arithmetic arithmetic
}

// arithmetic is what differs between a curve and a DH group. It is written additively.
type arithmetic interface {
	parse(b []byte) (e Element, ok bool)
	// multiplyAdd returns k·e, plus the addend if there is one. The result may be the identity.
	multiplyAdd(k []byte, e Element, addend *Element) Element
	// encode maps a field element into the group. The result may be the identity.
	encode(u *bigmod.Nat) Element
	isIdentity(e Element) bool
}

// All returns the groups in the order of their IDs.
var All = sync.OnceValue(func() []*Group {
	var all []*Group
	for _, d := range standard {
		all = append(all, d.group())
	}
	return all
})

// group ignores errors, since its input is constant and the tests check every group.
func (d definition) group() *Group {
	unhex := func(s string) []byte {
		b, _ := hex.DecodeString(s)
		return b
	}
	g := &Group{ID: d.id, Name: d.name, OID: d.oid}
	g.Parameters = Parameters{P: unhex(d.p), A: unhex(d.a), B: unhex(d.b), Order: unhex(d.order)}
	g.p, _ = bigmod.NewModulus(g.P)
	g.order, _ = bigmod.NewModulus(g.Order)
	g.Base.x, _ = bigmod.NewNat().SetBytes(unhex(d.x), g.p)
	if g.IsCurve() {
		g.arithmetic = curve{g}
		g.Base.y, _ = bigmod.NewNat().SetBytes(unhex(d.y), g.p)
	} else {
		g.arithmetic = dh{g}
	}
	g.Generator = g.Marshal(g.Base)
	return g
}

// Find returns the first group that matches, or nil.
func Find(matches func(*Group) bool) *Group {
	if i := slices.IndexFunc(All(), matches); i >= 0 {
		return All()[i]
	}
	return nil
}

// ByID returns nil for an ID that is not standard.
func ByID(id int) *Group { return Find(func(g *Group) bool { return g.ID == id }) }

func (g *Group) IsCurve() bool { return len(g.A) > 0 }

// Parse reads and validates a public key: an uncompressed point, or a number in the subgroup.
func (g *Group) Parse(key []byte) (Element, error) {
	e, ok := g.arithmetic.parse(key)
	if !ok {
		return Element{}, fmt.Errorf("%w %s", ErrElement, g.Name)
	}
	return e, nil
}

// Marshal encodes a public key. A point has its full width, and a DH key no leading zeros.
func (g *Group) Marshal(e Element) []byte {
	if g.IsCurve() {
		return slices.Concat([]byte{uncompressed}, e.x.Bytes(g.p), e.y.Bytes(g.p))
	}
	return bytes.TrimLeft(e.x.Bytes(g.p), "\x00")
}

// Secret encodes a shared secret, at its full width. Of a point it is x.
func (g *Group) Secret(e Element) []byte { return e.x.Bytes(g.p) }

// PrivateKey is a number from 1 to the group's order less 1, as wide as the order.
type PrivateKey []byte

// GenerateKey draws a private key. It draws again until a number is in range, which reveals
// nothing about the number that it keeps.
func (g *Group) GenerateKey(random io.Reader) (PrivateKey, error) {
	k := make(PrivateKey, g.order.Size())
	for {
		if _, err := io.ReadFull(random, k); err != nil {
			return nil, fmt.Errorf("reading randomness: %w", err)
		}
		excessBits := 8*len(k) - g.order.BitLen()
		k[0] &= 0xff >> excessBits
		n, err := bigmod.NewNat().SetBytes(k, g.order)
		belowOrder := err == nil
		if belowOrder && n.IsZero() == 0 {
			return k, nil
		}
	}
}

// Multiply returns k·e, or e^k in a DH group. As the order is prime, that is never the identity.
func (g *Group) Multiply(k PrivateKey, e Element) Element { return g.arithmetic.multiplyAdd(k, e, nil) }

// MapGeneric returns the generator of the generic mapping: nonce·Base + shared.
func (g *Group) MapGeneric(nonce []byte, shared Element) (Element, error) {
	return g.refuseIdentity(g.arithmetic.multiplyAdd(nonce, g.Base, &shared))
}

// HasIntegratedMapping is false for P-224, whose prime is not 3 modulo 4.
func (g *Group) HasIntegratedMapping() bool {
	primeModulo4 := g.P[len(g.P)-1] % 4
	return !g.IsCurve() || primeModulo4 == 3
}

// FieldBits is the size of the prime.
func (g *Group) FieldBits() int { return g.p.BitLen() }

// MapIntegrated returns the generator of the integrated mapping, for a number of any length.
func (g *Group) MapIntegrated(number []byte) (Element, error) {
	if !g.HasIntegratedMapping() {
		return Element{}, fmt.Errorf("%s has no integrated mapping", g.Name)
	}
	// bigmod reads a number only below some modulus.
	bound, _ := bigmod.NewModulus(bytes.Repeat([]byte{0xff}, len(number)+1))
	wide, _ := bigmod.NewNat().SetBytes(number, bound)
	reduced := bigmod.NewNat().Mod(wide, g.p)
	return g.refuseIdentity(g.arithmetic.encode(reduced))
}

func (g *Group) refuseIdentity(e Element) (Element, error) {
	if g.arithmetic.isIdentity(e) {
		return Element{}, fmt.Errorf("%w %s", ErrElement, g.Name)
	}
	return e, nil
}
