package passport

import (
	"bytes"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

// The values of P1 in SELECT.
const (
	selectMasterFile     = 0x00
	selectElementaryFile = 0x02
	selectApplication    = 0x04
)

func (p *Passport) selectFile(c apdu.Command) apdu.Response {
	if c.Ne > 0 && p.Quirks.StrictSelect {
		return status(apdu.WrongLength)
	}
	switch c.P1 {
	case selectMasterFile:
		return p.enterMasterFile(c)
	case selectElementaryFile:
		return p.openFile(c.Data)
	case selectApplication:
		return p.enterApplication(c.Data)
	}
	return status(apdu.NotFound)
}

func (p *Passport) enterMasterFile(c apdu.Command) apdu.Response {
	if p.Quirks.Master != nil && !bytes.Equal(c.Marshal(), p.Quirks.Master) {
		return status(p.Quirks.NotMaster)
	}
	if len(c.Data) > 0 && string(c.Data) != "\x3f\x00" {
		return status(apdu.NotFound)
	}
	p.inApplication = false
	p.file = nil
	return status(apdu.OK)
}

func (p *Passport) enterApplication(aid []byte) apdu.Response {
	if string(aid) != sm.PassportAID {
		return status(apdu.NotFound)
	}
	p.inApplication = true
	p.file = nil
	return status(apdu.OK)
}

func (p *Passport) openFile(id []byte) apdu.Response {
	if len(id) != 2 {
		return status(apdu.NotFound)
	}
	var file []byte
	switch {
	case p.inApplication:
		file = p.Files[number(id)]
	case number(id) == cardAccess:
		file = p.CardAccess
	}
	if file == nil {
		return status(apdu.NotFound)
	}
	p.file = file
	return status(apdu.OK)
}

func (p *Passport) readBinary(c apdu.Command) apdu.Response {
	if c.HasOddINS() {
		return p.readBinaryOdd(c)
	}
	if c.P1&0x80 != 0 {
		return status(apdu.NotFound) // a short file identifier, and the model has none
	}
	return p.read(number([]byte{c.P1, c.P2}), c.Ne)
}

// readBinaryOdd takes the offset in a DO 54, and answers in a DO 53.
func (p *Passport) readBinaryOdd(c apdu.Command) apdu.Response {
	s := cryptobyte.String(c.Data)
	tag, offset, ok := ber.Read(&s)
	hasOffset := ok && tag == 0x54 && len(offset) <= 3
	namesCurrentFile := c.P1 == 0 && c.P2 == 0
	if !hasOffset || !namesCurrentFile {
		return status(apdu.WrongData)
	}
	size := c.Ne
	for size > 0 && len(object(0x53, make([]byte, size))) > c.Ne {
		size--
	}
	r := p.read(number(offset), size)
	if r.Data != nil {
		r.Data = object(0x53, r.Data)
	}
	return r
}

func (p *Passport) read(offset, size int) apdu.Response {
	if p.file == nil {
		return status(apdu.NoFileSelected)
	}
	if offset >= len(p.file) {
		return status(apdu.WrongOffset)
	}
	rest := p.file[offset:]
	if len(rest) < size {
		return apdu.Response{Data: rest, Status: apdu.EndOfFile}
	}
	return success(rest[:size])
}
