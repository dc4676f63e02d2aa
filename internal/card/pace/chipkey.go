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
	id     int // -1 if it has none
}

func (k ChipKey) String() string { return k.Group.Name + ", " + k.Cipher.Name() }

// ParseDG14 picks the key with the strongest cipher, among those for Chip Authentication version 1.
func ParseDG14(file []byte) (ChipKey, error) {
	s := cryptobyte.String(file)
	tag, set, ok := ber.Read(&s)
	if !ok || tag != 0x6e {
		return ChipKey{}, fmt.Errorf("%w: its DG14 is malformed", ErrUnsupported)
	}
	infos, refusal := parseInfos(set)
	keys := slices.DeleteFunc(slices.Clone(infos), func(i info) bool { return !i.is(arcChipKey, 2) || len(i.data) == 0 })
	protocols := slices.DeleteFunc(infos, func(i info) bool { return !i.is(arcChipAuth, 3) })
	if len(keys) > maxChipKeys {
		return ChipKey{}, fmt.Errorf("%w: its DG14 has %d keys, and the limit is %d", ErrUnsupported, len(keys), maxChipKeys)
	}
	var usable []ChipKey
	for _, key := range keys {
		k := ChipKey{id: key.number(1)}
		var err error
		if k.Cipher, err = key.chipCipher(protocols, len(keys) == 1); err == nil {
			k.Group, k.public, err = parsePublicKey(key.data[0])
		}
		if refusal = cmp.Or(refusal, err); err == nil {
			usable = append(usable, k)
		}
	}
	if len(usable) == 0 {
		return ChipKey{}, cmp.Or(refusal, fmt.Errorf("%w: its DG14 has no key for it", ErrNoChipAuth))
	}
	return slices.MaxFunc(usable, func(a, b ChipKey) int { return cmp.Compare(cipherArc(a.Cipher), cipherArc(b.Cipher)) }), nil
}

// maxChipKeys bounds the work of validating them. Documents have one or two.
const maxChipKeys = 16

// chipCipher pairs a key with the protocols by its ID, which an only key need not have.
func (i info) chipCipher(protocols []info, only bool) (sm.Cipher, error) {
	if len(protocols) == 0 {
		return sm.TripleDES, nil // as in the first passports, which name none
	}
	var best byte
	for _, p := range protocols {
		id := p.number(1)
		paired := id == i.number(1) || id < 0 || only && i.number(1) < 0
		if _, err := cipherOf(p.arcs[2]); err == nil && paired && p.arcs[1] == i.arcs[1] && p.number(0) == 1 {
			best = max(best, p.arcs[2])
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
	key, whole := bytes.CutPrefix(bits, []byte{0})
	if len(algorithm) != 2 || !whole {
		return nil, group.Element{}, fmt.Errorf("%w: the key in its DG14 is malformed", ErrUnsupported)
	}
	g := group.Find(func(g *group.Group) bool { return describes(dotted(algorithm[0]), algorithm[1], g) })
	if g == nil {
		return nil, group.Element{}, fmt.Errorf("%w: the key in its DG14 is in none of the 14 standard groups", ErrUnsupported)
	}
	if number, ok := ber.Split(key); !g.IsCurve() && ok && len(number) == 1 && number[0].Tag == tagInteger {
		key = number[0].Value
	}
	public, err := g.Parse(key)
	if err != nil {
		err = fmt.Errorf("%w: the key in its DG14 is %w", ErrChipAuth, err)
	}
	return g, public, err
}

func dotted(o ber.Object) string {
	var oid x509.OID
	if o.Tag != tagOID || len(o.Value) > 32 || oid.UnmarshalBinary(o.Value) != nil {
		return ""
	}
	return oid.String()
}

// describes reports whether an algorithm and its parameters are those of g, in every part.
func describes(algorithm string, parameters ber.Object, g *group.Group) bool {
	fields, _ := ber.Split(parameters.Value)
	switch algorithm {
	case "0.4.0.127.0.7.1.2": // BSI's standardized domain parameters
		return integer(parameters) == g.ID
	case "1.2.840.113549.1.3.1": // DH of PKCS #3
		return !g.IsCurve() && beginWith(fields, g.P, g.Generator)
	case "1.2.840.10046.2.1": // DH of X9.42
		return !g.IsCurve() && beginWith(fields, g.P, g.Generator, g.Order)
	case "1.2.840.10045.2.1": // a curve, by its name or in full
		if parameters.Tag != tagSequence || len(fields) < 5 {
			return g.IsCurve() && dotted(parameters) == g.OID
		}
		field, _ := ber.Split(fields[1].Value)
		coefficients, _ := ber.Split(fields[2].Value)
		return g.IsCurve() && len(field) == 2 && dotted(field[0]) == "1.2.840.10045.1.1" && beginWith(field[1:], g.P) &&
			beginWith(coefficients, g.A, g.B) && beginWith(fields[3:], g.Generator, g.Order) && (len(fields) == 5 || integer(fields[5]) == 1)
	}
	return false
}

// beginWith compares numbers without their sign, which cards often get wrong.
func beginWith(objects []ber.Object, numbers ...[]byte) bool {
	return len(objects) >= len(numbers) &&
		slices.EqualFunc(objects[:len(numbers)], numbers, func(o ber.Object, n []byte) bool { return bytes.Equal(unsigned(o.Value), unsigned(n)) })
}
