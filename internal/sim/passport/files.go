package passport

import (
	"bytes"
	"cmp"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

// Applet is an application such as a national ID card has.
type Applet struct {
	AID   []byte
	Files map[int][]byte
	// RunsPACE moves EF.CardAccess and PACE from the master file into the applet.
	RunsPACE bool
	// NeedsFCI refuses a SELECT that does not ask for the control information.
	NeedsFCI bool
}

// directory is what is selected.
type directory int

const (
	inMasterFile directory = iota
	inPassport
	inApplet
)

// paceDirectory is the one that holds EF.CardAccess.
func (p *Passport) paceDirectory() directory {
	if p.Applet != nil && p.Applet.RunsPACE {
		return inApplet
	}
	return inMasterFile
}

// isPublic reports whether a file may be selected without a channel.
func (p *Passport) isPublic(id []byte) bool {
	isCardAccess := len(id) == 2 && number(id) == cardAccess
	return p.directory == inMasterFile || isCardAccess
}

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
		return p.enterApplication(c)
	}
	return status(apdu.NotFound)
}

func (p *Passport) enterMasterFile(c apdu.Command) apdu.Response {
	if p.Quirks.NoMaster != 0 {
		return status(p.Quirks.NoMaster)
	}
	if p.Quirks.Master != nil && !bytes.Equal(c.Marshal(), p.Quirks.Master) {
		return status(p.Quirks.NotMaster)
	}
	if len(c.Data) > 0 && string(c.Data) != "\x3f\x00" {
		return status(apdu.NotFound)
	}
	p.directory = inMasterFile
	p.file = nil
	return status(apdu.OK)
}

func (p *Passport) enterApplication(c apdu.Command) apdu.Response {
	namesPassport := string(c.Data) == sm.PassportAID && !p.Quirks.NoPassport
	namesApplet := p.Applet != nil && bytes.Equal(c.Data, p.Applet.AID)
	switch {
	case namesPassport:
		p.directory = inPassport
	case !namesApplet:
		return status(apdu.NotFound)
	case p.Applet.NeedsFCI && c.P2 != 0:
		return status(apdu.WrongParameters)
	default:
		p.directory = inApplet
	}
	p.file = nil
	return status(apdu.OK)
}

func (p *Passport) openFile(id []byte) apdu.Response {
	if len(id) != 2 {
		return status(apdu.NotFound)
	}
	var file []byte
	switch {
	case number(id) == cardAccess && p.directory == p.paceDirectory():
		file = p.CardAccess
	case p.directory == inPassport:
		file = p.Files[number(id)]
	case p.directory == inApplet:
		file = p.Applet.Files[number(id)]
	}
	if file == nil {
		return status(apdu.NotFound)
	}
	p.file = file
	return status(apdu.OK)
}

func (p *Passport) readBinary(c apdu.Command) apdu.Response {
	if p.Quirks.MaxRead > 0 && c.Ne > p.Quirks.MaxRead {
		return status(withLength(p.Quirks.TooLong, p.Quirks.MaxRead))
	}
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
	if p.Quirks.NoOddRead {
		return status(apdu.InstructionNotSupported)
	}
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
		return status(cmp.Or(p.Quirks.PastEnd, apdu.WrongOffset))
	}
	rest := p.file[offset:]
	switch {
	case size <= len(rest):
		return success(rest[:size])
	case p.Quirks.Overrun == 0:
		return apdu.Response{Data: rest, Status: apdu.EndOfFile}
	case p.Quirks.Overrun == apdu.OK:
		return success(rest)
	}
	return status(withLength(p.Quirks.Overrun, len(rest)))
}
