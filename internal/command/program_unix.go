//go:build unix

package command

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"
)

// scriptHeadSize is as much of a script as Linux reads to find its interpreter.
const scriptHeadSize = 256

// checkProgram finds the faults of a script that would otherwise show only at its first run, and
// then as a bare "no such file" or "exec format error".
func checkProgram(path string) error {
	head := readHead(path)
	firstLine, _, _ := bytes.Cut(head, []byte("\n"))
	interpreter, isScript := strings.CutPrefix(string(firstLine), "#!")
	words := strings.Fields(interpreter)
	isText := len(head) > 0 && utf8.Valid(firstLine) && !bytes.Contains(head, []byte{0})
	switch {
	case hasByteOrderMark(head):
		return errors.New("it begins with a byte order mark; save it as UTF-8 without one")
	case isScript && strings.HasSuffix(interpreter, "\r"):
		return errors.New("its #! line ends in CR LF; save it with Unix line ends")
	case isScript && len(words) > 0:
		if _, err := os.Stat(words[0]); errors.Is(err, os.ErrNotExist) {
			return fmt.Errorf("its #! line names %q, which does not exist", words[0])
		}
	case isText:
		return errors.New("a script must begin with a line such as #!/bin/sh")
	}
	return nil
}

// readHead returns nothing for a program that may be run but not read.
func readHead(path string) []byte {
	f, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer f.Close()
	head, _ := io.ReadAll(io.LimitReader(f, scriptHeadSize))
	return head
}

func hasByteOrderMark(head []byte) bool {
	for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
		if bytes.HasPrefix(head, []byte(mark)) {
			return true
		}
	}
	return false
}
