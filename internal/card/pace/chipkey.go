package pace

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

// ChipKey is a chip's static public key, and the cipher that goes with it.
type ChipKey struct {
	Group  *group.Group
	Cipher sm.Cipher
	public group.Element
	id     int // absent if it has none
}

func (k ChipKey) String() string { return k.Group.Name + ", " + k.Cipher.Name() }

// ParseDG14 picks the key with the strongest cipher, among those for Chip Authentication version 1.
func ParseDG14(file []byte) (ChipKey, error) {
	s := cryptobyte.String(file)
	tag, set, ok := ber.Read(&s)
	if !ok || tag != tagDG14 {
		return ChipKey{}, fmt.Errorf("%w: its DG14 is malformed", ErrUnsupported)
	}
	infos, err := parseInfos(set)
	if err != nil {
		return ChipKey{}, err
	}
	var keys, protocols []securityInfo
	for _, info := range infos {
		switch {
		case info.isChipKey():
			keys = append(keys, info)
		case info.isChipAuth():
			protocols = append(protocols, info)
		}
	}
	if len(keys) == 0 {
		return ChipKey{}, fmt.Errorf("%w: its DG14 has no key for it", ErrNoChipAuth)
	}
	if len(keys) > maxChipKeys {
		return ChipKey{}, fmt.Errorf("%w: its DG14 has %d keys, and the limit is %d", ErrUnsupported, len(keys), maxChipKeys)
	}
	var usable []ChipKey
	var refusals []error
	for _, info := range keys {
		key, err := info.chipKey(protocols, len(keys) == 1)
		if err != nil {
			refusals = append(refusals, err)
			continue
		}
		usable = append(usable, key)
	}
	if len(usable) == 0 {
		return ChipKey{}, refusals[0]
	}
	byCipher := func(a, b ChipKey) int { return cmp.Compare(cipherArc(a.Cipher), cipherArc(b.Cipher)) }
	return slices.MaxFunc(usable, byCipher), nil
}

const (
	tagDG14 ber.Tag = 0x6e

	// maxChipKeys bounds the work of validating them. Documents have one or two.
	maxChipKeys = 16
	// maxOIDSize bounds the work of printing one in decimal.
	maxOIDSize = 32
)

// The OIDs that a public key uses to say which group it is in.
const (
	oidStandardGroup = "0.4.0.127.0.7.1.2" // BSI's standardized domain parameters
	oidDHOfPKCS3     = "1.2.840.113549.1.3.1"
	oidDHOfX942      = "1.2.840.10046.2.1"
	oidCurve         = "1.2.840.10045.2.1"
	oidPrimeField    = "1.2.840.10045.1.1"
)

// chipKey reads a ChipAuthenticationPublicKeyInfo.
func (i securityInfo) chipKey(protocols []securityInfo, isOnlyKey bool) (ChipKey, error) {
	cipher, err := i.chipCipher(protocols, isOnlyKey)
	if err != nil {
		return ChipKey{}, err
	}
	g, public, err := parsePublicKey(i.data[0])
	if err != nil {
		return ChipKey{}, err
	}
	return ChipKey{Group: g, Cipher: cipher, public: public, id: i.id()}, nil
}

// chipCipher returns the strongest cipher among the protocols that go with this key. They are paired
// by the key's ID, which a card with only one key may leave out.
func (i securityInfo) chipCipher(protocols []securityInfo, isOnlyKey bool) (sm.Cipher, error) {
	if len(protocols) == 0 {
		return sm.TripleDES, nil // as in the first passports, which name none
	}
	needsNoID := isOnlyKey && i.id() == absent
	var best byte
	for _, p := range protocols {
		isForThisKey := p.id() == i.id() || p.id() == absent || needsNoID
		sameKindOfGroup := p.variantArc() == i.variantArc()
		if !isForThisKey || !sameKindOfGroup || p.version() != 1 {
			continue
		}
		if _, err := cipherOf(p.cipherArc()); err == nil {
			best = max(best, p.cipherArc())
		}
	}
	if best == 0 {
		return "", fmt.Errorf("%w: its key is not for version 1 of Chip Authentication with a known cipher", ErrUnsupported)
	}
	return cipherOf(best)
}

// parsePublicKey reads a SubjectPublicKeyInfo. crypto/x509 knows neither DH nor explicit curves.
func parsePublicKey(spki ber.Object) (*group.Group, group.Element, error) {
	parts, _ := ber.Split(spki.Value)
	identifier, _ := ber.Find(parts, tagSequence)
	algorithm, _ := ber.Split(identifier)
	bits, _ := ber.Find(parts, tagBitString)
	key, wholeBytes := bytes.CutPrefix(bits, []byte{0})
	if len(algorithm) != 2 || !wholeBytes {
		return nil, group.Element{}, fmt.Errorf("%w: the key in its DG14 is malformed", ErrUnsupported)
	}
	oid := dottedOID(algorithm[0])
	parameters := algorithm[1]
	g := group.Find(func(g *group.Group) bool { return describes(oid, parameters, g) })
	if g == nil {
		return nil, group.Element{}, fmt.Errorf("%w: the key in its DG14 is in none of the 14 standard groups", ErrUnsupported)
	}
	if !g.IsCurve() {
		key = unwrapInteger(key)
	}
	public, err := g.Parse(key)
	if err != nil {
		return nil, group.Element{}, fmt.Errorf("%w: the key in its DG14 is %w", ErrChipAuth, err)
	}
	return g, public, nil
}

// unwrapInteger returns the value of b if b is one INTEGER, and otherwise b itself.
func unwrapInteger(b []byte) []byte {
	objects, _ := ber.Split(b)
	if len(objects) == 1 && objects[0].Tag == tagInteger {
		return objects[0].Value
	}
	return b
}

// dottedOID returns an OID as people write it, or "" if the object is not one.
func dottedOID(o ber.Object) string {
	if o.Tag != tagOID {
		return ""
	}
	if len(o.Value) > maxOIDSize {
		return ""
	}
	var oid x509.OID
	if err := oid.UnmarshalBinary(o.Value); err != nil {
		return ""
	}
	return oid.String()
}

// describes reports whether an algorithm and its parameters are those of g, in every part.
func describes(algorithm string, parameters ber.Object, g *group.Group) bool {
	fields, _ := ber.Split(parameters.Value)
	switch algorithm {
	case oidStandardGroup:
		return integer(parameters) == g.ID
	case oidDHOfPKCS3:
		return !g.IsCurve() && beginWith(fields, g.P, g.Generator)
	case oidDHOfX942:
		return !g.IsCurve() && beginWith(fields, g.P, g.Generator, g.Order)
	case oidCurve:
		return g.IsCurve() && describesCurve(parameters, g)
	}
	return false
}

// describesCurve takes a curve's name, or its ECParameters: the version, the field, the
// coefficients, the generator, the order, and perhaps the cofactor.
func describesCurve(parameters ber.Object, g *group.Group) bool {
	fields, _ := ber.Split(parameters.Value)
	isExplicit := parameters.Tag == tagSequence && len(fields) >= 5
	if !isExplicit {
		return dottedOID(parameters) == g.OID
	}
	field, _ := ber.Split(fields[1].Value)
	coefficients, _ := ber.Split(fields[2].Value)
	sameField := len(field) == 2 && dottedOID(field[0]) == oidPrimeField && beginWith(field[1:], g.P)
	sameEquation := beginWith(coefficients, g.A, g.B)
	sameSubgroup := beginWith(fields[3:], g.Generator, g.Order)
	sameCofactor := len(fields) == 5 || integer(fields[5]) == 1
	return sameField && sameEquation && sameSubgroup && sameCofactor
}

// beginWith reports whether the first objects hold these numbers. It ignores their signs, which
// cards often get wrong.
func beginWith(objects []ber.Object, numbers ...[]byte) bool {
	if len(objects) < len(numbers) {
		return false
	}
	for i, number := range numbers {
		if !bytes.Equal(unsigned(objects[i].Value), unsigned(number)) {
			return false
		}
	}
	return true
}
