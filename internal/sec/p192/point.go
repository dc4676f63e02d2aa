package p192

import "crypto/subtle"

// point is projective, with the identity at (0, 1, 0). The formulas are the complete ones of
// Renes, Costello and Batina (2016) for a = -3, so no input is a special case.
type point struct{ x, y, z element }

var (
	curveB    = element{0xfeb8deecc146b9b1, 0x0fa7e9ab72243049, 0x64210519e59c80e7}
	generator = point{
		x: element{0xf4ff0afd82ff1012, 0x7cbf20eb43a18800, 0x188da80eb03090f6},
		y: element{0x73f977a11e794811, 0x631011ed6b24cdd5, 0x07192b95ffc8da78},
		z: one,
	}
)

func (p point) add(q point) point {
	xx := p.x.mul(q.x)
	yy := p.y.mul(q.y)
	zz := p.z.mul(q.z)
	xy := p.x.add(p.y).mul(q.x.add(q.y)).sub(xx.add(yy))
	yz := p.y.add(p.z).mul(q.y.add(q.z)).sub(yy.add(zz))
	xz := p.x.add(p.z).mul(q.x.add(q.z)).sub(xx.add(zz))
	minus, plus, u, v := terms(xx, yy, zz, xz)
	return point{
		x: plus.mul(xy).sub(yz.mul(u)),
		y: plus.mul(minus).add(v.mul(u)),
		z: minus.mul(yz).add(xy.mul(v)),
	}
}

func (p point) double() point {
	xx := p.x.mul(p.x)
	yy := p.y.mul(p.y)
	zz := p.z.mul(p.z)
	x2 := p.x.add(p.x)
	xy := x2.mul(p.y)
	xz := x2.mul(p.z)
	yz := p.y.add(p.y).mul(p.z)
	minus, plus, u, v := terms(xx, yy, zz, xz)
	z := yz.add(yz).mul(yy)
	return point{
		x: plus.mul(xy).sub(yz.mul(u)),
		y: plus.mul(minus).add(v.mul(u)),
		z: z.add(z),
	}
}

// terms computes what addition and doubling have in common.
func terms(xx, yy, zz, xz element) (minus, plus, u, v element) {
	w := xz.sub(curveB.mul(zz)).triple()
	zz3 := zz.triple()
	u = curveB.mul(xz).sub(zz3.add(xx)).triple()
	v = xx.triple().sub(zz3)
	return yy.sub(w), yy.add(w), u, v
}

// times takes the scalar four bits at a time, and reads the whole table for each window.
func (p point) times(scalar *[Size]byte) point {
	table := [16]point{{y: one}, p}
	for i := 2; i < len(table); i += 2 {
		table[i] = table[i/2].double()
		table[i+1] = table[i].add(p)
	}
	sum := table[0]
	for _, b := range scalar {
		for _, window := range [2]byte{b >> 4, b & 0x0f} {
			var q point
			for i := range table {
				mask := -uint64(subtle.ConstantTimeByteEq(byte(i), window))
				t := &table[i]
				q = point{choose(mask, t.x, q.x), choose(mask, t.y, q.y), choose(mask, t.z, q.z)}
			}
			sum = sum.double().double().double().double().add(q)
		}
	}
	return sum
}
