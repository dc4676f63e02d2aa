package pace

import (
	"cmp"
	"fmt"
	"slices"

	"nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
)

// Suite is a mapping, a group and a cipher with which PACE can run.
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

// The arcs that name a key agreement. In PACE's OIDs, the first two stand for the generic mapping.
const (
	arcDH             = 1
	arcECDH           = 2
	arcIntegratedDH   = 3
	arcIntegratedECDH = 4
)

func agreementArc(g *group.Group) byte {
	if g.IsCurve() {
		return arcECDH
	}
	return arcDH
}

func (s Suite) mappingArc() byte {
	switch {
	case !s.Integrated:
		return agreementArc(s.Group)
	case s.Group.IsCurve():
		return arcIntegratedECDH
	}
	return arcIntegratedDH
}

func (s Suite) oid() []byte {
	return append([]byte(oidPrefix), arcPACE, s.mappingArc(), cipherArc(s.Cipher))
}

// suite reads a PACEInfo.
func (i securityInfo) suite() (Suite, error) {
	mapping := i.variantArc()
	if mapping < arcDH || mapping > arcIntegratedECDH {
		return Suite{}, unsupportedOffer("mapping %d, which is neither the generic nor the integrated one", mapping)
	}
	if i.version() != 2 {
		return Suite{}, unsupportedOffer("version %d, and not 2", i.version())
	}
	if i.id() == absent {
		return Suite{}, unsupportedOffer("a group of its own")
	}
	s := Suite{Integrated: mapping >= arcIntegratedDH, Group: group.ByID(i.id())}
	if s.Group == nil {
		return Suite{}, unsupportedOffer("the unknown group %d", i.id())
	}
	wrongKindOfGroup := s.mappingArc() != mapping
	groupLacksMapping := s.Integrated && !s.Group.HasIntegratedMapping()
	if wrongKindOfGroup || groupLacksMapping {
		return Suite{}, unsupportedOffer("mapping %d, which does not go with %s", mapping, s.Group.Name)
	}
	cipher, err := cipherOf(i.cipherArc())
	if err != nil {
		return Suite{}, err
	}
	s.Cipher = cipher
	return s, nil
}

func unsupportedOffer(format string, args ...any) error {
	return fmt.Errorf("%w: it offers PACE with %s", ErrUnsupported, fmt.Sprintf(format, args...))
}

// Choose picks the best suite in EF.CardAccess. Without any offer of PACE it returns ErrNotOffered.
func Choose(cardAccess []byte) (Suite, error) {
	infos, err := parseInfos(cardAccess)
	if err != nil {
		return Suite{}, err
	}
	var usable []Suite
	var refusals []error
	for _, info := range infos {
		if !info.isPACE() {
			continue
		}
		s, err := info.suite()
		if err != nil {
			refusals = append(refusals, err)
			continue
		}
		usable = append(usable, s)
	}
	switch {
	case len(usable) > 0:
		return slices.MaxFunc(usable, compareSuites), nil
	case len(refusals) > 0:
		return Suite{}, refusals[0]
	}
	return Suite{}, ErrNotOffered
}

// compareSuites prefers the generic mapping, then the longer key, and then a curve, whose keys any
// reader can carry.
func compareSuites(a, b Suite) int {
	if a.Integrated != b.Integrated {
		if b.Integrated {
			return 1
		}
		return -1
	}
	if a.Cipher != b.Cipher {
		return cmp.Compare(cipherArc(a.Cipher), cipherArc(b.Cipher))
	}
	return cmp.Compare(agreementArc(a.Group), agreementArc(b.Group))
}
