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

func checksum(data []byte) (sum byte) {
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
	f = append(f, data...)
	return append(f, -checksum(data), 0)
}

// A receiver holds a frame so far, from its 00 FF on. Like the chip, it drops a bad one in silence.
type receiver []byte

// add takes one byte, and returns the frame that it completes, if any.
func (r *receiver) add(c byte) (frameKind, []byte) {
	f := append(*r, c)
	*r = nil // Unless it is stored again below, the frame is complete or dropped.
	switch {
	case len(f) <= 2 && c == 0: // Any zero may begin the start code.
		*r = receiver{0}
		return noFrame, nil
	case len(f) == 1 || f[1] != 0xff:
		return noFrame, nil
	case len(f) < 4:
		*r = f
		return noFrame, nil
	case f[2] == 0 && f[3] == 0xff:
		return ackFrame, nil
	case f[2] == 0xff && f[3] == 0:
		return nackFrame, nil
	}

	size := int(f[2])
	lengthField, rest := f[2:4], f[4:]
	if isExtended := f[2] == 0xff && f[3] == 0xff; isExtended {
		if len(f) < 7 {
			*r = f
			return noFrame, nil
		}
		size = int(f[4])<<8 | int(f[5])
		lengthField, rest = f[4:7], f[7:]
	}
	if checksum(lengthField) != 0 {
		return noFrame, nil
	}
	if size == 0 || size > longestData {
		return noFrame, nil
	}
	if len(rest) < size+2 { // with the checksum and the postamble
		*r = f
		return noFrame, nil
	}
	if checksum(rest[:size+1]) != 0 {
		return noFrame, nil
	}
	return commandFrame, rest[:size]
}
