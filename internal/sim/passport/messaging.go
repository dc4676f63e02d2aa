package passport

import (
	"bytes"
	"cmp"
	"math/big"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

// The card's half of secure messaging. It takes only the ciphers from package sm.

func (p *Passport) count() []byte {
	b := p.ssc.Add(p.ssc, big.NewInt(1)).FillBytes(make([]byte, 17))
	return b[17-p.keys.BlockSize():]
}

// bare ends the channel, as every unprotected answer does.
func (p *Passport) bare(s apdu.Status) apdu.Response {
	p.keys, p.file = nil, nil
	return status(s)
}

func (p *Passport) protected(outer apdu.Command) apdu.Response {
	if p.keys == nil {
		return status(0x6988)
	}
	c, failure := p.unwrap(outer)
	if failure != 0 {
		return p.bare(failure)
	}
	r := status(0x6d00)
	var next *sm.Keys
	switch q := p.Quirks; {
	case c.INS == 0xa4:
		r = p.selectFile(c)
	case c.INS == 0x22, c.INS == 0x86:
		r, next = p.chipAuth(c)
	case c.INS&^1 != 0xb0:
	case q.MaxRead == 0 || c.Ne <= q.MaxRead:
		r = p.readBinary(c)
	default:
		if r.Status = q.TooLong; r.Status.Exact() > 0 {
			r.Status = 0x6c00 | apdu.Status(q.MaxRead)
		}
		if q.Bare {
			return p.bare(r.Status)
		}
	}
	wrapped := p.wrap(c.INS, r)
	if len(wrapped.Data) > outer.Ne && p.Quirks.MaxResponse == 0 {
		return p.bare(apdu.WrongLength)
	}
	if next != nil { // the answer has used the old keys
		p.keys, p.ssc = next, new(big.Int)
	}
	return wrapped
}

func (p *Passport) unwrap(outer apdu.Command) (apdu.Command, apdu.Status) {
	k, ssc, c := p.keys, p.count(), apdu.Command{INS: outer.INS, P1: outer.P1, P2: outer.P2}
	split := len(outer.Data) - 10
	if split < 0 || !bytes.HasPrefix(outer.Data[split:], []byte{0x8e, 8}) || outer.Ne == 0 {
		return c, 0x6987
	}
	s := cryptobyte.String(outer.Data[:split])
	if !bytes.Equal(outer.Data[split+2:], k.Sum(ssc, k.Pad(outer.Header()), s)) {
		return c, 0x6988
	}
	for !s.Empty() {
		tag, value, ok := ber.Read(&s)
		switch odd := c.INS&1 == 1; {
		case !ok:
		case tag == 0x97 && (len(value) == 1 || len(value) == 2) && s.Empty():
			c.Ne = cmp.Or(number(value), 1<<(8*len(value)))
		case c.Data == nil && (tag == 0x85 && odd || tag == 0x87 && !odd):
			if !odd {
				value, ok = bytes.CutPrefix(value, []byte{1})
			}
			if ok = ok && len(value)%k.BlockSize() == 0; ok {
				c.Data, ok = k.Unpad(k.Decrypt(ssc, value))
			}
		default:
			ok = false
		}
		if !ok {
			return c, 0x6988
		}
	}
	return c, 0
}

func (p *Passport) wrap(ins byte, r apdu.Response) apdu.Response {
	k, ssc := p.keys, p.count()
	var objects []byte
	if len(r.Data) > 0 {
		tag, value := byte(0x85), k.Encrypt(ssc, k.Pad(r.Data))
		if ins&1 == 0 {
			tag, value = 0x87, append([]byte{1}, value...)
		}
		if objects = ber.Append(nil, ber.Tag(tag), value...); p.Quirks.LongLengths {
			objects = append([]byte{tag, 0x82, byte(len(value) >> 8), byte(len(value))}, value...)
		}
	}
	objects = ber.Append(objects, 0x99, status(r.Status).Marshal()...)
	return apdu.Response{Data: ber.Append(objects, 0x8e, k.Sum(ssc, objects)...), Status: r.Status}
}
