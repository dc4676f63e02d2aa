package text

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape makes s one inert line: control and format characters, which could move a cursor or
// reorder a display, and invalid UTF-8 are spelled out as Go escapes.
func Escape(s string) string { return escape(s, "") }

// EscapeLines is Escape for text whose line breaks and tabs should stay.
func EscapeLines(s string) string { return escape(s, "\n\t") }

func escape(s, keep string) string {
	var b strings.Builder
	for s != "" {
		r, n := utf8.DecodeRuneInString(s)
		invalid := r == utf8.RuneError && n == 1
		harmless := unicode.IsGraphic(r) || strings.ContainsRune(keep, r)
		if harmless && !invalid {
			b.WriteString(s[:n])
		} else {
			quoted := strconv.QuoteToASCII(s[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[n:]
	}
	return b.String()
}
