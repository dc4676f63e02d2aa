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

// DG14 spells out the group, as documents do.
func (k ChipKey) DG14() []byte {
	integer := func(b []byte) []byte { return object(0x02, make([]byte, b[0]>>7), b) }
	g, one := k.Group, integer([]byte{1})
	key := g.Marshal(g.Multiply(k.Private, g.Base))
	var algorithm, id []byte
	if g.IsCurve() {
		const x962 = "\x2a\x86\x48\xce\x3d"
		algorithm = object(0x30, object(0x06, []byte(x962+"\x02\x01")), object(0x30, one,
			object(0x30, object(0x06, []byte(x962+"\x01\x01")), integer(g.P)), object(0x30, object(0x04, g.A), object(0x04, g.B)),
			object(0x04, g.Generator), integer(g.Order), one))
	} else {
		const x942 = "\x2a\x86\x48\xce\x3e\x02\x01"
		key, algorithm = integer(key), object(0x30, object(0x06, []byte(x942)), object(0x30, integer(g.P), integer(g.Generator), integer(g.Order)))
	}
	if k.ID != nil {
		id = integer(k.ID)
	}
	return object(0x6e, object(0x31,
		object(0x30, object(0x06, bsi(1, agreementArc(g))), object(0x30, algorithm, object(0x03, []byte{0}, key)), id),
		object(0x30, object(0x06, k.oid()), one, id)))
}

var specimenKey = sync.OnceValues(func() (ChipKey, []byte) {
	k := ChipKey{Group: group.ByID(13), Cipher: sm.AES128, Private: bytes.Repeat([]byte{0x5a}, 32)}
	return k, k.DG14()
})

// chipAuth takes the commands of Chip Authentication, and returns new keys after the last.
func (p *Passport) chipAuth(c apdu.Command) (apdu.Response, *sm.Keys) {
	k, announced := p.ChipKey, p.announced
	objects, _ := ber.Split(c.Data)
	id, _ := ber.Find(objects, 0x84)
	oid, _ := ber.Find(objects, 0x80)
	key, _ := ber.Find(objects, 0x91)
	r := status(apdu.OK)
	switch p.announced = false; {
	case c.INS == 0x86 && announced:
		objects, _ = ber.Inside(c.Data, 0x7c)
		key, _ = ber.Find(objects, 0x80)
		r.Data = object(0x7c)
	case c.INS == 0x86, c.P1 != 0x41, !p.application:
		return status(0x6985), nil
	case c.Ne > 0:
		return status(apdu.WrongLength), nil
	case !bytes.Equal(id, k.ID):
		return status(0x6a88), nil
	case c.P2 == 0xa4 && k.Cipher != sm.TripleDES && bytes.Equal(oid, k.oid()):
		p.announced = true
		return r, nil
	case c.P2 != 0xa6 || k.Cipher != sm.TripleDES:
		return status(0x6a80), nil
	}
	theirs, err := k.Group.Parse(key)
	if err != nil {
		return status(0x6a80), nil
	}
	keys := p.derive(k.Group, k.Cipher, k.Group.Multiply(k.Private, theirs))
	return r, &keys
}
