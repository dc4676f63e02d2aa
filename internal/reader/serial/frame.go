package serial

import (
	"bytes"
	"slices"
)

const (
	// maxData is the longest command or reply, which takes an extended frame.
	maxData  = 265
	maxFrame = maxData + 10
)

var (
	startCode = []byte{0x00, 0xff}
	ackFrame  = []byte{0, 0, 0xff, 0, 0xff, 0}
	nackFrame = []byte{0, 0, 0xff, 0xff, 0, 0}
)

func checksum(data []byte) (sum byte) {
	for _, b := range data {
		sum -= b
	}
	return sum
}

func encode(data []byte) []byte {
	head, length := []byte{0, 0, 0xff}, []byte{byte(len(data))}
	if len(data) > 0xff {
		head, length = append(head, 0xff, 0xff), []byte{byte(len(data) >> 8), byte(len(data))}
	}
	return slices.Concat(head, length, []byte{checksum(length)}, data, []byte{checksum(data), 0})
}

type kind int

const (
	nothing kind = iota
	ack
	whole
	damaged // a sound header, and then a wrong checksum or too few bytes
	noise   // bytes enough for a frame, and no header
)

type frame struct {
	kind kind
	data []byte
}

// answers reports whether f is the chip's reply to a command.
func (f frame) answers(command []byte) bool {
	return bytes.HasPrefix(f.data, []byte{0xd5, command[1] + 1})
}

// A decoder finds frames among the bytes of a line.
type decoder struct {
	pending []byte
	junk    int // bytes outside any frame, other than the zeros that pad them
}

func (d *decoder) skip(n int) {
	d.junk += n - bytes.Count(d.pending[:n], []byte{0})
	d.pending = d.pending[n:]
}

// next returns nothing if it needs more bytes. Less than a frame is then pending.
func (d *decoder) next() frame {
	for {
		start := bytes.Index(d.pending, startCode)
		if start < 0 {
			d.skip(len(bytes.TrimSuffix(d.pending, []byte{0})))
			return frame{}
		}
		d.skip(start)
		rest := d.pending[len(startCode):]
		extended := bytes.HasPrefix(rest, []byte{0xff, 0xff})
		if len(rest) < 2 || extended && len(rest) < 5 {
			return frame{}
		}
		size, length, body := int(rest[0]), rest[:2], rest[2:]
		if extended {
			size, length, body = int(rest[2])<<8|int(rest[3]), rest[2:5], rest[5:]
		}
		switch {
		case bytes.Equal(length, []byte{0, 0xff}):
			d.pending = body
			return frame{kind: ack}
		case checksum(length) != 0 || size == 0 || size > maxData:
			d.skip(len(startCode))
			continue
		case len(body) <= size:
			return frame{}
		}
		if d.pending = body[size+1:]; checksum(body[:size+1]) != 0 {
			return frame{kind: damaged}
		}
		return frame{whole, body[:size:size]}
	}
}

// leftover says what the bytes since the last frame amount to, if no more come.
func (d *decoder) leftover() kind {
	switch {
	case len(d.pending) > 4:
		return damaged
	case d.junk >= 3 || len(d.pending) > 1:
		return noise
	}
	return nothing
}
