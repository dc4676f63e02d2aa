package sim

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
)

// Maker selects the behaviour of a reader with a transparent session.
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
	r.usb = usb{
		name:    name,
		radio:   &r.antenna,
		powerUp: func() { r.inSession, r.switched = false, false },
		polls:   func() bool { return !r.inSession },
	}
	r.enterField()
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
	statusOK          = 0x9000
	statusNoAnswer    = 0x6401
	statusBadLength   = 0x6700
	statusBadValue    = 0x6a80
	statusUnsupported = 0x6a81
)

// The functions of a command, in P2.
const (
	manageSession       = 0
	transparentExchange = 1
	switchProtocol      = 2
)

// The tags of the objects in commands and results.
const (
	tagStartSession   = 0x81
	tagEndSession     = 0x82
	tagFieldOff       = 0x83
	tagFieldOn        = 0x84
	tagProtocol       = 0x8f
	tagLastBits       = 0x92
	tagTransceive     = 0x95
	tagResponseStatus = 0x96
	tagResponse       = 0x97
	tagStatus         = 0xc0
	tagTimer          = 0x5f46
)

const (
	timerUnit = 302 * time.Microsecond
	// firstTimeSlot is when the answer to an NFC-F poll begins.
	firstTimeSlot = 2417 * time.Microsecond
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
	req := &request{function: apdu[3], timer: timerUnit}
	position, status := byte(0), statusOK
	for status == statusOK && !objects.Empty() {
		position++
		status = statusBadLength
		if tag, value, ok := r.readObject(&objects); ok {
			status = r.runObject(req, tag, value)
		}
	}
	if status == statusOK {
		position = 0
	}
	reply := ber.Append(nil, tagStatus, position, byte(status>>8), byte(status))
	reply = append(reply, req.results...)
	return append(reply, 0x90, 0x00)
}

func (r *Transparent) readObject(objects *cryptobyte.String) (ber.Tag, []byte, bool) {
	if !r.quirks.PlainLengths || (*objects)[0] != tagTransceive {
		return ber.Read(objects)
	}
	var value cryptobyte.String
	ok := objects.Skip(1) && objects.ReadUint8LengthPrefixed(&value)
	return tagTransceive, value, ok
}

// runObject returns the status of one object.
func (r *Transparent) runObject(req *request, tag ber.Tag, value []byte) int {
	manages := req.function == manageSession && len(value) == 0
	switch {
	case manages && tag == tagStartSession:
		r.inSession = true
	case !r.inSession:
		return statusUnsupported
	case manages && tag == tagEndSession:
		r.fieldOff()
		r.inSession = false
	case manages && tag == tagFieldOff:
		r.fieldOff()
	case manages && tag == tagFieldOn:
		r.antenna.power(true)
	case tag == tagTimer && len(value) == 4:
		req.timer = time.Duration(binary.LittleEndian.Uint32(value)) * time.Microsecond
		if r.maker == ACR1552 {
			units := max(req.timer-1, 0) / timerUnit
			req.timer = timerUnit << bits.Len64(uint64(units))
		}
	case req.function == switchProtocol && tag == tagProtocol:
		return r.switchProtocol(req, value)
	case req.function == transparentExchange && tag == tagTransceive && r.switched:
		return r.exchange(req, value)
	default:
		return statusUnsupported
	}
	return statusOK
}

func (r *Transparent) fieldOff() {
	r.antenna.power(false)
	r.switched = false
}

func (r *Transparent) switchProtocol(req *request, value []byte) int {
	switch string(value) {
	case "\x03\x00": // FeliCa
		r.speed = speed212
	case "\x00\x03": // ISO 14443 A, up to layer 3
		id := r.antenna.discover(speed106)
		if id == nil {
			return statusNoAnswer
		}
		r.speed = speed106
		if r.maker == RCS300 {
			req.results = ber.Append(req.results, tagProtocol, id.selRes)
		}
	default:
		return statusBadValue
	}
	r.switched = true
	return statusOK
}

func (r *Transparent) exchange(req *request, data []byte) int {
	isPoll := r.speed != speed106 && bytes.HasPrefix(data, []byte{0x06, 0x00, 0xff, 0xff})
	if isPoll && r.quirks.RefusedPoll != 0 {
		return r.quirks.RefusedPoll
	}
	var answer *frame
	if isPoll {
		answer = r.poll(req.timer)
	} else {
		answer = r.antenna.transceive(frame{speed: r.speed, data: bytes.Clone(data)}, time.Now().Add(req.timer))
	}
	if answer == nil {
		return statusNoAnswer
	}
	crcFailed := byte(0)
	if answer.damaged {
		crcFailed = 1
	}
	req.results = ber.Append(req.results, tagLastBits, 0)
	req.results = ber.Append(req.results, tagResponseStatus, crcFailed, 0)
	if r.quirks.PlainLengths {
		req.results = append(req.results, tagResponse, byte(len(answer.data)))
		req.results = append(req.results, answer.data...)
	} else {
		req.results = ber.Append(req.results, tagResponse, answer.data...)
	}
	return statusOK
}

// poll returns the answer to an NFC-F poll, or nil if none comes within timer.
func (r *Transparent) poll(timer time.Duration) *frame {
	id := r.antenna.discover(r.speed)
	if id == nil || timer <= firstTimeSlot {
		return nil
	}
	return &frame{data: append([]byte{0x12, 0x01}, id.felica...)}
}
