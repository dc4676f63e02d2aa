package sm

import (
	"bytes"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
)

const (
	tagOddData  ber.Tag = 0x85
	tagEvenData ber.Tag = 0x87
	tagMAC      ber.Tag = 0x8e
	tagLe       ber.Tag = 0x97
	tagStatus   ber.Tag = 0x99

	isPadded = 0x01 // begins DO 87
)

var (
	ErrMAC       = errors.New("the MAC of the card's response does not verify")
	ErrPadding   = errors.New("the card's response has bad padding")
	ErrMalformed = errors.New("the card's response is malformed")
	ErrClosed    = errors.New("the secure channel has ended")
)

// An UnprotectedError is a bare status where a protected response was due. Anyone could have sent it.
type UnprotectedError struct{ Status apdu.Status }

func (e *UnprotectedError) Error() string {
	return fmt.Sprintf("the card's response is unprotected: an unauthenticated %v", e.Status)
}

// Channel protects commands and unprotects responses. After any failure it has no keys.
type Channel struct {
	keys Keys
	ssc  []byte // nil once closed
}

// NewChannel copies the keys. ssc is the counter before the first message; nil is zero.
func NewChannel(k Keys, ssc []byte) (*Channel, error) {
	if ssc == nil {
		ssc = make([]byte, k.BlockSize())
	}
	if len(ssc) != k.BlockSize() {
		return nil, fmt.Errorf("the counter has %d bytes, and %s needs %d", len(ssc), k.Cipher, k.BlockSize())
	}
	return &Channel{keys: Keys{k.Cipher, bytes.Clone(k.Enc), bytes.Clone(k.MAC)}, ssc: bytes.Clone(ssc)}, nil
}

// SSC returns the counter as the last message left it.
func (c *Channel) SSC() []byte { return bytes.Clone(c.ssc) }

func (c *Channel) Close() {
	c.keys.Clear()
	c.ssc = nil
}

func (c *Channel) count() {
	for i := len(c.ssc) - 1; i >= 0; i-- {
		if c.ssc[i]++; c.ssc[i] != 0 {
			return
		}
	}
}

// MaxData is the most data that a command can have, and still fit an APDU once protected.
const MaxData = apdu.MaxData - 35

// Protectable says why Protect would refuse a command, or returns nil.
func Protectable(plain apdu.Command) error {
	if len(plain.Data) > MaxData {
		return fmt.Errorf("%w: with secure messaging its data is limited to %d bytes", apdu.ErrCommand, MaxData)
	}
	_, err := apdu.ProtectedClass(plain.CLA)
	return err
}

func (c *Channel) Protect(plain apdu.Command) (apdu.Command, error) {
	if c.ssc == nil {
		return apdu.Command{}, ErrClosed
	}
	if err := Protectable(plain); err != nil {
		return apdu.Command{}, err
	}
	c.count()
	class, _ := apdu.ProtectedClass(plain.CLA)
	p := apdu.Command{CLA: class, INS: plain.INS, P1: plain.P1, P2: plain.P2, Ne: 256}
	if len(plain.Data) > 0 {
		cryptogram := c.keys.Encrypt(c.ssc, c.keys.Pad(plain.Data))
		if plain.INS&1 == 1 {
			p.Data = ber.Append(nil, tagOddData, cryptogram...)
		} else {
			p.Data = ber.Append(nil, tagEvenData, append([]byte{isPadded}, cryptogram...)...)
		}
	}
	if plain.Ne > 256 {
		p.Data = ber.Append(p.Data, tagLe, byte(plain.Ne>>8), byte(plain.Ne))
	} else if plain.Ne > 0 {
		p.Data = ber.Append(p.Data, tagLe, byte(plain.Ne))
	}
	p.Data = ber.Append(p.Data, tagMAC, c.keys.Sum(c.ssc, c.keys.Pad(p.Header()), p.Data)...)
	if len(p.Data) > 255 || plain.Ne > 256 {
		p.Ne = apdu.MaxNe
	}
	return p, nil
}

// objects is a protected response, parsed and not yet verified.
type objects struct {
	dataTag           ber.Tag
	data, status, mac []byte
	signed            []byte // all before DO 8E, as received
}

// parseObjects takes [DO 85 or 87], DO 99 and DO 8E, in that order and with nothing more.
func parseObjects(b []byte) (o objects, ok bool) {
	s := cryptobyte.String(b)
	tag, value, ok := ber.Read(&s)
	if ok && (tag == tagOddData || tag == tagEvenData) {
		o.dataTag, o.data = tag, value
		tag, value, ok = ber.Read(&s)
	}
	if !ok || tag != tagStatus || len(value) != 2 {
		return o, false
	}
	o.status, o.signed = value, b[:len(b)-len(s)]
	tag, o.mac, ok = ber.Read(&s)
	return o, ok && tag == tagMAC && len(o.mac) == macSize && s.Empty()
}

// Unprotect returns the data and status that the MAC covers, and ignores the outer status.
func (c *Channel) Unprotect(r apdu.Response) (apdu.Response, error) {
	plain, err := c.unprotect(r)
	if err != nil {
		c.Close()
		return apdu.Response{}, err
	}
	return plain, nil
}

func (c *Channel) unprotect(r apdu.Response) (plain apdu.Response, err error) {
	o, ok := parseObjects(r.Data)
	switch c.count(); {
	case c.ssc == nil:
		return plain, ErrClosed
	case len(r.Data) == 0:
		return plain, &UnprotectedError{r.Status}
	case !ok:
		return plain, fmt.Errorf("%w: it is not an optional DO 87 or 85, then DO 99 and DO 8E", ErrMalformed)
	case subtle.ConstantTimeCompare(o.mac, c.keys.Sum(c.ssc, o.signed)) != 1:
		return plain, ErrMAC
	}
	plain.Status = apdu.Status(binary.BigEndian.Uint16(o.status))
	if o.dataTag == 0 {
		return plain, nil
	}
	if o.dataTag == tagEvenData {
		o.data, ok = bytes.CutPrefix(o.data, []byte{isPadded})
	}
	if !ok || len(o.data) == 0 || len(o.data)%c.keys.BlockSize() != 0 {
		return plain, fmt.Errorf("%w: DO %X does not hold whole blocks, or lacks its 01", ErrMalformed, uint32(o.dataTag))
	}
	if plain.Data, ok = c.keys.Unpad(c.keys.Decrypt(c.ssc, o.data)); !ok {
		return plain, ErrPadding
	}
	return plain, nil
}
