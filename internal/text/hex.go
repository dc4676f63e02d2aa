package text

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// ErrHex never quotes the input, which may be a secret.
var ErrHex = errors.New("not hexadecimal")

// Hex reads bytes in any usual spelling: either case, 0x or \x prefixes, and groups
// separated by white space, colons, commas or hyphens.
func Hex(s string) ([]byte, error) {
	s = strings.ReplaceAll(strings.ToLower(s), `\x`, " 0x")
	groups := strings.FieldsFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune(":,-\u200b", r)
	})
	var out []byte
	for _, group := range groups {
		digits, prefixed := strings.CutPrefix(group, "0x")
		if prefixed && len(digits) == 1 {
			digits = "0" + digits
		}
		var err error
		out, err = hex.AppendDecode(out, []byte(digits))
		switch {
		case errors.Is(err, hex.ErrLength):
			return nil, fmt.Errorf("%w: byte %d has one digit, not two", ErrHex, len(out)+1)
		case err != nil:
			return nil, fmt.Errorf("%w: byte %d has a character other than 0-9 and a-f", ErrHex, len(out)+1)
		}
	}
	return out, nil
}

// HexFile reads a file's worth of hex, over any number of lines and with # comments.
func HexFile(content string) (all []byte, err error) {
	for _, line := range Lines(content) {
		bytes, err := Hex(line.Text)
		if err != nil {
			return nil, fmt.Errorf("line %d is %w", line.Number, err)
		}
		all = append(all, bytes...)
	}
	return all, nil
}
