package sm

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// ErrMRZ is wrapped by every error about an MRZ. None quotes it.
var ErrMRZ = errors.New("invalid MRZ")

// MRZ is the three fields of a machine-readable zone from which BAC's keys come.
type MRZ struct{ Number, Birth, Expiry string }

var (
	notMRZ  = regexp.MustCompile(`[^A-Z0-9<]`)
	isDate  = regexp.MustCompile(`^[0-9<]{6}$`)
	spacing = strings.NewReplacer("«", "<<", "‹", "<") // what word processors make of <<
)

func clean(s string) string {
	return spacing.Replace(strings.ToUpper(strings.Join(strings.Fields(s), "")))
}

// CheckDigit computes the check digit of a field.
func CheckDigit(field string) byte {
	sum := 0
	for i, c := range field {
		sum += max(strings.IndexRune("0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ", c), 0) * [3]int{7, 3, 1}[i%3]
	}
	return '0' + byte(sum%10)
}

// NewMRZ takes the three fields as typed, without check digits.
func NewMRZ(number, birth, expiry string) (MRZ, error) {
	m := MRZ{strings.TrimRight(clean(number), "<"), clean(birth), clean(expiry)}
	switch {
	case m.Number == "" || len(m.Number) > 23 || notMRZ.MatchString(m.Number):
		return MRZ{}, fmt.Errorf("%w: the document number must be 1 to 23 letters and digits", ErrMRZ)
	case !isDate.MatchString(m.Birth):
		return MRZ{}, fmt.Errorf("%w: the date of birth must be written YYMMDD", ErrMRZ)
	case !isDate.MatchString(m.Expiry):
		return MRZ{}, fmt.Errorf("%w: the date of expiry must be written YYMMDD", ErrMRZ)
	}
	return m, nil
}

// zone is where a format has its fields, as offsets into its lines joined.
type zone struct {
	lines, width          int
	number, birth, expiry int // each is followed by its check digit
	overflow              [2]int
	composite             [][2]int // its check digit follows the last range
}

var zones = []zone{
	{3, 30, 5, 30, 38, [2]int{15, 30}, [][2]int{{5, 37}, {38, 45}, {48, 59}}},   // TD1
	{2, 36, 36, 49, 57, [2]int{64, 71}, [][2]int{{36, 46}, {49, 56}, {57, 71}}}, // TD2
	{2, 44, 44, 57, 65, [2]int{}, [][2]int{{44, 54}, {57, 64}, {65, 87}}},       // TD3
}

// ParseMRZ reads a TD1, TD2 or TD3 zone, in lines or as one, and verifies its check digits.
func ParseMRZ(content string) (MRZ, error) {
	var joined string
	var widths []int
	for i, line := range strings.Split(content, "\n") {
		if line = clean(line); line == "" || line[0] == '#' {
			continue
		}
		if at := notMRZ.FindStringIndex(line); at != nil {
			return MRZ{}, fmt.Errorf("%w: character %d of line %d is not a letter, a digit or <", ErrMRZ, at[0]+1, i+1)
		}
		if joined, widths = joined+line, append(widths, len(line)); len(widths) > 3 {
			break
		}
	}
	for _, z := range zones {
		if len(joined) == z.lines*z.width && (len(widths) == 1 || slices.Equal(widths, slices.Repeat([]int{z.width}, z.lines))) {
			return z.read(joined)
		}
	}
	return MRZ{}, fmt.Errorf("%w: its lines have %v characters; it must have 3 lines of 30 (TD1), 2 of 36 (TD2) or 2 of 44 (TD3)", ErrMRZ, widths)
}

func (z zone) read(s string) (MRZ, error) {
	number := s[z.number : z.number+10]
	if rest, _, _ := strings.Cut(s[z.overflow[0]:z.overflow[1]], "<"); number[9] == '<' && rest != "" {
		number = number[:9] + rest
	}
	composite := ""
	for _, r := range z.composite {
		composite += s[r[0]:r[1]]
	}
	composite += s[z.composite[2][1]:][:1]
	for _, field := range []struct{ name, text string }{
		{"document number", number}, {"date of birth", s[z.birth:][:7]}, {"date of expiry", s[z.expiry:][:7]},
		{"whole zone (the composite)", composite},
	} {
		if last := len(field.text) - 1; CheckDigit(field.text[:last]) != field.text[last] {
			return MRZ{}, fmt.Errorf("%w: the check digit of the %s is wrong", ErrMRZ, field.name)
		}
	}
	return NewMRZ(number[:len(number)-1], s[z.birth:][:6], s[z.expiry:][:6])
}

// Information is ICAO's MRZ_information.
func (m MRZ) Information() (info string) {
	for _, field := range []string{m.Number + strings.Repeat("<", max(9-len(m.Number), 0)), m.Birth, m.Expiry} {
		info += field + string(CheckDigit(field))
	}
	return info
}

// Seed is Kseed.
func (m MRZ) Seed() []byte {
	sum := sha1.Sum([]byte(m.Information()))
	return sum[:16]
}
