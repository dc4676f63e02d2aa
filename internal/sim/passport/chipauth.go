package passport

import (
	"bytes"
	"sync"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

// ChipKey is the static key for Chip Authentication.
type ChipKey struct {
	Group   *group.Group
	Cipher  sm.Cipher
	Private group.PrivateKey
	ID      []byte // if set, the reader must name it
}

func (k ChipKey) oid() []byte { return bsi(3, agreementArc(k.Group), cipherArcs[k.Cipher]) }

// DG14 returns the file that announces the key. It spells out the group, as documents do.
func (k ChipKey) DG14() []byte {
	g := k.Group
	key := g.Marshal(g.Multiply(k.Private, g.Base))
	if !g.IsCurve() {
		key = integer(key)
	}
	var id []byte
	if k.ID != nil {
		id = integer(k.ID)
	}
	bitString := object(0x03, []byte{0}, key)
	publicKey := sequence(algorithmIdentifier(g), bitString)
	keyInfo := sequence(objectID(bsi(1, agreementArc(g))), publicKey, id)
	version := integer([]byte{1})
	protocolInfo := sequence(objectID(k.oid()), version, id)
	return object(0x6e, set(keyInfo, protocolInfo))
}

// algorithmIdentifier describes a group as ANSI X9.42 or X9.62 does.
func algorithmIdentifier(g *group.Group) []byte {
	var (
		oidDH         = []byte("\x2a\x86\x48\xce\x3e\x02\x01")
		oidCurve      = []byte("\x2a\x86\x48\xce\x3d\x02\x01")
		oidPrimeField = []byte("\x2a\x86\x48\xce\x3d\x01\x01")
	)
	if !g.IsCurve() {
		return sequence(objectID(oidDH), sequence(integer(g.P), integer(g.Generator), integer(g.Order)))
	}
	version := integer([]byte{1})
	field := sequence(objectID(oidPrimeField), integer(g.P))
	coefficients := sequence(octetString(g.A), octetString(g.B))
	cofactor := integer([]byte{1})
	parameters := sequence(version, field, coefficients, octetString(g.Generator), integer(g.Order), cofactor)
	return sequence(objectID(oidCurve), parameters)
}

var specimenKey = sync.OnceValues(func() (ChipKey, []byte) {
	k := ChipKey{Group: group.ByID(13), Cipher: sm.AES128, Private: bytes.Repeat([]byte{0x5a}, 32)}
	return k, k.DG14()
})

// setChipAuth takes the MSE of Chip Authentication. With 3DES that holds the reader's key, and new
// keys are returned. With AES the key follows in GENERAL AUTHENTICATE.
func (p *Passport) setChipAuth(c apdu.Command) (apdu.Response, *sm.Keys) {
	p.awaitsReaderKey = false
	objects, _ := ber.Split(c.Data)
	id, _ := ber.Find(objects, 0x84)
	oid, _ := ber.Find(objects, 0x80)
	readerKey, _ := ber.Find(objects, 0x91)
	isSetKAT := c.P2 == 0xa6
	isSetAT := c.P2 == 0xa4
	uses3DES := p.ChipKey.Cipher == sm.TripleDES
	switch {
	case c.P1 != 0x41, p.directory != inPassport:
		return status(apdu.ConditionsNotMet), nil
	case c.Ne > 0:
		return status(apdu.WrongLength), nil
	case !bytes.Equal(id, p.ChipKey.ID):
		return status(apdu.KeyNotFound), nil
	case isSetKAT && uses3DES:
		return p.agreeWithChipKey(readerKey, nil)
	case isSetAT && !uses3DES && bytes.Equal(oid, p.ChipKey.oid()):
		p.awaitsReaderKey = true
		return status(apdu.OK), nil
	}
	return status(apdu.WrongData), nil
}

// finishChipAuth takes the GENERAL AUTHENTICATE of Chip Authentication, and returns new keys.
func (p *Passport) finishChipAuth(c apdu.Command) (apdu.Response, *sm.Keys) {
	if !p.awaitsReaderKey {
		return status(apdu.ConditionsNotMet), nil
	}
	p.awaitsReaderKey = false
	objects, _ := ber.Inside(c.Data, 0x7c)
	readerKey, _ := ber.Find(objects, 0x80)
	return p.agreeWithChipKey(readerKey, object(0x7c))
}

func (p *Passport) agreeWithChipKey(readerKey, answer []byte) (apdu.Response, *sm.Keys) {
	k := p.ChipKey
	theirs, err := k.Group.Parse(readerKey)
	if err != nil {
		return status(apdu.WrongData), nil
	}
	keys := p.derive(k.Group, k.Cipher, k.Group.Multiply(k.Private, theirs))
	return success(answer), &keys
}
