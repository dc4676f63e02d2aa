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
	// ErrZoneKind is for a zone that may be correct, but is not of a kind that gives keys.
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
	guillemets  = strings.NewReplacer("«", "<<", "‹", "<") // what word processors make of <<
)

// normalize removes spaces, and turns the rest into the characters that a zone has.
func normalize(s string) string {
	s = strings.Join(strings.Fields(s), "")
	return guillemets.Replace(strings.ToUpper(s))
}

// CheckDigit computes the check digit of a field.
func CheckDigit(field string) byte {
	const alphabet = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	weights := [3]int{7, 3, 1}
	sum := 0
	for i, c := range field {
		value := max(strings.IndexRune(alphabet, c), 0) // < counts as 0
		sum += value * weights[i%3]
	}
	return '0' + byte(sum%10)
}

const (
	numberSize    = 9  // a shorter number is filled with <, and a longer one overflows
	maxNumberSize = 23 // with all of a TD1's overflow
	dateSize      = 6
	maxZoneLines  = 3
)

var fieldNames = [3]string{"document number", "date of birth", "date of expiry"}

// NewMRZ takes the three fields as typed, without check digits.
func NewMRZ(number, birth, expiry string) (MRZ, error) {
	return newMRZ(normalize(number), normalizeDate(birth), normalizeDate(expiry), realDate)
}

// normalizeDate also turns YYYY-MM-DD into YYMMDD.
func normalizeDate(s string) string { return isoDate.ReplaceAllString(normalize(s), "$1$2$3") }

func newMRZ(number, birth, expiry string, isDate *regexp.Regexp) (MRZ, error) {
	number = strings.TrimRight(number, "<")
	if number == "" || len(number) > maxNumberSize || notMRZ.MatchString(number) {
		return MRZ{}, fmt.Errorf("%w: the document number must be 1 to 23 letters and digits", ErrMRZ)
	}
	for i, date := range []string{birth, expiry} {
		if !isDate.MatchString(date) {
			return MRZ{}, fmt.Errorf("%w: the %s must be written YYMMDD or YYYY-MM-DD", ErrMRZ, fieldNames[1+i])
		}
	}
	return MRZ{number, birth, expiry}, nil
}

// span is a range of characters, from start up to but not including end.
type span struct{ start, end int }

func (r span) of(s string) string { return s[r.start:r.end] }

// zone is the layout of a format. Offsets count from the first data line, with the lines joined.
type zone struct {
	lines, width int
	// The data lines hold the fields. The one other line holds the holder's name.
	firstDataLine, dataLines int
	// These are the offsets of the fields. Each is followed by its check digit.
	number, birth, expiry int
	overflow              span    // holds the rest of a long number
	composite             [3]span // what the last check digit covers; that digit follows them
}

var zones = []zone{
	{ // TD1
		lines: 3, width: 30, firstDataLine: 0, dataLines: 2,
		number: 5, birth: 30, expiry: 38, overflow: span{15, 30},
		composite: [3]span{{5, 37}, {38, 45}, {48, 59}},
	},
	{ // TD2
		lines: 2, width: 36, firstDataLine: 1, dataLines: 1,
		number: 0, birth: 13, expiry: 21, overflow: span{28, 35},
		composite: [3]span{{0, 10}, {13, 20}, {21, 35}},
	},
	{ // TD3
		lines: 2, width: 44, firstDataLine: 1, dataLines: 1,
		number: 0, birth: 13, expiry: 21,
		composite: [3]span{{0, 10}, {13, 20}, {21, 43}},
	},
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
	in := newZoneText(content)
	for _, other := range otherZones {
		if other.pattern.MatchString(in.joined) {
			return MRZ{}, fmt.Errorf("%w: it is that of %s", ErrZoneKind, other.name)
		}
	}
	if nameLine.MatchString(in.joined) {
		return MRZ{}, fmt.Errorf("%w: this is the line with the name, and the keys come from the one below it", ErrMRZ)
	}
	for _, z := range zones {
		if in.hasShape(z.lines, z.width) {
			return z.read(in.joined[z.firstDataLine*z.width:], false)
		}
		if in.hasShape(z.dataLines, z.width) {
			// Without the line of the name, a visa's one data line looks like a passport's.
			mayBeVisa := z.dataLines == 1
			return z.read(in.joined, mayBeVisa)
		}
	}
	return in.readThreeFields()
}

// zoneText is the content of an MRZ file, in the forms that the parser needs.
type zoneText struct {
	lines   []text.Line
	widths  []int  // of the normalized lines
	written string // the lines as the user wrote them
	joined  string // the normalized lines, as one
}

func newZoneText(content string) zoneText {
	lines := text.Lines(content)
	// One line too many is enough to refuse the rest.
	in := zoneText{lines: lines[:min(len(lines), maxZoneLines+1)]}
	var written []string
	for _, line := range in.lines {
		normalized := normalize(line.Text)
		written = append(written, line.Text)
		in.widths = append(in.widths, len(normalized))
		in.joined += normalized
	}
	in.written = strings.Join(written, "\n")
	return in
}

// hasShape reports whether the text is so many lines of a zone, either apart or as one.
func (in zoneText) hasShape(lines, width int) bool {
	if notMRZ.MatchString(in.joined) {
		return false
	}
	apart := slices.Equal(in.widths, slices.Repeat([]int{width}, lines))
	asOne := slices.Equal(in.widths, []int{lines * width})
	return apart || asOne
}

// readThreeFields reads the number and the two dates, with or without their check digits.
func (in zoneText) readThreeFields() (MRZ, error) {
	if len(in.lines) > maxZoneLines {
		return MRZ{}, in.shapeError()
	}
	typed := threeFields.FindStringSubmatch(in.written)
	info := information.FindStringSubmatch(in.joined)
	typedWithoutCheckDigits := typed != nil && len(typed[2]) != dateSize+1
	isLineOfTD1 := len(in.joined) == 30
	if info != nil && !typedWithoutCheckDigits && !isLineOfTD1 {
		return verifyFields(info[1], info[2], info[3])
	}
	if typed != nil {
		return NewMRZ(typed[1], typed[2], typed[3])
	}
	return MRZ{}, in.shapeError()
}

// shapeError says why the text is in none of the forms.
func (in zoneText) shapeError() error {
	for _, line := range in.lines {
		if at := notMRZ.FindStringIndex(normalize(line.Text)); at != nil {
			return fmt.Errorf("%w: character %d of line %d is not a letter, a digit or <", ErrMRZ, at[0]+1, line.Number)
		}
	}
	return fmt.Errorf("%w: its lines have %v characters; it must have 3 lines of 30 (TD1), 2 of 36 (TD2) or 2 of 44 (TD3), "+
		"with or without the line of the name, or else the number, date of birth and date of expiry", ErrMRZ, in.widths)
}

// read takes the zone from its first data line on.
func (z zone) read(s string, mayBeVisa bool) (MRZ, error) {
	birth := s[z.birth:][:dateSize+1]
	expiry := s[z.expiry:][:dateSize+1]
	m, err := verifyFields(z.documentNumber(s), birth, expiry)
	if err != nil {
		return MRZ{}, err
	}
	if z.compositeVerifies(s) {
		return m, nil
	}
	exception := ""
	if mayBeVisa {
		exception = ", unless this is the line of a visa, which has none and is not supported"
	}
	return MRZ{}, fmt.Errorf("%w: the check digit of the whole zone (the composite) is wrong%s", ErrMRZ, exception)
}

// documentNumber returns the whole number with its check digit. A long number has < in place of
// that digit, and continues in the overflow field.
func (z zone) documentNumber(s string) string {
	field := s[z.number:][:numberSize+1]
	rest, _, _ := strings.Cut(z.overflow.of(s), "<")
	isLong := field[numberSize] == '<' && rest != ""
	if !isLong {
		return field
	}
	number := field[:numberSize] + rest
	// Older Belgian and Portuguese cards count the < that stands between the two parts.
	countsSeparator := verifies(field + rest)
	if countsSeparator {
		return withCheckDigit(withoutCheckDigit(number))
	}
	return number
}

func (z zone) compositeVerifies(s string) bool {
	covered := ""
	for _, r := range z.composite {
		covered += r.of(s)
	}
	return s[z.composite[2].end] == CheckDigit(covered)
}

func withCheckDigit(field string) string { return field + string(CheckDigit(field)) }

func withoutCheckDigit(field string) string { return field[:len(field)-1] }

func verifies(field string) bool { return field == withCheckDigit(withoutCheckDigit(field)) }

// verifyFields takes the three fields, each with its check digit.
func verifyFields(number, birth, expiry string) (MRZ, error) {
	for i, field := range []string{number, birth, expiry} {
		if !verifies(field) {
			return MRZ{}, fmt.Errorf("%w: the check digit of the %s is wrong", ErrMRZ, fieldNames[i])
		}
	}
	return newMRZ(withoutCheckDigit(number), withoutCheckDigit(birth), withoutCheckDigit(expiry), anyDate)
}

// Information is ICAO's MRZ_information.
func (m MRZ) Information() string {
	filler := strings.Repeat("<", max(numberSize-len(m.Number), 0))
	return withCheckDigit(m.Number+filler) + withCheckDigit(m.Birth) + withCheckDigit(m.Expiry)
}

// Password is what PACE takes from an MRZ.
func (m MRZ) Password() []byte {
	sum := sha1.Sum([]byte(m.Information()))
	return sum[:]
}

// Seed is BAC's Kseed.
func (m MRZ) Seed() []byte { return m.Password()[:16] }
