package capture

import (
	"bufio"
	"encoding/binary"
	"time"
)

const (
	pcapFileHeader   = 24
	pcapRecordHeader = 16
)

// pcap reads the format before pcapng, which has no interfaces and no directions.
type pcap struct {
	in     *bufio.Reader
	order  binary.ByteOrder
	tick   time.Duration
	header int // of each record
}

func pcapKind(start []byte) (*pcap, bool) {
	if len(start) < 4 {
		return nil, false
	}
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		switch order.Uint32(start) {
		case 0xa1b2c3d4:
			return &pcap{order: order, tick: time.Microsecond, header: pcapRecordHeader}, true
		case 0xa1b23c4d:
			return &pcap{order: order, tick: time.Nanosecond, header: pcapRecordHeader}, true
		case 0xa1b2cd34:
			return &pcap{order: order, tick: time.Microsecond, header: pcapRecordHeader + 8}, true
		}
	}
	return nil, false
}

func (p *pcap) begin(in *bufio.Reader) error {
	p.in = in
	if _, err := take(in, pcapFileHeader); err != nil {
		return err
	}
	// The Nokia, Red Hat and SuSE dialects that Wireshark can save have longer headers under the same magic.
	first, _ := in.Peek(64)
	for header := p.header; header <= min(pcapRecordHeader+12, len(first)); header += 4 {
		if _, _, ours := layerOf(first[header:]); ours {
			p.header = header
		}
	}
	return nil
}

func (p *pcap) next() (r record, err error) {
	head, err := peek(p.in, p.header)
	if err != nil {
		return r, err
	}
	kept := p.order.Uint32(head[8:])
	if kept > maxClaim {
		return r, badClaim(kept)
	}
	seconds := int64(p.order.Uint32(head))
	ticks := int64(p.order.Uint32(head[4:]))
	size := p.order.Uint32(head[12:])
	r.time = time.Unix(seconds, ticks*int64(p.tick))
	r.snapped = kept < size || kept > MaxBlock
	_, _ = p.in.Discard(p.header) // it is in the buffer
	r.packet, err = take(p.in, kept)
	return r, err
}
