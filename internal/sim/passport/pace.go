package passport

import (
	"bytes"
	"math/big"
	"slices"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

// The card's half of PACE. It shares only arithmetic with the reader's.

// bsi is an OID under 0.4.0.127.0.7.2.2.
func bsi(arcs ...byte) []byte { return append([]byte{4, 0, 0x7f, 0, 7, 2, 2}, arcs...) }

func object(tag ber.Tag, parts ...[]byte) []byte {
	return ber.Append(nil, tag, slices.Concat(parts...)...)
}

var cipherArcs = map[sm.Cipher]byte{sm.TripleDES: 1, sm.AES128: 2, sm.AES192: 3, sm.AES256: 4}

func agreementArc(g *group.Group) byte {
	if g.IsCurve() {
		return 2
	}
	return 1
}

func paceOID(s pace.Suite) []byte {
	mapping := agreementArc(s.Group)
	if s.Integrated {
		mapping += 2
	}
	return bsi(4, mapping, cipherArcs[s.Cipher])
}

// Offer sets the ways of PACE that the model takes, and its EF.CardAccess. With none it has neither.
func (p *Passport) Offer(suites ...pace.Suite) {
	var infos [][]byte
	for _, s := range suites {
		infos = append(infos, object(0x30, object(0x06, paceOID(s)), []byte{2, 1, 2, 2, 1, byte(s.Group.ID)}))
	}
	if p.offers, p.CardAccess = suites, nil; len(suites) > 0 {
		p.CardAccess = object(0x31, infos...)
	}
}

// paceRun is a PACE in progress.
type paceRun struct {
	pace.Suite
	kind         pace.Kind
	step         int
	nonce        []byte
	generator    group.Element
	ours, theirs []byte
	keys         sm.Keys
}

func (p *Passport) beginPACE(c apdu.Command) apdu.Response {
	objects, _ := ber.Split(c.Data)
	oid, _ := ber.Find(objects, 0x80)
	kind, _ := ber.Find(objects, 0x83)
	id, named := ber.Find(objects, 0x84)
	i := slices.IndexFunc(p.offers, func(s pace.Suite) bool {
		return bytes.Equal(oid, paceOID(s)) && (!named || bytes.Equal(id, []byte{byte(s.Group.ID)}))
	})
	switch {
	case c.Ne > 0:
		return status(apdu.WrongLength)
	case p.application:
		return status(0x6985)
	case !named && len(p.offers) > 1:
		return status(0x6a87)
	case i < 0 || len(kind) != 1:
		return status(0x6a80)
	case p.Passwords[pace.Kind(kind[0])] == nil:
		return status(0x6a88)
	}
	if p.run = (&paceRun{Suite: p.offers[i], kind: pace.Kind(kind[0])}); p.run.kind == pace.PIN && p.PINTries < pinTries {
		return status(0x63c0 | apdu.Status(p.PINTries))
	}
	return status(apdu.OK)
}

// paceStep takes the four steps in order. Anything else ends the run.
func (p *Passport) paceStep(c apdu.Command, r *paceRun) apdu.Response {
	if r == nil || (c.CLA == chained) != (r.step < 3) || r.kind == pace.PIN && p.PINTries < 2 {
		return status(0x6985)
	}
	objects, ok := ber.Inside(c.Data, 0x7c)
	in, found := ber.Find(objects, [4]ber.Tag{0, 0x81, 0x83, 0x85}[r.step])
	if !ok || len(objects) != min(r.step, 1) || r.step > 0 && !found {
		return status(0x6a80)
	}
	var out []byte
	var err error
	switch r.step {
	case 0:
		out = p.sealNonce(r)
	case 1:
		out, err = p.mapNonce(r, in)
	case 2:
		var shared group.Element
		if r.ours, shared, err = p.agree(r.Group, r.generator, in); err == nil {
			out, r.theirs, r.keys = r.ours, in, p.derive(r.Group, r.Cipher, shared)
		}
	case 3:
		return p.judge(r, in)
	}
	answer := object(0x7c, object(0x80+2*ber.Tag(r.step), out))
	if err != nil {
		return status(0x6a80)
	} else if len(answer) > c.Ne {
		return status(apdu.WrongLength)
	}
	p.run = r
	r.step++
	return apdu.Response{Data: answer, Status: apdu.OK}
}

func (p *Passport) sealNonce(r *paceRun) []byte {
	size := p.Quirks.NonceSize
	if size == 0 {
		size = (r.Cipher.KeySize() + 15) &^ 15
	}
	r.nonce = p.random(size)
	return sm.DerivePassword(r.Cipher, p.Passwords[r.kind]).Encrypt(nil, r.nonce)
}

func (p *Passport) mapNonce(r *paceRun, in []byte) (out []byte, err error) {
	if r.Integrated {
		if len(in) != r.Cipher.KeySize() {
			return nil, apdu.ErrCommand
		}
		r.generator, err = pace.IntegratedGenerator(r.Group, r.Cipher, r.nonce, in)
		return nil, err
	}
	out, shared, err := p.agree(r.Group, r.Group.Base, in)
	if err == nil {
		r.generator, err = r.Group.MapGeneric(r.nonce, shared)
	}
	return out, err
}

func (p *Passport) agree(g *group.Group, generator group.Element, in []byte) (public []byte, shared group.Element, err error) {
	theirs, err := g.Parse(in)
	if err != nil {
		return nil, shared, err
	}
	private, err := g.GenerateKey(p.Rand)
	if err != nil {
		return nil, shared, err
	}
	return g.Marshal(g.Multiply(private, generator)), g.Multiply(private, theirs), nil
}

func (p *Passport) derive(g *group.Group, c sm.Cipher, shared group.Element) sm.Keys {
	secret := g.Secret(shared)
	if p.Quirks.StripsZeros && !g.IsCurve() {
		secret = bytes.TrimLeft(secret, "\x00")
	}
	return sm.Derive(c, secret)
}

func (p *Passport) judge(r *paceRun, theirToken []byte) apdu.Response {
	token := func(key []byte) []byte {
		return r.keys.Token(object(0x7f49, object(0x06, paceOID(r.Suite)), object(0x82+2*ber.Tag(agreementArc(r.Group)), key)))
	}
	p.attempts++
	switch good := bytes.Equal(theirToken, token(r.ours)); {
	case !good && r.kind == pace.PIN:
		p.PINTries--
		return status(0x63c0 | apdu.Status(p.PINTries))
	case !good:
		return status(0x6300)
	case r.kind == pace.PIN:
		p.PINTries = pinTries
	}
	p.keys, p.ssc = &r.keys, new(big.Int)
	return apdu.Response{Data: object(0x7c, object(0x86, token(r.theirs))), Status: apdu.OK}
}
