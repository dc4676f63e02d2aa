package group

import (
	"crypto/subtle"

	"filippo.io/bigmod"
)

// uncompressed is the first byte of a point that is encoded as x and y.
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
	size := g.p.Size()
	if len(b) != 1+2*size || b[0] != uncompressed {
		return Element{}, false
	}
	c := g.calculator()
	x, xFits := c.read(b[1 : 1+size])
	y, yFits := c.read(b[1+size:])
	if !xFits || !yFits {
		return Element{}, false
	}
	onCurve := c.mul(y, y) == c.ySquared(x)
	return c.element(x, y), onCurve
}

// isIdentity looks for y = 0: the identity comes out as (0, 0), and no point has order 2.
func (g curve) isIdentity(e Element) bool { return e.y.IsZero() == 1 }

// sum is the complete formula of Renes, Costello and Batina (2016, algorithm 1). It also doubles
// and takes the identity, so there are no cases to tell apart.
func (c *calculator) sum(p, q *point) point {
	xx := c.mul(p.x, q.x)
	yy := c.mul(p.y, q.y)
	zz := c.mul(p.z, q.z)
	xy := c.sub(c.mul(c.add(p.x, p.y), c.add(q.x, q.y)), c.add(xx, yy)) // p.x·q.y + q.x·p.y
	xz := c.sub(c.mul(c.add(p.x, p.z), c.add(q.x, q.z)), c.add(xx, zz))
	yz := c.sub(c.mul(c.add(p.y, p.z), c.add(q.y, q.z)), c.add(yy, zz))
	azz := c.mul(c.a, zz)
	t := c.add(c.mul(c.a, xz), c.mul(c.b3, zz))
	minus := c.sub(yy, t)
	plus := c.add(yy, t)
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
	x := c.mul(p.x, p.z)
	y := c.mul(p.y, zz)
	z := p.z
	w := c.mul(c.a, c.mul(zz, zz)) // a·z⁴
	isIdentity := load(c.x, &z).IsZero()
	y.assignIf(isIdentity, &number{1}) // or the identity would become (0 : 0 : 0)
	for range 4 {
		yy2 := c.twice(c.mul(y, y))
		s := c.twice(c.mul(x, yy2))
		u := c.twice(c.mul(yy2, yy2))
		slope := c.add(c.triple(c.mul(x, x)), w)
		x = c.sub(c.mul(slope, slope), c.twice(s))
		z = c.twice(c.mul(y, z))
		w = c.twice(c.mul(u, w))
		y = c.sub(c.mul(slope, c.sub(s, x)), u)
	}
	return point{c.mul(x, z), y, c.mul(z, c.mul(z, z))}
}

func projective(e Element) *point { return &point{fromNat(e.x), fromNat(e.y), number{1}} }

// multiples holds 0 to 15 times a point.
type multiples [16]point

// lookup reads every entry, so that its time and memory accesses do not depend on the digit.
func (m *multiples) lookup(digit byte) point {
	var p point
	for i := range m {
		isWanted := uint(subtle.ConstantTimeByteEq(byte(i), digit))
		p.x.assignIf(isWanted, &m[i].x)
		p.y.assignIf(isWanted, &m[i].y)
		p.z.assignIf(isWanted, &m[i].z)
	}
	return p
}

// multiplyAdd takes k four bits at a time.
func (g curve) multiplyAdd(k []byte, e Element, addend *Element) Element {
	c := g.calculator()
	identity := point{y: number{1}}
	table := multiples{identity}
	for i := 1; i < len(table); i++ {
		table[i] = c.sum(&table[i-1], projective(e))
	}
	total := identity
	for _, b := range k {
		for _, digit := range [2]byte{b >> 4, b & 0x0f} {
			total = c.times16(&total)
			multiple := table.lookup(digit)
			total = c.sum(&total, &multiple)
		}
	}
	if addend != nil {
		total = c.sum(&total, projective(*addend))
	}
	inverse := c.invert(total.z)
	return c.element(c.mul(total.x, inverse), c.mul(total.y, inverse))
}

// encode is the point encoding of ICAO Doc 9303 part 11, appendix B. One of two candidates is on
// the curve. It computes both, so that its time does not show which.
func (g curve) encode(field *bigmod.Nat) Element {
	c := g.calculator()
	u := fromNat(field)
	uu := c.mul(u, u)
	alpha := c.negate(uu)
	sum := c.add(alpha, c.mul(alpha, alpha))

	// x = -b·(1 + α + α²) / (a·(α + α²))
	numerator := c.mul(c.b, c.add(number{1}, sum))
	denominator := c.mul(c.a, sum)
	x := c.negate(c.mul(numerator, c.invert(denominator)))
	h := c.ySquared(x)
	inverseRoot := c.inverseSquareRoot(h)
	y := c.mul(inverseRoot, h)

	otherX := c.mul(alpha, x)
	otherY := c.mul(y, c.mul(uu, u))
	isSquare := c.toNat(c.mul(inverseRoot, y)).IsOne()
	x.assignIf(1^isSquare, &otherX)
	y.assignIf(1^isSquare, &otherY)

	// The encoding is not defined for 0, 1 and -1. A y of zero makes the result the identity.
	isUndefined := c.toNat(sum).IsZero()
	y.assignIf(isUndefined, &number{})
	return c.element(x, y)
}
