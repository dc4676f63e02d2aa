package passport

import (
	"bytes"
	"math/big"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

// The card's half of secure messaging. It takes only the ciphers from package sm.

func (p *Passport) openChannel(keys *sm.Keys, ssc []byte) {
	p.keys = keys
	p.ssc = new(big.Int).SetBytes(ssc)
}

// nextSSC adds 1 to the counter, and returns it as one block.
func (p *Passport) nextSSC() []byte {
	p.ssc.Add(p.ssc, big.NewInt(1))
	wide := p.ssc.FillBytes(make([]byte, 17)) // a block of AES, and a byte for the carry
	return wide[len(wide)-p.keys.BlockSize():]
}

// bare ends the channel, as every unprotected answer does.
func (p *Passport) bare(s apdu.Status) apdu.Response {
	p.keys = nil
	p.file = nil
	return status(s)
}

func (p *Passport) protected(outer apdu.Command) apdu.Response {
	if p.keys == nil {
		return status(apdu.ProtectionWrong)
	}
	c, result := p.unwrap(outer)
	if result != apdu.OK {
		return p.bare(result)
	}
	var r apdu.Response
	var newKeys *sm.Keys
	switch c.INS {
	case apdu.Select:
		r = p.selectFile(c)
	case apdu.ManageSecurity:
		r, newKeys = p.setChipAuth(c)
	case apdu.GeneralAuthenticate:
		r, newKeys = p.finishChipAuth(c)
	case apdu.ReadBinary, apdu.ReadBinaryOdd:
		r = p.readBinary(c)
	case apdu.Verify:
		r = p.verify(c)
	default:
		r = status(apdu.InstructionNotSupported)
	}
	if p.answersBare(c, r) {
		return p.bare(r.Status)
	}
	wrapped := p.wrap(c, r)
	if len(wrapped.Data) > outer.Ne && p.Quirks.MaxResponse == 0 {
		return p.bare(apdu.WrongLength)
	}
	if newKeys != nil { // the answer has used the old keys
		p.openChannel(newKeys, nil)
	}
	return wrapped
}

// answersBare reports whether the answer to a protected command goes without protection.
func (p *Passport) answersBare(c apdu.Command, r apdu.Response) bool {
	selectsApplication := c.INS == apdu.Select && c.P1 == selectApplication
	refused := r.Status != apdu.OK && len(r.Data) == 0
	if !refused {
		// An applet that is selected anew has lost the keys that it held.
		return selectsApplication && p.directory == inApplet && p.Applet.RunsPACE
	}
	return p.Quirks.Bare && (selectsApplication || c.EvenINS() == apdu.ReadBinary)
}

// unwrap verifies and decrypts a command. The status is 9000 if that worked.
func (p *Passport) unwrap(outer apdu.Command) (apdu.Command, apdu.Status) {
	const macObjectSize = 10
	ssc := p.nextSSC()
	if len(outer.Data) < macObjectSize || outer.Ne == 0 {
		return apdu.Command{}, apdu.ProtectionMissing
	}
	body := outer.Data[:len(outer.Data)-macObjectSize]
	mac, found := bytes.CutPrefix(outer.Data[len(body):], []byte{0x8e, 8})
	if !found {
		return apdu.Command{}, apdu.ProtectionMissing
	}
	if !bytes.Equal(mac, p.keys.Sum(ssc, p.keys.Pad(outer.Header()), body)) {
		return apdu.Command{}, apdu.ProtectionWrong
	}
	objects, ok := ber.Split(body)
	if !ok {
		return apdu.Command{}, apdu.ProtectionWrong
	}
	c := apdu.Command{INS: outer.INS, P1: outer.P1, P2: outer.P2}
	if len(objects) > 0 && objects[0].Tag == dataTag(c) {
		c.Data, ok = p.decrypt(ssc, objects[0])
		objects = objects[1:]
	}
	if ok && len(objects) > 0 && objects[0].Tag == tagLe {
		c.Ne, ok = parseLe(objects[0].Value)
		objects = objects[1:]
	}
	if !ok || len(objects) > 0 {
		return apdu.Command{}, apdu.ProtectionWrong
	}
	return c, apdu.OK
}

const (
	tagOddData  ber.Tag = 0x85
	tagEvenData ber.Tag = 0x87 // its value begins with 01
	tagLe       ber.Tag = 0x97
)

// dataTag is the tag of the encrypted data in a command and in its response.
func dataTag(c apdu.Command) ber.Tag {
	if c.HasOddINS() {
		return tagOddData
	}
	return tagEvenData
}

func (p *Passport) decrypt(ssc []byte, o ber.Object) ([]byte, bool) {
	cryptogram := o.Value
	if o.Tag == tagEvenData {
		if !bytes.HasPrefix(cryptogram, []byte{1}) {
			return nil, false
		}
		cryptogram = cryptogram[1:]
	}
	if len(cryptogram)%p.keys.BlockSize() != 0 {
		return nil, false
	}
	return p.keys.Unpad(p.keys.Decrypt(ssc, cryptogram))
}

func parseLe(le []byte) (ne int, ok bool) {
	if len(le) != 1 && len(le) != 2 {
		return 0, false
	}
	if number(le) == 0 {
		return 1 << (8 * len(le)), true
	}
	return number(le), true
}

// wrap protects the response to a command.
func (p *Passport) wrap(c apdu.Command, r apdu.Response) apdu.Response {
	ssc := p.nextSSC()
	var objects []byte
	if len(r.Data) > 0 {
		objects = p.encrypt(ssc, dataTag(c), r.Data)
	}
	objects = ber.Append(objects, 0x99, status(r.Status).Marshal()...)
	objects = ber.Append(objects, 0x8e, p.keys.Sum(ssc, objects)...)
	return apdu.Response{Data: objects, Status: r.Status}
}

func (p *Passport) encrypt(ssc []byte, tag ber.Tag, data []byte) []byte {
	value := p.keys.Encrypt(ssc, p.keys.Pad(data))
	if tag == tagEvenData {
		value = append([]byte{1}, value...)
	}
	if p.Quirks.LongLengths {
		header := []byte{byte(tag), 0x82, byte(len(value) >> 8), byte(len(value))}
		return append(header, value...)
	}
	return object(tag, value)
}
