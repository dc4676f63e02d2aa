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
			received := found[optionReceived]
			allHere := len(received) == 8 && p.order.Uint64(received) == p.packets
			if allHere && p.packets > 0 {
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
	kind = p.order.Uint32(head)
	if kind == sectionBlock { // each section sets its own byte order
		p.order = binary.LittleEndian
		if head[8] == 0x1a {
			p.order = binary.BigEndian
		}
	}
	size := p.order.Uint32(head[4:])
	if size < 12 || size > maxClaim {
		return 0, nil, badClaim(size)
	}
	body, err = take(p.in, size-4)
	if err != nil {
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
	}
	if len(p.clocks) == maxInterfaces {
		return fmt.Errorf("%w: it has more interfaces than the limit of %d", ErrCut, maxInterfaces)
	}
	found, _, _ := splitOptions(body[8:], p.order)
	name := bytes.TrimRight(found[optionName], "\x00")
	ours := bytes.HasPrefix(name, []byte("nfcsec-trace-"))
	if ours && string(name) != interfaceName {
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
	overLimit := len(body) == MaxBlock-8
	if overLimit { // no event is that long
		return r, nil
	}
	if kind == shortPacketBlock {
		return p.shortPacket(body)
	}
	var head []byte
	if !body.ReadBytes(&head, 20) {
		return r, ErrCut
	}
	if kind == oldPacketBlock {
		r.iface = uint32(p.order.Uint16(head))
	} else {
		r.iface = p.order.Uint32(head)
	}
	if r.iface >= uint32(len(p.clocks)) {
		return r, ErrCut
	}
	ticks := uint64(p.order.Uint32(head[4:]))<<32 | uint64(p.order.Uint32(head[8:]))
	kept := p.order.Uint32(head[12:])
	size := p.order.Uint32(head[16:])
	if !body.ReadBytes(&r.packet, int(kept)) || !body.Skip(padding(len(r.packet))) {
		return r, ErrCut
	}
	r.time = p.clocks[r.iface].time(ticks)
	r.snapped = kept < size
	found, _, _ := splitOptions(body, p.order)
	if flags := found[optionFlags]; len(flags) == 4 {
		const inbound, outbound = 1, 2
		direction := p.order.Uint32(flags) & 3
		r.directed = direction == inbound || direction == outbound
		r.out = direction == outbound
	}
	return r, nil
}

// shortPacket reads a Simple Packet Block, which has no interface, time or direction.
func (p *pcapng) shortPacket(body cryptobyte.String) (record, error) {
	var size []byte
	if !body.ReadBytes(&size, 4) {
		return record{}, ErrCut
	}
	r := record{time: time.Unix(0, 0)}
	if !body.ReadBytes(&r.packet, int(p.order.Uint32(size))) {
		r.packet = body
		r.snapped = true
	}
	return r, nil
}

// padding returns how many bytes bring size to a multiple of four.
func padding(size int) int { return -size & 3 }
