package capture

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"time"

	"golang.org/x/crypto/cryptobyte"
)

const (
	sectionBlock     = 0x0a0d0d0a
	interfaceBlock   = 1
	oldPacketBlock   = 2
	shortPacketBlock = 3
	statisticsBlock  = 5
	packetBlock      = 6

	optionName       = 2 // of an interface
	optionResolution = 9
	optionOffset     = 14
	optionFlags      = 2 // of a packet
	optionReceived   = 4 // of statistics

	maxInterfaces = 1 << 16
	// maxClaim is more than Wireshark takes in a block or packet, so a longer one is damage.
	maxClaim = 256 << 20
)

// otherFrames are the blocks that hold no packet, but get a number in Wireshark: journal entries,
// system calls and custom blocks.
var otherFrames = map[uint32]bool{9: true, 0x204: true, 0x216: true, 0x221: true, 0xbad: true, 0x40000bad: true}

type pcapng struct {
	in     *bufio.Reader
	order  binary.ByteOrder
	closed *bool
	// Of the current section:
	clocks  []clock // one for each interface
	packets uint64
}

type clock struct {
	perSecond uint64
	offset    int64 // in seconds
}

func (c clock) time(ticks uint64) time.Time {
	high, low := bits.Mul64(ticks%c.perSecond, 1e9)
	nanoseconds, _ := bits.Div64(high, low, c.perSecond)
	// Damage must not give a year that cannot be printed.
	seconds := min(max(int64(ticks/c.perSecond)+c.offset, 0), 1<<37)
	return time.Unix(seconds, int64(nanoseconds))
}

func (p *pcapng) next() (record, error) {
	for {
		kind, body, err := p.block()
		switch {
		case err != nil:
			return record{}, err
		case kind == sectionBlock:
			p.clocks, p.packets = nil, 0
		case kind == interfaceBlock:
			if err := p.addInterface(body); err != nil {
				return record{}, err
			}
		case kind == statisticsBlock && len(body) > 12:
			found, _, _ := splitOptions(body[12:], p.order)
			if n := found[optionReceived]; len(n) == 8 && p.packets > 0 && p.order.Uint64(n) == p.packets {
				*p.closed = true
			}
		case otherFrames[kind]:
			return record{}, nil
		case kind == packetBlock || kind == oldPacketBlock || kind == shortPacketBlock:
			p.packets++
			return p.packet(kind, body)
		}
	}
}

func (p *pcapng) block() (kind uint32, body []byte, err error) {
	head, err := peek(p.in, 12)
	if err != nil {
		return 0, nil, err
	}
	if kind = p.order.Uint32(head); kind == sectionBlock {
		if p.order = binary.ByteOrder(binary.LittleEndian); head[8] == 0x1a {
			p.order = binary.BigEndian
		}
	}
	size := p.order.Uint32(head[4:])
	if size < 12 || size > maxClaim {
		return 0, nil, badClaim(size)
	}
	if body, err = take(p.in, size-4); err != nil {
		return 0, nil, err
	}
	tail, err := take(p.in, 4)
	if err == nil && p.order.Uint32(tail) != size {
		err = ErrCut
	}
	return kind, body[8:], err
}

func badClaim(size uint32) error {
	return fmt.Errorf("%w: a block claims %d bytes, and the limit is %d", ErrCut, size, maxClaim)
}

func (p *pcapng) addInterface(body []byte) error {
	if len(body) < 8 {
		return ErrCut
	} else if len(p.clocks) == maxInterfaces {
		return fmt.Errorf("%w: it has more interfaces than the limit of %d", ErrCut, maxInterfaces)
	}
	found, _, _ := splitOptions(body[8:], p.order)
	if name := bytes.TrimRight(found[optionName], "\x00"); bytes.HasPrefix(name, []byte("nfcsec-trace-")) && string(name) != interfaceName {
		return fmt.Errorf("%w: the trace has the format %.40q; upgrade nfcsec", ErrFile, name)
	}
	c := clock{perSecond: 1e6}
	switch r := found[optionResolution]; {
	case len(r) == 1 && r[0] <= 18:
		c.perSecond = uint64(math.Pow10(int(r[0])))
	case len(r) == 1 && r[0]&0xc0 == 0x80:
		c.perSecond = 1 << (r[0] & 0x3f)
	}
	if offset := found[optionOffset]; len(offset) == 8 {
		c.offset = int64(p.order.Uint64(offset))
	}
	p.clocks = append(p.clocks, c)
	return nil
}

func (p *pcapng) packet(kind uint32, body cryptobyte.String) (r record, err error) {
	var head []byte
	switch {
	case len(body) == MaxBlock-8: // not all here, and too long to be ours
		return r, nil
	case kind == shortPacketBlock && body.ReadBytes(&head, 4):
		r.snapped = !body.ReadBytes(&r.packet, int(p.order.Uint32(head)))
		if r.time = time.Unix(0, 0); r.snapped {
			r.packet = body
		}
		return r, nil
	case !body.ReadBytes(&head, 20):
		return r, ErrCut
	case kind == oldPacketBlock:
		r.iface = uint32(p.order.Uint16(head))
	default:
		r.iface = p.order.Uint32(head)
	}
	kept, size := p.order.Uint32(head[12:]), p.order.Uint32(head[16:])
	if r.iface >= uint32(len(p.clocks)) || !body.ReadBytes(&r.packet, int(kept)) || !body.Skip(-len(r.packet)&3) {
		return r, ErrCut
	}
	r.time, r.snapped = p.clocks[r.iface].time(uint64(p.order.Uint32(head[4:]))<<32|uint64(p.order.Uint32(head[8:]))), kept < size
	if found, _, _ := splitOptions(body, p.order); len(found[optionFlags]) == 4 {
		direction := p.order.Uint32(found[optionFlags]) & 3
		r.directed, r.out = direction == 1 || direction == 2, direction == 2
	}
	return r, nil
}
