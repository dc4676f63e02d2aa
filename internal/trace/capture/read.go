package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"time"

	"nfcsec/internal/trace"

	"golang.org/x/crypto/cryptobyte"
)

// MaxBlock is how much of one block or packet is read. No event is as long, so the rest is skipped.
const MaxBlock = 1 << 20

// ErrCut means that a trace ends, or is damaged, in the middle of a block.
var ErrCut = errors.New("the trace is cut off or damaged")

// IsCapture reports whether a file that begins so is pcapng or pcap.
func IsCapture(start []byte) bool {
	_, isPcap := pcapKind(start)
	return isPcap || strings.HasPrefix(string(start), pcapngMagic)
}

// Source tells apart the traces that were merged into one capture.
type Source struct {
	Writer    uint32 // zero if the packet does not name one, as in traces of the first release
	Interface uint32 // only without a Writer
}

// Origin is what a capture says about an event, besides the event itself.
type Origin struct {
	Frame  int // Wireshark's number for the packet
	Source Source
	// Count is how many Counted events its Writer had recorded, this one included.
	Count int
	// Directed is false if the capture has lost trace.Event.Out.
	Directed bool
	// Snapped is true if the capture has lost a part of trace.Event.Data.
	Snapped bool
}

// record is one frame of a capture, of any protocol.
type record struct {
	time          time.Time
	iface         uint32
	packet        []byte
	snapped       bool
	directed, out bool
}

// Scanner reads the events in a capture, whatever Wireshark's tools have done to it. It is not
// pcapgo's reader, which allocates whatever length a file claims.
type Scanner struct {
	in     *bufio.Reader
	next   func() (record, error)
	origin Origin
	closed bool
}

func NewScanner(r io.Reader) *Scanner {
	s := &Scanner{in: bufio.NewReader(r)}
	s.next = s.begin
	return s
}

func (s *Scanner) begin() (record, error) {
	start, _ := s.in.Peek(4)
	if p, ok := pcapKind(start); ok {
		if err := p.begin(s.in); err != nil {
			return record{}, err
		}
		s.next = p.next
	} else {
		s.next = (&pcapng{in: s.in, order: binary.LittleEndian, closed: &s.closed}).next
	}
	return s.next()
}

// Next skips other traffic, and returns io.EOF at the end of a whole file.
func (s *Scanner) Next() (trace.Event, error) {
	s.closed = false
	for {
		r, err := s.next()
		if err != nil {
			return trace.Event{}, err
		}
		s.origin = Origin{Frame: s.origin.Frame + 1, Source: Source{Interface: r.iface}, Directed: r.directed, Snapped: r.snapped}
		if e, ours := parse(r, &s.origin); ours {
			return e, nil
		}
	}
}

// Origin describes the last packet that Next has read.
func (s *Scanner) Origin() Origin { return s.origin }

// Closed reports whether the last call of Next found that the event before was the last of its
// trace. Wireshark's tools drop that mark.
func (s *Scanner) Closed() bool { return s.closed }

// layerOf knows our packets by their first tag and not by the link type, which editcap can change.
func layerOf(packet []byte) (layer trace.Layer, rest cryptobyte.String, ours bool) {
	var tag uint16
	var name cryptobyte.String
	rest = packet
	hasTag := rest.ReadUint16(&tag) && rest.ReadUint16LengthPrefixed(&name)
	if !hasTag || tag != tagDissectorName {
		return "", nil, false
	}
	suffix, ours := strings.CutPrefix(strings.TrimRight(string(name), "\x00"), protocolPrefix)
	return trace.Layer(suffix), rest, ours
}

func parse(r record, o *Origin) (e trace.Event, ours bool) {
	layer, rest, ours := layerOf(r.packet)
	if !ours {
		return e, false
	}
	e = trace.Event{Time: r.time, Layer: layer, Out: r.out}
	tags, data, whole := splitOptions(rest, binary.BigEndian)
	if !whole {
		o.Snapped = true
		return e, true
	}
	e.Data = data
	number := func(tag uint16) (n uint32, ok bool) {
		value := cryptobyte.String(tags[tag])
		ok = value.ReadUint32(&n)
		return n, ok
	}
	if writer, ok := number(tagWriter); ok {
		count, _ := number(tagCount)
		o.Source = Source{Writer: writer}
		o.Count = int(count)
	}
	if size, ok := number(tagSize); ok {
		o.Snapped = int64(len(data)) < int64(size)
	}
	if direction, ok := number(tagDirection); ok {
		o.Directed = true
		e.Out = direction == directionSent
	}
	return e, true
}

// options holds pcapng's options, or the tags of an exported PDU, by their codes.
type options map[uint16][]byte

// splitOptions also returns what follows the option that ends the list, and whether there is one.
func splitOptions(s cryptobyte.String, order binary.ByteOrder) (found options, rest []byte, ended bool) {
	found = options{}
	var head, value []byte
	for s.ReadBytes(&head, 4) {
		code := order.Uint16(head)
		size := int(order.Uint16(head[2:]))
		if code == 0 {
			return found, s, true
		}
		if !s.ReadBytes(&value, size) || !s.Skip(padding(size)) {
			break
		}
		found[code] = value
	}
	return found, nil, false
}

// peek returns io.EOF only if nothing at all is left.
func peek(in *bufio.Reader, n int) ([]byte, error) {
	head, err := in.Peek(n)
	if err != nil && len(head) > 0 {
		return nil, cut(err)
	}
	return head, err
}

// take consumes size bytes, and returns the first MaxBlock of them.
func take(in *bufio.Reader, size uint32) ([]byte, error) {
	b := make([]byte, min(size, MaxBlock))
	_, err := io.ReadFull(in, b)
	if err == nil {
		_, err = in.Discard(int(size) - len(b))
	}
	return b, cut(err)
}

func cut(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrCut
	}
	return err
}
