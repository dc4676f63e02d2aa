package pace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/ber"
	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

// ErrUnsupported means that a card describes its cryptography in a way that we cannot use.
var ErrUnsupported = errors.New("the card's cryptography is not supported")

const (
	tagInteger   ber.Tag = 0x02
	tagBitString ber.Tag = 0x03
	tagOID       ber.Tag = 0x06
	tagSequence  ber.Tag = 0x30
	tagSet       ber.Tag = 0x31
)

// The OIDs of BSI TR-03110 are under 0.4.0.127.0.7.2.2, and go on with one of these arcs.
const (
	oidPrefix = "\x04\x00\x7f\x00\x07\x02\x02"

	arcChipKey  = 1
	arcChipAuth = 3
	arcPACE     = 4
)

// ciphers are in the order of their arcs, from 1, which is also their order of strength.
var ciphers = []sm.Cipher{sm.TripleDES, sm.AES128, sm.AES192, sm.AES256}

func cipherArc(c sm.Cipher) byte { return byte(slices.Index(ciphers, c) + 1) }

func cipherOf(arc byte) (sm.Cipher, error) {
	if arc < 1 || int(arc) > len(ciphers) {
		return "", fmt.Errorf("%w: its cipher, number %d, is unknown", ErrUnsupported, arc)
	}
	return ciphers[arc-1], nil
}

// info is a SecurityInfo: the arcs of its OID after the prefix, and what follows the OID.
type info struct {
	arcs []byte
	data []ber.Object
}

func (i info) is(arc byte, arcs int) bool { return len(i.arcs) == arcs && i.arcs[0] == arc }

// number is the INTEGER at an index of the data, or -1 if there is none that we could know.
func (i info) number(index int) int {
	if index >= len(i.data) {
		return -1
	}
	return integer(i.data[index])
}

func integer(o ber.Object) (n int) {
	if o.Tag != tagInteger || len(o.Value) == 0 || len(unsigned(o.Value)) > 3 {
		return -1
	}
	for _, b := range o.Value {
		n = n<<8 | int(b)
	}
	return n
}

func unsigned(b []byte) []byte { return bytes.TrimLeft(b, "\x00") }

// parseInfos reads a SET of SecurityInfos, and leaves out those that are not BSI's.
func parseInfos(set []byte) (infos []info, err error) {
	entries, ok := ber.Inside(set, tagSet)
	if !ok {
		return nil, fmt.Errorf("%w: its list of protocols is malformed", ErrUnsupported)
	}
	for _, entry := range entries {
		fields, _ := ber.Split(entry.Value)
		if entry.Tag != tagSequence || len(fields) == 0 || fields[0].Tag != tagOID {
			continue
		}
		if arcs, ours := bytes.CutPrefix(fields[0].Value, []byte(oidPrefix)); ours {
			infos = append(infos, info{arcs, fields[1:]})
		}
	}
	return infos, nil
}

// Suite is one way to run PACE.
type Suite struct {
	Integrated bool // the mapping; otherwise it is the generic one
	Group      *group.Group
	Cipher     sm.Cipher
}

func (s Suite) String() string {
	mapping := "generic"
	if s.Integrated {
		mapping = "integrated"
	}
	return fmt.Sprintf("%s mapping, %s, %s", mapping, s.Group.Name, s.Cipher.Name())
}

func bit(b bool) byte {
	if b {
		return 1
	}
	return 0
}

// mappingArc is 1 and 2 for the generic mapping with DH and ECDH, and 3 and 4 for the integrated.
func (s Suite) mappingArc() byte { return 1 + bit(s.Group.IsCurve()) + 2*bit(s.Integrated) }

func (s Suite) oid() []byte {
	return append([]byte(oidPrefix), arcPACE, s.mappingArc(), cipherArc(s.Cipher))
}

func (i info) suite() (s Suite, err error) {
	mapping, version, id := i.arcs[1], i.number(0), i.number(1)
	s = Suite{Integrated: mapping > 2, Group: group.ByID(id)}
	s.Cipher, err = cipherOf(i.arcs[2])
	var problem string
	switch {
	case mapping < 1 || mapping > 4:
		problem = fmt.Sprintf("mapping %d, which is neither the generic nor the integrated one", mapping)
	case version != 2:
		problem = fmt.Sprintf("version %d, and not 2", version)
	case id < 0:
		problem = "a group of its own"
	case s.Group == nil:
		problem = fmt.Sprintf("the unknown group %d", id)
	case s.mappingArc() != mapping, s.Integrated && !s.Group.HasIntegratedMapping():
		problem = fmt.Sprintf("mapping %d, which does not go with %s", mapping, s.Group.Name)
	default:
		return s, err
	}
	return s, fmt.Errorf("%w: it offers PACE with %s", ErrUnsupported, problem)
}

// Choose picks from EF.CardAccess the generic mapping before the integrated, then the longer key,
// and then a curve, which any reader can carry. Without any offer of PACE it returns ErrNotOffered.
func Choose(cardAccess []byte) (Suite, error) {
	infos, refusal := parseInfos(cardAccess)
	var usable []Suite
	for _, i := range infos {
		if !i.is(arcPACE, 3) {
			continue
		}
		if s, err := i.suite(); err == nil {
			usable = append(usable, s)
		} else {
			refusal = cmp.Or(refusal, err)
		}
	}
	if len(usable) == 0 {
		return Suite{}, cmp.Or(refusal, ErrNotOffered)
	}
	rank := func(s Suite) []byte { return []byte{bit(!s.Integrated), cipherArc(s.Cipher), bit(s.Group.IsCurve())} }
	return slices.MaxFunc(usable, func(a, b Suite) int { return bytes.Compare(rank(a), rank(b)) }), nil
}
