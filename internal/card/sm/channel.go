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

	paddingIndicator = 0x01 // begins DO 87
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
	keys := Keys{Cipher: k.Cipher, Enc: bytes.Clone(k.Enc), MAC: bytes.Clone(k.MAC)}
	return &Channel{keys: keys, ssc: bytes.Clone(ssc)}, nil
}

// SSC returns the counter as the last message left it.
func (c *Channel) SSC() []byte { return bytes.Clone(c.ssc) }

// Close wipes the keys.
func (c *Channel) Close() {
	c.keys.Clear()
	c.ssc = nil
}

// Closed reports whether the channel has ended.
func (c *Channel) Closed() bool { return c.ssc == nil }

func (c *Channel) incrementSSC() {
	for i := len(c.ssc) - 1; i >= 0; i-- {
		c.ssc[i]++
		if c.ssc[i] != 0 {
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

// Protect encrypts a command's data, and adds a MAC over the whole command.
func (c *Channel) Protect(plain apdu.Command) (apdu.Command, error) {
	if c.Closed() {
		return apdu.Command{}, ErrClosed
	}
	if err := Protectable(plain); err != nil {
		return apdu.Command{}, err
	}
	c.incrementSSC()
	class, _ := apdu.ProtectedClass(plain.CLA) // Protectable has checked it
	p := apdu.Command{CLA: class, INS: plain.INS, P1: plain.P1, P2: plain.P2, Ne: apdu.MaxShortNe}
	objects := append(c.dataObject(plain), leObject(plain.Ne)...)
	mac := c.keys.Sum(c.ssc, c.keys.Pad(p.Header()), objects)
	p.Data = ber.Append(objects, tagMAC, mac...)
	if len(p.Data) > apdu.MaxShortData || plain.Ne > apdu.MaxShortNe {
		p.Ne = apdu.MaxNe
	}
	return p, nil
}

// dataObject returns DO 85 or DO 87, or nothing for a command without data.
func (c *Channel) dataObject(plain apdu.Command) []byte {
	if len(plain.Data) == 0 {
		return nil
	}
	cryptogram := c.keys.Encrypt(c.ssc, c.keys.Pad(plain.Data))
	if plain.HasOddINS() {
		return ber.Append(nil, tagOddData, cryptogram...)
	}
	value := append([]byte{paddingIndicator}, cryptogram...)
	return ber.Append(nil, tagEvenData, value...)
}

// leObject returns DO 97, or nothing for a command without Le.
func leObject(ne int) []byte {
	switch {
	case ne > apdu.MaxShortNe:
		return ber.Append(nil, tagLe, byte(ne>>8), byte(ne))
	case ne > 0:
		return ber.Append(nil, tagLe, byte(ne))
	}
	return nil
}

// responseObjects is a protected response, parsed and not yet verified.
type responseObjects struct {
	dataTag           ber.Tag // zero if there is no data
	data, status, mac []byte
	authenticated     []byte // all before DO 8E, as received
}

// parseObjects takes [DO 85 or 87], DO 99 and DO 8E, in that order and with nothing more.
func parseObjects(b []byte) (responseObjects, bool) {
	var o responseObjects
	s := cryptobyte.String(b)
	tag, value, ok := ber.Read(&s)
	isData := tag == tagOddData || tag == tagEvenData
	if ok && isData {
		o.dataTag = tag
		o.data = value
		tag, value, ok = ber.Read(&s)
	}
	if !ok || tag != tagStatus || len(value) != 2 {
		return responseObjects{}, false
	}
	o.status = value
	o.authenticated = b[:len(b)-len(s)]

	tag, value, ok = ber.Read(&s)
	if !ok || tag != tagMAC || len(value) != macSize {
		return responseObjects{}, false
	}
	o.mac = value
	return o, s.Empty()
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

func (c *Channel) unprotect(r apdu.Response) (apdu.Response, error) {
	if c.Closed() {
		return apdu.Response{}, ErrClosed
	}
	c.incrementSSC()
	if len(r.Data) == 0 {
		return apdu.Response{}, &UnprotectedError{r.Status}
	}
	o, ok := parseObjects(r.Data)
	if !ok {
		return apdu.Response{}, fmt.Errorf("%w: it is not an optional DO 87 or 85, then DO 99 and DO 8E", ErrMalformed)
	}
	wantMAC := c.keys.Sum(c.ssc, o.authenticated)
	if subtle.ConstantTimeCompare(o.mac, wantMAC) != 1 {
		return apdu.Response{}, ErrMAC
	}
	data, err := c.decrypt(o)
	if err != nil {
		return apdu.Response{}, err
	}
	return apdu.Response{Data: data, Status: apdu.Status(binary.BigEndian.Uint16(o.status))}, nil
}

// decrypt returns the data of a response whose MAC has been verified.
func (c *Channel) decrypt(o responseObjects) ([]byte, error) {
	if o.dataTag == 0 {
		return nil, nil
	}
	cryptogram := o.data
	wellFormed := true
	if o.dataTag == tagEvenData {
		cryptogram, wellFormed = bytes.CutPrefix(o.data, []byte{paddingIndicator})
	}
	wholeBlocks := len(cryptogram) > 0 && len(cryptogram)%c.keys.BlockSize() == 0
	if !wellFormed || !wholeBlocks {
		return nil, fmt.Errorf("%w: DO %X does not hold whole blocks, or lacks its 01", ErrMalformed, uint32(o.dataTag))
	}
	data, ok := c.keys.Unpad(c.keys.Decrypt(c.ssc, cryptogram))
	if !ok {
		return nil, ErrPadding
	}
	return data, nil
}
