package trace

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
)

// MaxBlock is the size of the largest pcapng block that is read.
const MaxBlock = 1 << 20

const (
	sectionBlock   = 0x0a0d0d0a
	interfaceBlock = 1
	packetBlock    = 6

	optionName       = 2 // of an interface
	optionResolution = 9
	optionFlags      = 2 // of a packet
	maxInterfaces    = 64
)

// ErrCut means that a trace ends, or is damaged, in the middle of a block.
var ErrCut = errors.New("the trace is cut off or damaged")

// IsCapture reports whether a file that begins so is pcapng.
func IsCapture(start []byte) bool { return bytes.HasPrefix(start, []byte(pcapngMagic)) }

// Scanner reads the events of a trace, also after Wireshark has saved it again. It is not pcapgo's
// reader, which allocates whatever length a file claims.
type Scanner struct {
	in         *bufio.Reader
	order      binary.ByteOrder
	interfaces []captureInterface
}

type captureInterface struct {
	ours bool
	tick float64 // in nanoseconds
}

func NewScanner(r io.Reader) *Scanner {
	return &Scanner{in: bufio.NewReader(r), order: binary.LittleEndian}
}

// Next returns io.EOF at the end of a whole trace.
func (r *Scanner) Next() (Event, error) {
	for {
		kind, body, err := r.block()
		switch {
		case err != nil:
			return Event{}, err
		case kind == sectionBlock:
			r.interfaces = nil
		case kind == interfaceBlock:
			if err := r.addInterface(body); err != nil {
				return Event{}, err
			}
		case kind == packetBlock:
			if e, ours, err := r.packet(body); ours || err != nil {
				return e, err
			}
		}
	}
}

func (r *Scanner) block() (kind uint32, body []byte, err error) {
	head, err := r.in.Peek(12)
	if len(head) == 0 {
		return 0, nil, err
	} else if err != nil {
		return 0, nil, ErrCut
	}
	if kind = r.order.Uint32(head); kind == sectionBlock {
		if r.order = binary.ByteOrder(binary.LittleEndian); head[8] == 0x1a {
			r.order = binary.BigEndian
		}
	}
	size := r.order.Uint32(head[4:])
	if size < 12 || size > MaxBlock {
		return 0, nil, fmt.Errorf("%w: a block claims %d bytes, and the limit is %d", ErrCut, size, MaxBlock)
	}
	body = make([]byte, size)
	if _, err := io.ReadFull(r.in, body); err != nil || r.order.Uint32(body[size-4:]) != size {
		return 0, nil, ErrCut
	}
	return kind, body[8 : size-4], nil
}

// option returns nil if there is none with that code.
func option(s cryptobyte.String, order binary.ByteOrder, code uint16) (value []byte, rest cryptobyte.String) {
	var found []byte
	for head := []byte(nil); s.ReadBytes(&head, 4) && order.Uint16(head) != 0; {
		size := int(order.Uint16(head[2:]))
		if !s.ReadBytes(&value, size) || !s.Skip(-size&3) {
			return nil, nil
		}
		if order.Uint16(head) == code {
			found = value
		}
	}
	return found, s
}

func (r *Scanner) addInterface(body []byte) error {
	if len(body) < 8 || len(r.interfaces) == maxInterfaces {
		return ErrCut
	}
	if name, _ := option(body[8:], r.order, optionName); bytes.HasPrefix(name, []byte("nfcsec-trace-")) && string(name) != interfaceName {
		return fmt.Errorf("%w: the trace has the format %q; upgrade nfcsec", ErrFile, name)
	}
	in := captureInterface{ours: r.order.Uint16(body) == exportedPDU, tick: 1000}
	if resolution, _ := option(body[8:], r.order, optionResolution); len(resolution) == 1 && resolution[0] <= 9 {
		in.tick = math.Pow10(9 - int(resolution[0]))
	}
	r.interfaces = append(r.interfaces, in)
	return nil
}

func (r *Scanner) packet(body cryptobyte.String) (e Event, ours bool, err error) {
	var head, packet []byte
	if !body.ReadBytes(&head, 20) || r.order.Uint32(head) >= uint32(len(r.interfaces)) ||
		!body.ReadBytes(&packet, int(r.order.Uint32(head[12:]))) || !body.Skip(-len(packet)&3) {
		return e, false, ErrCut
	}
	in := r.interfaces[r.order.Uint32(head)]
	name, data := option(packet, binary.BigEndian, tagDissectorName)
	layer, ours := strings.CutPrefix(strings.TrimRight(string(name), "\x00"), protocolPrefix)
	flags, _ := option(body, r.order, optionFlags)
	ticks := int64(r.order.Uint32(head[4:]))<<32 | int64(r.order.Uint32(head[8:]))
	return Event{
		Time: time.Unix(0, ticks*int64(in.tick)), Layer: Layer(layer), Data: data,
		Out: len(flags) == 4 && r.order.Uint32(flags)&3 == 2,
	}, ours && in.ours, nil
}
