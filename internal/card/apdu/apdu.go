// Package apdu is the commands and responses of ISO/IEC 7816-4, and scripts of them.
package apdu

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// The largest Lc and Ne, in the extended form and in the short one.
const (
	MaxData = 65535
	MaxNe   = 65536

	MaxShortData = 255
	MaxShortNe   = 256
)

const (
	headerSize = 4
	maxCommand = headerSize + 3 + MaxData + 2 // with an extended Lc and Le
)

var (
	ErrCommand  = errors.New("not a command APDU")
	ErrResponse = errors.New("the card's response is unusable")
)

// Command is a command APDU.
type Command struct {
	CLA, INS, P1, P2 byte
	Data             []byte
	Ne               int // the most bytes expected; zero for no Le
	// Extended asks for the long form where the short one would do.
	Extended bool
	// Raw, if set, is a command that ISO 7816-4 does not allow, and is sent as it is.
	Raw []byte
}

// ParseCommand reads any of the four cases, short or extended. Its errors never quote the data.
func ParseCommand(b []byte) (Command, error) {
	if len(b) < headerSize {
		return Command{}, fmt.Errorf("%w: it has %d of the 4 header bytes", ErrCommand, len(b))
	}
	c := Command{CLA: b[0], INS: b[1], P1: b[2], P2: b[3]}
	body := b[headerSize:]
	if !c.readBody(body) {
		return Command{}, fmt.Errorf("%w: its Lc does not match the %d bytes after the header", ErrCommand, len(body))
	}
	return c, nil
}

// readBody reads Lc, the data and Le, as far as they are there. It reports whether they add up.
func (c *Command) readBody(body cryptobyte.String) bool {
	leSize := 1
	readData := body.ReadUint8LengthPrefixed
	c.Extended = len(body) >= 3 && body[0] == 0
	if c.Extended {
		body.Skip(1)
		leSize = 2
		readData = body.ReadUint16LengthPrefixed
	}
	hasData := len(body) > leSize
	if hasData {
		var data cryptobyte.String
		if !readData(&data) || data.Empty() {
			return false
		}
		c.Data = data
	}
	if body.Empty() {
		return true
	}
	if len(body) != leSize {
		return false
	}
	for _, digit := range body {
		c.Ne = c.Ne<<8 | int(digit)
	}
	if c.Ne == 0 { // an Le of zero asks for the most that its form allows
		c.Ne = 1 << (8 * leSize)
	}
	return true
}

// ParseWritten is ParseCommand for what people write. It also takes an Lc of zero before the Le,
// and anything meant for the reader. If unchecked is set, it takes any bytes that fit an APDU.
func ParseWritten(b []byte, unchecked bool) (Command, error) {
	c, err := ParseCommand(b)
	if err == nil {
		return c, nil
	}
	if len(b) == 0 || len(b) > maxCommand {
		return Command{}, err
	}
	var header [headerSize]byte
	n := copy(header[:], b)
	body := b[n:]
	shortZeroLc := len(body) == 2 && body[0] == 0
	extendedZeroLc := len(body) == 5 && string(body[:3]) == "\x00\x00\x00"
	forReader := len(b) >= headerSize && b[0] == readerClass
	switch {
	case shortZeroLc:
		c, err = ParseCommand(append(header[:], body[1:]...))
	case extendedZeroLc:
		c, err = ParseCommand(append(header[:], body[2:]...))
	case unchecked, forReader:
		c, err = ParseCommand(header[:])
	}
	if err != nil {
		return Command{}, err
	}
	c.Raw = b
	return c, nil
}

// Header returns CLA, INS, P1 and P2.
func (c Command) Header() []byte { return []byte{c.CLA, c.INS, c.P1, c.P2} }

// IsExtended reports whether the command takes the long form, which not every reader can send.
func (c Command) IsExtended() bool {
	return c.Extended || len(c.Data) > MaxShortData || c.Ne > MaxShortNe
}

func (c Command) Marshal() []byte {
	if c.Raw != nil {
		return c.Raw
	}
	b := c.Header()
	extended := c.IsExtended()
	appendLength := func(n int) {
		if extended {
			b = append(b, byte(n>>8))
		}
		b = append(b, byte(n))
	}
	hasBody := len(c.Data) > 0 || c.Ne > 0
	if extended && hasBody {
		b = append(b, 0)
	}
	if len(c.Data) > 0 {
		appendLength(len(c.Data))
		b = append(b, c.Data...)
	}
	if c.Ne > 0 {
		appendLength(c.Ne)
	}
	return b
}

// Shown is the command as logs and traces hold it, with FF in place of a PIN.
func (c Command) Shown() []byte {
	if !c.CarriesPIN() || c.IsProtected() {
		return c.Marshal()
	}
	// Where the lengths do not add up, any byte after the header may be part of the PIN.
	if c.hasUnparsedBody() {
		return append(c.Header(), mask(c.Raw[headerSize:])...)
	}
	c.Data = mask(c.Data)
	return c.Marshal()
}

func (c Command) hasUnparsedBody() bool { return len(c.Raw) > headerSize && c.Ne == 0 }

func mask(secret []byte) []byte { return slices.Repeat([]byte{0xff}, len(secret)) }

// Response is a response APDU.
type Response struct {
	Data   []byte
	Status Status
}

func ParseResponse(b []byte) (Response, error) {
	if len(b) < 2 {
		return Response{}, fmt.Errorf("%w: it has no status word", ErrResponse)
	}
	end := len(b) - 2
	status := Status(binary.BigEndian.Uint16(b[end:]))
	return Response{Data: slices.Clip(b[:end]), Status: status}, nil
}

func (r Response) Marshal() []byte {
	return binary.BigEndian.AppendUint16(slices.Clone(r.Data), uint16(r.Status))
}
