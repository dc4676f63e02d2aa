// Package p192 is ECDH on NIST P-192, which crypto/ecdh lacks. No branch or memory index
// depends on a private key.
package p192

import (
	"errors"
	"math/bits"
)

// Size is the length of a scalar or a coordinate, in bytes.
const Size = 24

var (
	ErrScalar = errors.New("the scalar is not between 1 and the order of P-192")
	ErrPoint  = errors.New("not a compressed point on P-192")
)

var order = element{0x146bc9b1b4d22831, 0xffffffff99def836, 0xffffffffffffffff}

// PrivateKey is a scalar from 1 to the order of the curve, exclusive.
type PrivateKey struct{ d [Size]byte }

func NewPrivateKey(scalar []byte) (*PrivateKey, error) {
	if len(scalar) != Size {
		return nil, ErrScalar
	}
	k := &PrivateKey{d: [Size]byte(scalar)}
	d := load(k.d)
	_, below := bits.Sub64(d.l0, order.l0, 0)
	_, below = bits.Sub64(d.l1, order.l1, below)
	_, below = bits.Sub64(d.l2, order.l2, below)
	isZero := d.l0|d.l1|d.l2 == 0
	if below == 0 || isZero {
		return nil, ErrScalar
	}
	return k, nil
}

// Public returns the compressed public point.
func (k *PrivateKey) Public() []byte {
	p := generator.times(&k.d)
	inverse := p.z.invert()
	x, y := p.x.mul(inverse).bytes(), p.y.mul(inverse).bytes()
	return append([]byte{2 | y[Size-1]&1}, x[:]...)
}

// decompress ignores which root the prefix asks for: a point and its negative give the same Z.
func decompress(q []byte) (p point, valid bool) {
	if len(q) != 1+Size {
		return p, false
	}
	if q[0] != 2 && q[0] != 3 {
		return p, false
	}
	x := load([Size]byte(q[1:]))
	ySquared := x.mul(x).mul(x).sub(x.triple()).add(curveB)
	y, onCurve := ySquared.sqrt()
	return point{x, y, one}, onCurve && x == x.canonical()
}

// Valid reports whether q is a compressed point on the curve.
func Valid(q []byte) bool {
	_, valid := decompress(q)
	return valid
}

// ECDH validates a compressed point and returns the shared x coordinate at full width.
// The curve's order is prime, so the product is never the identity.
func (k *PrivateKey) ECDH(peer []byte) ([]byte, error) {
	p, valid := decompress(peer)
	if !valid {
		return nil, ErrPoint
	}
	p = p.times(&k.d)
	z := p.x.mul(p.z.invert()).bytes()
	return z[:], nil
}

// Clear overwrites the scalar.
func (k *PrivateKey) Clear() { clear(k.d[:]) }
