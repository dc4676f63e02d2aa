// Package apdu is the commands and responses of ISO/IEC 7816-4, and scripts of them.
package apdu

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// The largest Lc and Ne.
const (
	MaxData = 65535
	MaxNe   = 65536

	maxCommand = 4 + 3 + MaxData + 2
)

var (
	ErrCommand  = errors.New("not a command APDU")
	ErrResponse = errors.New("the card's response is unusable")
)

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
	if len(b) < 4 {
		return Command{}, fmt.Errorf("%w: it has %d of the 4 header bytes", ErrCommand, len(b))
	}
	c, body := Command{CLA: b[0], INS: b[1], P1: b[2], P2: b[3]}, cryptobyte.String(b[4:])
	leSize, readData := 1, body.ReadUint8LengthPrefixed
	if c.Extended = len(body) >= 3 && body[0] == 0; c.Extended {
		body, leSize, readData = body[1:], 2, body.ReadUint16LengthPrefixed
	}
	if len(body) > leSize && (!readData((*cryptobyte.String)(&c.Data)) || len(c.Data) == 0) || len(body) != 0 && len(body) != leSize {
		return Command{}, fmt.Errorf("%w: its Lc does not match the %d bytes after the header", ErrCommand, len(b)-4)
	}
	for _, digit := range body {
		c.Ne = c.Ne<<8 | int(digit)
	}
	if len(body) > 0 && c.Ne == 0 {
		c.Ne = 1 << (8 * leSize)
	}
	return c, nil
}

// ParseWritten is ParseCommand for what people write. It also takes an Lc of zero before the Le,
// and anything meant for the reader. Unchecked, it takes any bytes that fit an APDU.
func ParseWritten(b []byte, unchecked bool) (Command, error) {
	c, err := ParseCommand(b)
	if err == nil || len(b) == 0 || len(b) > maxCommand {
		return c, err
	}
	var header [4]byte
	body := b[copy(header[:], b):]
	switch {
	case len(body) == 2 && body[0] == 0:
		c, err = ParseCommand(append(header[:], body[1]))
	case len(body) == 5 && string(body[:3]) == "\x00\x00\x00":
		c, err = ParseCommand(append(header[:], body[2:]...))
	case unchecked, len(b) >= 4 && b[0] == readerClass:
		c, err = Command{CLA: header[0], INS: header[1], P1: header[2], P2: header[3]}, nil
	default:
		return c, err
	}
	c.Raw = b
	return c, err
}

// Header returns CLA, INS, P1 and P2.
func (c Command) Header() []byte { return []byte{c.CLA, c.INS, c.P1, c.P2} }

// IsExtended reports whether the command takes the long form, which not every reader can send.
func (c Command) IsExtended() bool { return c.Extended || len(c.Data) > 255 || c.Ne > 256 }

func (c Command) Marshal() []byte {
	if c.Raw != nil {
		return c.Raw
	}
	b, extended := c.Header(), c.IsExtended()
	length := func(n int) {
		if extended {
			b = append(b, byte(n>>8))
		}
		b = append(b, byte(n))
	}
	if extended && len(c.Data)+c.Ne > 0 {
		b = append(b, 0)
	}
	if len(c.Data) > 0 {
		length(len(c.Data))
		b = append(b, c.Data...)
	}
	if c.Ne > 0 {
		length(c.Ne)
	}
	return b
}

// CarriesPIN reports whether the data is a PIN or the like: VERIFY, CHANGE REFERENCE DATA,
// ENABLE and DISABLE VERIFICATION, or RESET RETRY COUNTER.
func (c Command) CarriesPIN() bool {
	return slices.Contains([]byte{0x20, 0x24, 0x26, 0x28, 0x2c}, c.INS&^1)
}

// authenticates reports whether a card may count this command as an attempt.
func (c Command) authenticates() bool {
	return c.CarriesPIN() || c.INS == 0x82 || c.INS&^1 == 0x86
}

// Shown is the command as logs and traces hold it, with FF in place of a PIN.
func (c Command) Shown() []byte {
	if c.CarriesPIN() && !c.IsProtected() {
		c.Data = slices.Repeat([]byte{0xff}, len(c.Data))
		if len(c.Raw) > 4 && c.Ne == 0 { // nobody knows where its data begins
			c.Raw = append(c.Header(), slices.Repeat([]byte{0xff}, len(c.Raw)-4)...)
		}
	}
	return c.Marshal()
}

type Response struct {
	Data   []byte
	Status Status
}

func ParseResponse(b []byte) (Response, error) {
	if len(b) < 2 {
		return Response{}, fmt.Errorf("%w: it has no status word", ErrResponse)
	}
	return Response{Data: b[: len(b)-2 : len(b)-2], Status: Status(binary.BigEndian.Uint16(b[len(b)-2:]))}, nil
}

func (r Response) Marshal() []byte {
	return binary.BigEndian.AppendUint16(slices.Clone(r.Data), uint16(r.Status))
}
