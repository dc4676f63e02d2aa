package group

import (
	"crypto/subtle"
	"math/big"

	"filippo.io/bigmod"
)

const uncompressed = 0x04

// curve is y² = x³ + ax + b modulo p, with a prime number of points.
type curve struct{ *Group }

// point is projective. The identity is (0 : 1 : 0).
type point struct{ x, y, z number }

// calculator is a curve's field and constants, for one operation.
type calculator struct {
	field
	a, b, b3 number
}

func (g curve) calculator() *calculator {
	c := &calculator{field: newField(g.p)}
	c.a, _ = c.read(g.A)
	c.b, _ = c.read(g.B)
	c.b3 = c.triple(c.b)
	return c
}

func (c *calculator) twice(n number) number  { return c.add(n, n) }
func (c *calculator) triple(n number) number { return c.add(c.twice(n), n) }

// ySquared is the right side of the curve's equation.
func (c *calculator) ySquared(x number) number {
	return c.add(c.mul(c.add(c.mul(x, x), c.a), x), c.b)
}

func (c *calculator) element(x, y number) Element { return Element{c.toNat(x), c.toNat(y)} }

func (g curve) parse(b []byte) (Element, bool) {
	size, c := g.p.Size(), g.calculator()
	if len(b) != 1+2*size || b[0] != uncompressed {
		return Element{}, false
	}
	x, xFits := c.read(b[1 : 1+size])
	y, yFits := c.read(b[1+size:])
	return c.element(x, y), xFits && yFits && c.mul(y, y) == c.ySquared(x)
}

// isIdentity looks for y = 0: the identity comes out as (0, 0), and no point has order 2.
func (g curve) isIdentity(e Element) bool { return e.y.IsZero() == 1 }

// sum is the complete formula of Renes, Costello and Batina (2016, algorithm 1). It also doubles
// and takes the identity, so there are no cases to tell apart.
func (c *calculator) sum(p, q *point) point {
	xx, yy, zz := c.mul(p.x, q.x), c.mul(p.y, q.y), c.mul(p.z, q.z)
	xy := c.sub(c.mul(c.add(p.x, p.y), c.add(q.x, q.y)), c.add(xx, yy)) // p.x·q.y + q.x·p.y
	xz := c.sub(c.mul(c.add(p.x, p.z), c.add(q.x, q.z)), c.add(xx, zz))
	yz := c.sub(c.mul(c.add(p.y, p.z), c.add(q.y, q.z)), c.add(yy, zz))
	azz := c.mul(c.a, zz)
	t := c.add(c.mul(c.a, xz), c.mul(c.b3, zz))
	minus, plus := c.sub(yy, t), c.add(yy, t)
	u := c.add(c.triple(xx), azz)
	v := c.add(c.mul(c.b3, xz), c.mul(c.a, c.sub(xx, azz)))
	return point{
		x: c.sub(c.mul(xy, minus), c.mul(yz, v)),
		y: c.add(c.mul(minus, plus), c.mul(u, v)),
		z: c.add(c.mul(yz, plus), c.mul(xy, u)),
	}
}

// times16 doubles four times in modified Jacobian coordinates, at half the cost of sum. Doubling
// has no special case, as no point has order 2.
func (c *calculator) times16(p *point) point {
	zz := c.mul(p.z, p.z)
	x, y, z, w := c.mul(p.x, p.z), c.mul(p.y, zz), p.z, c.mul(c.a, c.mul(zz, zz))
	y.assignIf(load(c.x, &z).IsZero(), &number{1}) // or the identity would become (0 : 0 : 0)
	for range 4 {
		yy2 := c.twice(c.mul(y, y))
		s, u := c.twice(c.mul(x, yy2)), c.twice(c.mul(yy2, yy2))
		slope := c.add(c.triple(c.mul(x, x)), w)
		x = c.sub(c.mul(slope, slope), c.twice(s))
		z, w = c.twice(c.mul(y, z)), c.twice(c.mul(u, w))
		y = c.sub(c.mul(slope, c.sub(s, x)), u)
	}
	return point{c.mul(x, z), y, c.mul(z, c.mul(z, z))}
}

func projective(e Element) *point { return &point{fromNat(e.x), fromNat(e.y), number{1}} }

// multiplyAdd takes k four bits at a time, and reads the whole table for each.
func (g curve) multiplyAdd(k []byte, e Element, addend *Element) Element {
	c, table := g.calculator(), [16]point{{y: number{1}}}
	for i := 1; i < len(table); i++ {
		table[i] = c.sum(&table[i-1], projective(e))
	}
	total := table[0]
	for _, b := range k {
		for _, digit := range [2]byte{b >> 4, b & 0x0f} {
			total = c.times16(&total)
			var multiple point
			for i := range table {
				on := uint(subtle.ConstantTimeByteEq(byte(i), digit))
				multiple.x.assignIf(on, &table[i].x)
				multiple.y.assignIf(on, &table[i].y)
				multiple.z.assignIf(on, &table[i].z)
			}
			total = c.sum(&total, &multiple)
		}
	}
	if addend != nil {
		total = c.sum(&total, projective(*addend))
	}
	inverse := c.invert(total.z)
	return c.element(c.mul(total.x, inverse), c.mul(total.y, inverse))
}

// encode is the point encoding of ICAO Doc 9303 part 11, appendix B. It computes both candidates.
func (g curve) encode(field *bigmod.Nat) Element {
	c, u := g.calculator(), fromNat(field)
	uu := c.mul(u, u)
	alpha := c.sub(number{}, uu)
	sum := c.add(alpha, c.mul(alpha, alpha))
	x := c.sub(number{}, c.mul(c.mul(c.b, c.add(number{1}, sum)), c.invert(c.mul(c.a, sum))))
	h := c.ySquared(x)
	p := c.prime() // p - 1 - (p+1)/4 is p - 2 - p/4, rounded down
	root := c.exp(h, p.Sub(p, new(big.Int).Rsh(p, 2)).Sub(p, big.NewInt(2)))
	y := c.mul(root, h)
	otherX, otherY := c.mul(alpha, x), c.mul(y, c.mul(uu, u))
	other := 1 ^ c.toNat(c.mul(root, y)).IsOne()
	x.assignIf(other, &otherX)
	y.assignIf(other, &otherY)
	// The encoding is not defined for 0, 1 and -1.
	y.assignIf(c.toNat(sum).IsZero(), &number{})
	return c.element(x, y)
}
