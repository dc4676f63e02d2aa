package sim

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
)

// Maker picks the habits of a reader with a transparent session.
type Maker int

const (
	ACR1252 Maker = iota
	ACR1552       // rounds the timer up to 302 µs times a power of two
	RCS300        // reports SEL_RES
)

// Transparent is a reader with the transparent session of PC/SC part 3.
type Transparent struct {
	usb
	antenna   antenna
	maker     Maker
	inSession bool
	switched  bool // to a protocol, since the field came on
	speed     speed
}

func NewTransparent(f *Field, name string, maker Maker) *Transparent {
	r := &Transparent{antenna: antenna{field: f}, maker: maker}
	r.usb = usb{name: name, radio: &r.antenna, powerUp: func() { r.inSession, r.switched = false, false }, polls: func() bool { return !r.inSession }}
	r.enter()
	return r
}

// InSession reports whether a session is open, during which the reader detects no tags.
func (r *Transparent) InSession() (open bool) {
	r.update(func() { open = r.inSession })
	return open
}

func (r *Transparent) Escape(command []byte) ([]byte, error) {
	return r.deliver(command, func() []byte { return r.command(command) })
}

func (r *Transparent) Transmit(apdu []byte) ([]byte, error) {
	if bytes.HasPrefix(apdu, []byte{0xff}) {
		return r.Escape(apdu)
	}
	return r.toCard(apdu)
}

// Statuses of the object C0.
const (
	fine        = 0x9000
	peerSilent  = 0x6401
	badLength   = 0x6700
	badValue    = 0x6a80
	unsupported = 0x6a81
)

// request is one command's progress through its objects.
type request struct {
	function byte
	timer    time.Duration
	results  []byte
}

func (r *Transparent) command(apdu []byte) []byte {
	if len(apdu) < 5 || !bytes.HasPrefix(apdu, []byte{0xff, 0xc2, 0x00}) {
		return []byte{0x6a, 0x81}
	}
	s := cryptobyte.String(apdu[4:])
	var objects cryptobyte.String
	if !s.ReadUint8LengthPrefixed(&objects) || len(s) > 1 {
		return []byte{0x67, 0x00}
	}
	req := &request{function: apdu[3], timer: 302 * time.Microsecond}
	position, status := byte(0), fine
	for status == fine && !objects.Empty() {
		position++
		status = badLength
		if tag, value, ok := r.next(&objects); ok {
			status = r.object(req, tag, value)
		}
	}
	if status == fine {
		position = 0
	}
	return append(append(ber.Append(nil, 0xc0, position, byte(status>>8), byte(status)), req.results...), 0x90, 0x00)
}

func (r *Transparent) next(objects *cryptobyte.String) (ber.Tag, []byte, bool) {
	if !r.quirks.PlainLengths || (*objects)[0] != 0x95 {
		return ber.Read(objects)
	}
	var value cryptobyte.String
	ok := objects.Skip(1) && objects.ReadUint8LengthPrefixed(&value)
	return 0x95, value, ok
}

func (r *Transparent) object(req *request, tag ber.Tag, value []byte) int {
	switch manages := req.function == 0 && len(value) == 0; {
	case manages && tag == 0x81:
		r.inSession = true
	case !r.inSession:
		return unsupported
	case manages && tag >= 0x82 && tag <= 0x84:
		r.antenna.power(tag == 0x84)
		r.inSession, r.switched = tag != 0x82, r.switched && r.antenna.on
	case tag == 0x5f46 && len(value) == 4:
		req.timer = time.Duration(binary.LittleEndian.Uint32(value)) * time.Microsecond
		if r.maker == ACR1552 {
			req.timer = 302 * time.Microsecond << bits.Len64(uint64(max(req.timer-1, 0)/(302*time.Microsecond)))
		}
	case req.function == 2 && tag == 0x8f:
		return r.switchProtocol(req, value)
	case req.function == 1 && tag == 0x95 && r.switched:
		return r.exchange(req, value)
	default:
		return unsupported
	}
	return fine
}

func (r *Transparent) switchProtocol(req *request, value []byte) int {
	switch string(value) {
	case "\x03\x00":
		r.speed = 1
	case "\x00\x03":
		id := r.antenna.discover(0)
		if id == nil {
			return peerSilent
		}
		if r.speed = 0; r.maker == RCS300 {
			req.results = ber.Append(req.results, 0x8f, id.selRes)
		}
	default:
		return badValue
	}
	r.switched = true
	return fine
}

func (r *Transparent) exchange(req *request, data []byte) int {
	var answer *frame
	if r.speed == 0 || !bytes.HasPrefix(data, []byte{0x06, 0x00, 0xff, 0xff}) {
		answer = r.antenna.transceive(frame{speed: r.speed, data: bytes.Clone(data)}, time.Now().Add(req.timer))
	} else if r.quirks.RefusedPoll != 0 {
		return r.quirks.RefusedPoll
	} else if id := r.antenna.discover(r.speed); id != nil && req.timer > 2417*time.Microsecond { // the first time slot
		answer = &frame{data: append([]byte{0x12, 0x01}, id.felica...)}
	}
	if answer == nil {
		return peerSilent
	}
	crc := byte(0)
	if answer.damaged {
		crc = 1
	}
	req.results = ber.Append(ber.Append(req.results, 0x92, 0), 0x96, crc, 0)
	if r.quirks.PlainLengths {
		req.results = append(append(req.results, 0x97, byte(len(answer.data))), answer.data...)
	} else {
		req.results = ber.Append(req.results, 0x97, answer.data...)
	}
	return fine
}
