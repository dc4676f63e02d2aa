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
	for _, byte := range body {
		c.Ne = c.Ne<<8 | int(byte)
	}
	if len(body) > 0 && c.Ne == 0 {
		c.Ne = 1 << (8 * leSize)
	}
	return c, nil
}

// Header returns CLA, INS, P1 and P2.
func (c Command) Header() []byte { return []byte{c.CLA, c.INS, c.P1, c.P2} }

func (c Command) Marshal() []byte {
	b, extended := c.Header(), c.Extended || len(c.Data) > 255 || c.Ne > 256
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
	if c.CarriesPIN() && c.CLA&0x0c != 0x0c {
		c.Data = slices.Repeat([]byte{0xff}, len(c.Data))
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
