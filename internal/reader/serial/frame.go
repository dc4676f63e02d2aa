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
	// These take the place of the length and its checksum.
	ackMark      = []byte{0x00, 0xff}
	extendedMark = []byte{0xff, 0xff}
)

func checksum(data []byte) (sum byte) {
	for _, b := range data {
		sum -= b
	}
	return sum
}

func encode(data []byte) []byte {
	head := []byte{0, 0, 0xff}
	length := []byte{byte(len(data))}
	if len(data) > 0xff {
		head = append(head, extendedMark...)
		length = []byte{byte(len(data) >> 8), byte(len(data))}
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

// A header is what follows a start code.
type header struct {
	length []byte // with its checksum
	size   int    // of the data, as length gives it
}

// cutHeader returns the header and the bytes after it, unless the header is still incomplete.
func cutHeader(b []byte) (h header, body []byte, complete bool) {
	if extended, ok := bytes.CutPrefix(b, extendedMark); ok {
		if len(extended) < 3 {
			return header{}, nil, false
		}
		size := int(extended[0])<<8 | int(extended[1])
		return header{length: extended[:3], size: size}, extended[3:], true
	}
	if len(b) < 2 {
		return header{}, nil, false
	}
	return header{length: b[:2], size: int(b[0])}, b[2:], true
}

func (h header) valid() bool {
	if h.size > maxData {
		return false
	}
	return h.size > 0 && checksum(h.length) == 0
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
		h, body, complete := cutHeader(d.pending[len(startCode):])
		switch {
		case !complete:
			return frame{}
		case bytes.Equal(h.length, ackMark):
			d.pending = body
			return frame{kind: ack}
		case !h.valid():
			d.skip(len(startCode))
			continue
		case len(body) <= h.size:
			return frame{}
		}
		withChecksum := body[:h.size+1]
		d.pending = body[len(withChecksum):]
		if checksum(withChecksum) != 0 {
			return frame{kind: damaged}
		}
		return frame{kind: whole, data: slices.Clip(body[:h.size])}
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
