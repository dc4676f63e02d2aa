package sm

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"nfcsec/internal/text"
)

// No error about an MRZ quotes it.
var (
	ErrMRZ = errors.New("invalid MRZ")
	// ErrZoneKind is for a zone that may well be correct, and has no keys for us.
	ErrZoneKind = errors.New("this kind of machine-readable zone is not supported")
)

// MRZ is the three fields of a machine-readable zone from which the keys come.
type MRZ struct{ Number, Birth, Expiry string }

var (
	notMRZ   = regexp.MustCompile(`[^A-Z0-9<]`)
	anyDate  = regexp.MustCompile(`^[0-9<]{6}$`)
	realDate = regexp.MustCompile(`^[0-9<]{2}(0[0-9]|1[0-2]|<<)([0-2][0-9]|3[01]|<<)$`)
	isoDate  = regexp.MustCompile(`^(?:19|20)(\d\d)-(\d\d)-(\d\d)$`)
	// information is MRZ_information: the three fields, each with its check digit.
	information = regexp.MustCompile(`^([A-Z0-9<]{9,23}\d)([0-9<]{6}\d)(\d{7})$`)
	// threeFields ends in two words that are meant as dates, however they are written.
	threeFields = regexp.MustCompile(`^(?s)(.+?)[\pZ\s,;]+([0-9<./-]{6,10})[\pZ\s,;]+([0-9<./-]{6,10})[,;]?$`)
	spacing     = strings.NewReplacer("«", "<<", "‹", "<") // what word processors make of <<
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

var fieldNames = [3]string{"document number", "date of birth", "date of expiry"}

// NewMRZ takes the three fields as typed, without check digits.
func NewMRZ(number, birth, expiry string) (MRZ, error) {
	date := func(s string) string { return isoDate.ReplaceAllString(clean(s), "$1$2$3") }
	return newMRZ(clean(number), date(birth), date(expiry), realDate)
}

func newMRZ(number, birth, expiry string, isDate *regexp.Regexp) (MRZ, error) {
	if number = strings.TrimRight(number, "<"); number == "" || len(number) > 23 || notMRZ.MatchString(number) {
		return MRZ{}, fmt.Errorf("%w: the document number must be 1 to 23 letters and digits", ErrMRZ)
	}
	for i, date := range []string{birth, expiry} {
		if !isDate.MatchString(date) {
			return MRZ{}, fmt.Errorf("%w: the %s must be written YYMMDD or YYYY-MM-DD", ErrMRZ, fieldNames[1+i])
		}
	}
	return MRZ{number, birth, expiry}, nil
}

// zone is where a format has its fields, as offsets into the lines that hold them, joined.
type zone struct {
	lines, width          int
	first, count          int // the lines with the fields; the other has the holder's name
	number, birth, expiry int // each is followed by its check digit
	overflow              [2]int
	composite             [][2]int // its check digit follows the last range
}

var zones = []zone{
	{3, 30, 0, 2, 5, 30, 38, [2]int{15, 30}, [][2]int{{5, 37}, {38, 45}, {48, 59}}}, // TD1
	{2, 36, 1, 1, 0, 13, 21, [2]int{28, 35}, [][2]int{{0, 10}, {13, 20}, {21, 35}}}, // TD2
	{2, 44, 1, 1, 0, 13, 21, [2]int{}, [][2]int{{0, 10}, {13, 20}, {21, 43}}},       // TD3
}

// otherZones are known by their lines, joined. None has the fields of a travel document's chip.
var otherZones = []struct {
	pattern *regexp.Regexp
	name    string
}{
	{regexp.MustCompile(`^V[A-Z<]{5}(.{66}|.{82})$`), "a visa"},
	{regexp.MustCompile(`^IDFRA.{67}$|^\d{4}.{3}\d{6}[A-Z<]{14}\d{7}[MF]\d$`), "a French identity card from before 2021"},
	{regexp.MustCompile(`^PNRUS.{39}.{21}<{7}.{16}$`), "a Russian internal passport"},
	{regexp.MustCompile(`^D[1LN][A-Z<]{3}.{25}$|^.{9}FACHE.{55}$`), "a driving licence"},
	{regexp.MustCompile(`^C[A-Z].{9}\d<\d{7}<\d{7}<\d$`), "a Chinese travel permit"},
}

// nameLine is the first line of a TD2 or TD3 zone.
var nameLine = regexp.MustCompile(`^([A-Z<]{36}|[A-Z<]{44})$`)

// ParseMRZ reads a TD1, TD2 or TD3 zone, in lines or as one, with or without the line of the name.
// It also takes just the three fields, with or without check digits. It verifies those it is given.
func ParseMRZ(content string) (MRZ, error) {
	lines := text.Lines(content)
	var written, cleaned []string
	var widths []int
	for _, line := range lines[:min(len(lines), 4)] {
		written, cleaned = append(written, line.Text), append(cleaned, clean(line.Text))
		widths = append(widths, len(clean(line.Text)))
	}
	joined := strings.Join(cleaned, "")
	for _, other := range otherZones {
		if other.pattern.MatchString(joined) {
			return MRZ{}, fmt.Errorf("%w: it is that of %s", ErrZoneKind, other.name)
		}
	}
	if nameLine.MatchString(joined) {
		return MRZ{}, fmt.Errorf("%w: this is the line with the name, and the keys come from the one below it", ErrMRZ)
	}
	has := func(count, width int) bool {
		return !notMRZ.MatchString(joined) && (slices.Equal(widths, []int{count * width}) || slices.Equal(widths, slices.Repeat([]int{width}, count)))
	}
	for _, z := range zones {
		if has(z.lines, z.width) {
			return z.read(joined[z.first*z.width:], false)
		} else if has(z.count, z.width) {
			return z.read(joined, z.count == 1)
		}
	}
	typed, info := threeFields.FindStringSubmatch(strings.Join(written, "\n")), information.FindStringSubmatch(joined)
	switch {
	case len(lines) > 3:
	case info != nil && (typed == nil || len(typed[2]) == 7) && len(joined) != 30: // 30 is half a TD1
		return checked(info[1], info[2], info[3])
	case typed != nil:
		return NewMRZ(typed[1], typed[2], typed[3])
	}
	for i, line := range cleaned {
		if at := notMRZ.FindStringIndex(line); at != nil {
			return MRZ{}, fmt.Errorf("%w: character %d of line %d is not a letter, a digit or <", ErrMRZ, at[0]+1, lines[i].Number)
		}
	}
	return MRZ{}, fmt.Errorf("%w: its lines have %v characters; it must have 3 lines of 30 (TD1), 2 of 36 (TD2) or 2 of 44 (TD3), "+
		"with or without the line of the name, or else the number, date of birth and date of expiry", ErrMRZ, widths)
}

// read takes the lines with the fields. A visa's second line looks like a passport's, if it is alone.
func (z zone) read(s string, alone bool) (MRZ, error) {
	number := s[z.number:][:10]
	if rest, _, _ := strings.Cut(s[z.overflow[0]:z.overflow[1]], "<"); number[9] == '<' && rest != "" {
		// Older Belgian and Portuguese cards count the < that stands between the two parts.
		older := verifies(number + rest)
		if number = number[:9] + rest; older {
			number = withCheckDigit(number[:len(number)-1])
		}
	}
	m, err := checked(number, s[z.birth:][:7], s[z.expiry:][:7])
	composite := ""
	for _, r := range z.composite {
		composite += s[r[0]:r[1]]
	}
	if err == nil && !verifies(composite+s[z.composite[2][1]:][:1]) {
		doubt := ""
		if alone {
			doubt = ", unless this is the line of a visa, which has none and is not supported"
		}
		return MRZ{}, fmt.Errorf("%w: the check digit of the whole zone (the composite) is wrong%s", ErrMRZ, doubt)
	}
	return m, err
}

func withCheckDigit(field string) string { return field + string(CheckDigit(field)) }

func verifies(field string) bool { return field == withCheckDigit(field[:len(field)-1]) }

// checked takes the three fields, each with its check digit.
func checked(number, birth, expiry string) (MRZ, error) {
	for i, field := range []string{number, birth, expiry} {
		if !verifies(field) {
			return MRZ{}, fmt.Errorf("%w: the check digit of the %s is wrong", ErrMRZ, fieldNames[i])
		}
	}
	return newMRZ(number[:len(number)-1], birth[:6], expiry[:6], anyDate)
}

// Information is ICAO's MRZ_information.
func (m MRZ) Information() (info string) {
	for _, field := range []string{m.Number + strings.Repeat("<", max(9-len(m.Number), 0)), m.Birth, m.Expiry} {
		info += withCheckDigit(field)
	}
	return info
}

// Password is what PACE takes from an MRZ.
func (m MRZ) Password() []byte {
	sum := sha1.Sum([]byte(m.Information()))
	return sum[:]
}

// Seed is BAC's Kseed.
func (m MRZ) Seed() []byte { return m.Password()[:16] }
