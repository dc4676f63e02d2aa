// Package text reads text the way people save it, and makes untrusted text safe to show.
package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"nfcsec/internal/safefile"
)

var (
	ErrTooLarge = errors.New("too large")
	ErrEncoding = errors.New("not UTF-8 or UTF-16 text; save it as UTF-8")
)

// ReadAll reads r to its end, and fails as soon as it passes limit bytes.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	b, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(b)) > limit {
		return nil, fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, limit)
	}
	return b, nil
}

// ReadBytes reads a file of at most limit bytes. Its errors begin with the path.
func ReadBytes(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, withPath(path, err)
	}
	defer f.Close()
	b, err := ReadAll(f, limit)
	if err != nil {
		return nil, withPath(path, err)
	}
	return b, nil
}

// ReadFile is ReadBytes followed by Decode.
func ReadFile(path string, limit int64) (string, error) { return ReadCommented(path, limit) }

// ReadCommented is ReadBytes followed by DecodeCommented.
func ReadCommented(path string, limit int64, marks ...string) (string, error) {
	b, err := ReadBytes(path, limit)
	if err != nil {
		return "", err
	}
	s, err := DecodeCommented(b, marks...)
	if err != nil {
		return "", withPath(path, err)
	}
	return s, nil
}

func withPath(path string, err error) error {
	return fmt.Errorf("%s: %w", path, safefile.Cause(err))
}

// plainLineEnds makes every line end an LF, and drops byte-order marks.
var plainLineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "")

// Decode turns UTF-8, UTF-16 or UTF-32 into UTF-8 with LF line ends and no byte-order marks.
// It never guesses a code page.
func Decode(b []byte) (string, error) { return DecodeCommented(b) }

// DecodeCommented is Decode, but takes any code page in a comment: from one of the marks to the end
// of its line. Such bytes come back as question marks.
func DecodeCommented(b []byte, marks ...string) (string, error) {
	return decode(b, func(line string) string {
		for _, mark := range marks {
			line, _, _ = strings.Cut(line, mark)
		}
		return line
	})
}

// DecodeCommentLines is DecodeCommented for a format whose values may hold the mark. Only a line that
// begins with it counts as a comment.
func DecodeCommentLines(b []byte, mark string) (string, error) {
	return decode(b, func(line string) string {
		if strings.HasPrefix(strings.TrimSpace(line), mark) {
			return ""
		}
		return line
	})
}

func decode(b []byte, withoutComment func(line string) string) (string, error) {
	if enc := wideEncoding(b); enc != nil {
		var err error
		b, err = enc.NewDecoder().Bytes(b)
		if err != nil || bytes.ContainsRune(b, utf8.RuneError) {
			return "", ErrEncoding
		}
	}
	// DOS tools end a file with Ctrl-Z.
	s := plainLineEnds.Replace(strings.TrimSuffix(string(b), "\x1a"))
	n := 0
	for line := range strings.Lines(s) {
		n++
		line = withoutComment(line)
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d is %w", n, ErrEncoding)
		}
	}
	return strings.ToValidUTF8(s, "?"), nil
}

func wideEncoding(b []byte) encoding.Encoding {
	has := func(mark string) bool { return bytes.HasPrefix(b, []byte(mark)) }
	// Without a mark, UTF-16 shows in the zero half of a first ASCII character.
	even := len(b) >= 2 && len(b)%2 == 0
	looksLittleEndian := even && b[0] != 0 && b[1] == 0
	looksBigEndian := even && b[0] == 0 && b[1] != 0
	switch {
	case has("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has("\xff\xfe"), looksLittleEndian:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case has("\xfe\xff"), looksBigEndian:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// Line is a line of a file that users write by hand.
type Line struct {
	Number int
	Text   string
}

// Lines returns the lines that hold more than space and a # comment, without those.
func Lines(s string) (lines []Line) {
	for i, line := range strings.Split(s, "\n") {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		if line != "" {
			lines = append(lines, Line{Number: i + 1, Text: line})
		}
	}
	return lines
}
