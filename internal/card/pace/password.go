package pace

import (
	"fmt"
	"regexp"
	"strings"

	"nfcsec/internal/card/sm"
	"nfcsec/internal/text"
)

// Kind is a kind of password, numbered as cards number them.
type Kind byte

const (
	MRZ Kind = 1
	CAN Kind = 2 // the card access number, which is printed on the card
	PIN Kind = 3
)

var kindNames = map[Kind]string{MRZ: "MRZ", CAN: "CAN", PIN: "PIN"}

func (k Kind) String() string { return kindNames[k] }

// Repeatable reports whether PACE may run again with this password. Cards count the tries of a PIN.
func (k Kind) Repeatable() bool { return k == MRZ || k == CAN }

// Password is what opens a card.
type Password struct {
	Kind   Kind
	secret []byte
	mrz    sm.MRZ
}

// FromMRZ returns the one kind of password that also serves for Basic Access Control.
func FromMRZ(m sm.MRZ) Password { return Password{Kind: MRZ, secret: m.Password(), mrz: m} }

var digits = regexp.MustCompile(`^[0-9]{4,32}$`)

// ParseDigits reads a CAN or a PIN: one line, in which spaces do not count. It is strict because a
// typing error costs one of a PIN's tries. Its errors never quote the content.
func ParseDigits(kind Kind, content string) (Password, error) {
	lines := text.Lines(content)
	if len(lines) != 1 {
		return Password{}, fmt.Errorf("the %v must be one line of digits, and there are %d lines", kind, len(lines))
	}
	secret := strings.Join(strings.Fields(lines[0].Text), "")
	if !digits.MatchString(secret) {
		return Password{}, fmt.Errorf("the %v must be 4 to 32 digits, and nothing else", kind)
	}
	return Password{Kind: kind, secret: []byte(secret)}, nil
}
