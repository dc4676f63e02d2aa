package p192

import (
	"encoding/binary"
	"math/bits"
)

// element is an integer modulo p = 2^192 - 2^64 - 1, low limb first. It may hold any value
// below 2^192; only canonical brings it below p.
type element struct{ l0, l1, l2 uint64 }

var one = element{l0: 1}

func load(b [Size]byte) element {
	be := binary.BigEndian
	return element{be.Uint64(b[16:]), be.Uint64(b[8:]), be.Uint64(b[:])}
}

func (a element) bytes() (b [Size]byte) {
	a = a.canonical()
	binary.BigEndian.PutUint64(b[:], a.l2)
	binary.BigEndian.PutUint64(b[8:], a.l1)
	binary.BigEndian.PutUint64(b[16:], a.l0)
	return b
}

func (a element) canonical() element {
	// Adding 2^192 - p carries exactly when a >= p.
	l0, c := bits.Add64(a.l0, 1, 0)
	l1, c := bits.Add64(a.l1, 1, c)
	l2, c := bits.Add64(a.l2, 0, c)
	return choose(-c, element{l0, l1, l2}, a)
}

// choose returns a if mask is all ones, and b if it is zero.
func choose(mask uint64, a, b element) element {
	return element{b.l0 ^ mask&(a.l0^b.l0), b.l1 ^ mask&(a.l1^b.l1), b.l2 ^ mask&(a.l2^b.l2)}
}

// fold adds a small multiple of 2^192, which is 2^64 + 1 modulo p.
func fold(l0, l1, l2, top uint64) element {
	l0, c := bits.Add64(l0, top, 0)
	l1, c = bits.Add64(l1, top, c)
	l2, top = bits.Add64(l2, 0, c)
	// After a second carry the value is tiny, so this cannot reach l2.
	l0, c = bits.Add64(l0, top, 0)
	return element{l0, l1 + top + c, l2}
}

func (a element) add(b element) element {
	l0, c := bits.Add64(a.l0, b.l0, 0)
	l1, c := bits.Add64(a.l1, b.l1, c)
	l2, c := bits.Add64(a.l2, b.l2, c)
	return fold(l0, l1, l2, c)
}

func (a element) sub(b element) element {
	l0, c := bits.Sub64(a.l0, b.l0, 0)
	l1, c := bits.Sub64(a.l1, b.l1, c)
	l2, top := bits.Sub64(a.l2, b.l2, c)
	// The mirror of fold.
	l0, c = bits.Sub64(l0, top, 0)
	l1, c = bits.Sub64(l1, top, c)
	l2, top = bits.Sub64(l2, 0, c)
	l0, c = bits.Sub64(l0, top, 0)
	return element{l0, l1 - top - c, l2}
}

func (a element) triple() element { return a.add(a).add(a) }

// row returns a times one limb.
func (a element) row(b uint64) (r0, r1, r2, r3 uint64) {
	h0, r0 := bits.Mul64(a.l0, b)
	h1, r1 := bits.Mul64(a.l1, b)
	h2, r2 := bits.Mul64(a.l2, b)
	r1, c := bits.Add64(r1, h0, 0)
	r2, c = bits.Add64(r2, h1, c)
	return r0, r1, r2, h2 + c
}

func (a element) mul(b element) element {
	t0, t1, t2, t3 := a.row(b.l0)
	r0, r1, r2, r3 := a.row(b.l1)
	t1, c := bits.Add64(t1, r0, 0)
	t2, c = bits.Add64(t2, r1, c)
	t3, c = bits.Add64(t3, r2, c)
	t4 := r3 + c
	r0, r1, r2, r3 = a.row(b.l2)
	t2, c = bits.Add64(t2, r0, 0)
	t3, c = bits.Add64(t3, r1, c)
	t4, c = bits.Add64(t4, r2, c)
	t5 := r3 + c

	// The reduction of FIPS 186-4, D.2.1: add (t3,t3,0), (0,t4,t4) and (t5,t5,t5).
	t0, c = bits.Add64(t0, t3, 0)
	t1, c = bits.Add64(t1, t3, c)
	t2, top := bits.Add64(t2, 0, c)
	t1, c = bits.Add64(t1, t4, 0)
	t2, c = bits.Add64(t2, t4, c)
	top += c
	t0, c = bits.Add64(t0, t5, 0)
	t1, c = bits.Add64(t1, t5, c)
	t2, c = bits.Add64(t2, t5, c)
	return fold(t0, t1, t2, top+c)
}

// pow branches on the exponent, which is always a public constant.
func (a element) pow(exponent element) element {
	r := one
	for _, limb := range []uint64{exponent.l2, exponent.l1, exponent.l0} {
		for i := 63; i >= 0; i-- {
			r = r.mul(r)
			if limb>>i&1 == 1 {
				r = r.mul(a)
			}
		}
	}
	return r
}

// invert raises a to p - 2.
func (a element) invert() element { return a.pow(element{1<<64 - 3, 1<<64 - 2, 1<<64 - 1}) }

// sqrt raises a to (p + 1) / 4, which gives a root if there is one.
func (a element) sqrt() (element, bool) {
	r := a.pow(element{3 << 62, 1<<64 - 1, 1<<62 - 1})
	return r, r.mul(r).canonical() == a.canonical()
}
