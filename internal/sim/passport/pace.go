package passport

import (
	"bytes"
	"slices"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

// The card's half of PACE. It shares only arithmetic with the reader's.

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

// Offer sets the suites that the model takes, and its EF.CardAccess. With none it has no such file.
func (p *Passport) Offer(suites ...pace.Suite) {
	p.offers = suites
	if len(suites) == 0 {
		p.CardAccess = nil
		return
	}
	var infos [][]byte
	for _, s := range suites {
		version := integer([]byte{2})
		groupID := integer([]byte{byte(s.Group.ID)})
		infos = append(infos, sequence(objectID(paceOID(s)), version, groupID))
	}
	p.CardAccess = set(infos...)
}

// The four GENERAL AUTHENTICATE commands of PACE, in order.
const (
	nonceStep = iota
	mapStep
	agreeStep
	tokenStep
)

// stepTags are the tags of what each side sends in a step. The reader sends nothing in the first.
var stepTags = [...]struct{ reader, card ber.Tag }{
	nonceStep: {card: 0x80},
	mapStep:   {0x81, 0x82},
	agreeStep: {0x83, 0x84},
	tokenStep: {0x85, 0x86},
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
	id, namesGroup := ber.Find(objects, 0x84)
	i := slices.IndexFunc(p.offers, func(s pace.Suite) bool {
		groupFits := !namesGroup || bytes.Equal(id, []byte{byte(s.Group.ID)})
		return groupFits && bytes.Equal(oid, paceOID(s))
	})
	switch {
	case c.Ne > 0:
		return status(apdu.WrongLength)
	case p.directory != p.paceDirectory():
		return status(apdu.ConditionsNotMet)
	case !namesGroup && len(p.offers) > 1:
		return status(0x6a87)
	case i < 0 || len(kind) != 1:
		return status(apdu.WrongData)
	case p.Passwords[pace.Kind(kind[0])] == nil:
		return status(apdu.KeyNotFound)
	}
	p.run = &paceRun{Suite: p.offers[i], kind: pace.Kind(kind[0])}
	if p.run.kind == pace.PIN && p.PINTries < pinTries {
		return p.triesLeft()
	}
	return status(apdu.OK)
}

// triesLeft is 63Cx with the PIN's counter.
func (p *Passport) triesLeft() apdu.Response { return status(0x63c0 | apdu.Status(p.PINTries)) }

// paceStep takes the four steps in order. Anything else ends the run.
func (p *Passport) paceStep(c apdu.Command, r *paceRun) apdu.Response {
	if r == nil {
		return status(apdu.ConditionsNotMet)
	}
	isChained := c.CLA == chained
	mustBeChained := r.step != tokenStep
	pinUnusable := r.kind == pace.PIN && p.PINTries < 2
	if isChained != mustBeChained || pinUnusable {
		return status(apdu.ConditionsNotMet)
	}
	in, ok := readerValue(c, r.step)
	if !ok {
		return status(apdu.WrongData)
	}
	var out []byte
	var err error
	switch r.step {
	case nonceStep:
		out = p.encryptedNonce(r)
	case mapStep:
		out, err = p.mapNonce(r, in)
	case agreeStep:
		out, err = p.agreeOnKeys(r, in)
	case tokenStep:
		return p.verifyToken(r, in)
	}
	if err != nil {
		return status(apdu.WrongData)
	}
	answer := object(0x7c, object(stepTags[r.step].card, out))
	if len(answer) > c.Ne {
		return status(apdu.WrongLength)
	}
	r.step++
	p.run = r
	return success(answer)
}

// readerValue returns what the reader sent in a step, if the command holds that and nothing else.
func readerValue(c apdu.Command, step int) ([]byte, bool) {
	objects, ok := ber.Inside(c.Data, 0x7c)
	if !ok {
		return nil, false
	}
	if step == nonceStep {
		return nil, len(objects) == 0
	}
	if len(objects) != 1 {
		return nil, false
	}
	return ber.Find(objects, stepTags[step].reader)
}

func (p *Passport) encryptedNonce(r *paceRun) []byte {
	size := p.Quirks.NonceSize
	if size == 0 {
		size = (r.Cipher.KeySize() + 15) / 16 * 16 // rounded up to whole blocks of AES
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
	if err != nil {
		return nil, err
	}
	r.generator, err = r.Group.MapGeneric(r.nonce, shared)
	return out, err
}

func (p *Passport) agreeOnKeys(r *paceRun, readerKey []byte) ([]byte, error) {
	cardKey, shared, err := p.agree(r.Group, r.generator, readerKey)
	if err != nil {
		return nil, err
	}
	r.ours = cardKey
	r.theirs = readerKey
	r.keys = p.derive(r.Group, r.Cipher, shared)
	return cardKey, nil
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

// token is what the owner of a public key expects from the other side.
func (r *paceRun) token(publicKey []byte) []byte {
	keyTag := ber.Tag(0x84)
	if r.Group.IsCurve() {
		keyTag = 0x86
	}
	return r.keys.Token(object(0x7f49, objectID(paceOID(r.Suite)), object(keyTag, publicKey)))
}

func (p *Passport) verifyToken(r *paceRun, theirToken []byte) apdu.Response {
	p.attempts++
	if !bytes.Equal(theirToken, r.token(r.ours)) {
		return p.refuseToken(r.kind)
	}
	if r.kind == pace.PIN {
		p.PINTries = pinTries
	}
	p.openChannel(&r.keys, nil)
	return success(object(0x7c, object(stepTags[tokenStep].card, r.token(r.theirs))))
}

func (p *Passport) refuseToken(kind pace.Kind) apdu.Response {
	if kind == pace.PIN {
		p.PINTries--
	}
	switch {
	case p.Quirks.WrongToken != 0:
		return status(p.Quirks.WrongToken)
	case kind == pace.PIN:
		return p.triesLeft()
	}
	return status(apdu.AuthenticationFailed)
}

// verify takes the PIN of PACE in a VERIFY. Without data it reports the tries that are left.
func (p *Passport) verify(c apdu.Command) apdu.Response {
	switch {
	case pace.Kind(c.P2) != pace.PIN:
		return status(apdu.KeyNotFound)
	case p.PINTries == 0:
		return status(apdu.Blocked)
	case len(c.Data) == 0:
		return p.triesLeft()
	case !bytes.Equal(c.Data, p.Passwords[pace.PIN]):
		p.PINTries--
		return p.triesLeft()
	}
	p.PINTries = pinTries
	return status(apdu.OK)
}
