package board

// longestData is the most that an extended frame holds.
const longestData = 265

type frameKind int

const (
	noFrame frameKind = iota
	ackFrame
	nackFrame
	commandFrame
)

func total(data []byte) (sum byte) {
	for _, c := range data {
		sum += c
	}
	return sum
}

func framed(data []byte) []byte {
	f, n := []byte{0, 0, 0xff}, len(data)
	if n > 255 {
		f = append(f, 0xff, 0xff, byte(n>>8), byte(n), -byte(n>>8)-byte(n))
	} else {
		f = append(f, byte(n), -byte(n))
	}
	return append(append(f, data...), -total(data), 0)
}

// A receiver holds a frame so far, from its 00 FF on. Like the chip, it drops a bad one in silence.
type receiver []byte

func (r *receiver) add(c byte) (frameKind, []byte) {
	f := append(*r, c)
	*r = nil
	switch {
	case len(f) <= 2 && c == 0:
		*r = receiver{0}
		return noFrame, nil
	case len(f) == 1 || f[1] != 0xff:
		return noFrame, nil
	case len(f) < 4 || len(f) < 7 && f[2] == 0xff && f[3] == 0xff:
		*r = f
		return noFrame, nil
	case f[2] == 0 && f[3] == 0xff:
		return ackFrame, nil
	case f[2] == 0xff && f[3] == 0:
		return nackFrame, nil
	}
	size, length, rest := int(f[2]), f[2:4], f[4:]
	if f[2] == 0xff && f[3] == 0xff {
		size, length, rest = int(f[4])<<8|int(f[5]), f[4:7], f[7:]
	}
	switch {
	case total(length) != 0 || size == 0 || size > longestData:
	case len(rest) < size+2: // with the checksum and the postamble
		*r = f
	case total(rest[:size+1]) == 0:
		return commandFrame, rest[:size]
	}
	return noFrame, nil
}
