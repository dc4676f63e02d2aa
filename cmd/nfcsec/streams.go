package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"

	"nfcsec/internal/text"
)

// interruptibly runs a call that may block on a pipe or a person, and stops waiting when ctx ends.
func interruptibly[T any](ctx context.Context, call func() (T, error)) (T, error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}

var errNoTerminal = errors.New("there is no terminal to ask on")

// ask reads a line from the terminal without showing it, even if standard input is a pipe.
func (c *console) ask(ctx context.Context, prompt string) (string, error) {
	tty, _ := c.stdin.(*os.File)
	if !c.typing() {
		if !isTerminal(c.stderr) { // nobody would see the prompt
			return "", errNoTerminal
		}
		var err error
		tty, err = openTerminal()
		if err != nil {
			return "", errNoTerminal
		}
		defer tty.Close()
	}
	fd := int(tty.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return "", errNoTerminal
	}
	defer term.Restore(fd, state) //nolint:errcheck // for an interrupt; nothing more could be done
	c.write(false, text.Escape(prompt)+": ")
	defer c.write(false, "\n")
	answer, err := interruptibly(ctx, func() ([]byte, error) { return term.ReadPassword(fd) })
	return string(answer), err
}

// openTerminal opens the terminal of this process for reading.
func openTerminal() (*os.File, error) {
	name := "/dev/tty"
	if runtime.GOOS == "windows" {
		name = "CONIN$"
	}
	return os.OpenFile(name, os.O_RDWR, 0)
}

// dataOutput is standard output as the place for received data. Only a terminal gets it escaped.
type dataOutput struct {
	ctx     context.Context
	console *console
	// held is the start of a character or of CR LF, whose rest has not come yet.
	held []byte
	// midLine is set while the terminal's last line has no end.
	midLine bool
}

func (o *dataOutput) Write(p []byte) (int, error) {
	c := o.console
	c.takeStdout()
	data := bytes.Clone(p) // after an interrupt, the write outlasts this call
	if isTerminal(c.stdout) {
		c.endProgress()
		data = o.escape(data)
	}
	_, err := interruptibly(o.ctx, func() (int, error) { return c.stdout.Write(data) })
	if err != nil && o.ctx.Err() == nil {
		c.noteStdoutFailure(err)
	}
	return len(p), err
}

// escape returns as much of the data so far as a terminal can be given, and holds back the rest.
func (o *dataOutput) escape(p []byte) []byte {
	data := slices.Concat(o.held, p)
	end := wholeLength(data)
	o.held = data[end:]
	lines := strings.ReplaceAll(string(data[:end]), "\r\n", "\n")
	escaped := text.EscapeLines(lines)
	if escaped != "" {
		o.midLine = !strings.HasSuffix(escaped, "\n")
	}
	return []byte(escaped)
}

// wholeLength is the length of data without an unfinished character or a CR at its end.
func wholeLength(data []byte) int {
	for i := max(len(data)-utf8.UTFMax+1, 0); i < len(data); i++ {
		tail := data[i:]
		if !utf8.FullRune(tail) || string(tail) == "\r" {
			return i
		}
	}
	return len(data)
}

// Flush ends a terminal's line, or syncs a file.
func (o *dataOutput) Flush() error {
	if o.midLine || len(o.held) > 0 {
		rest := text.Escape(string(o.held))
		o.held = nil
		o.midLine = false
		_, err := fmt.Fprintln(o.console.stdout, rest)
		return err
	}
	if f, ok := o.console.stdout.(*os.File); ok && isRegular(f) {
		return f.Sync()
	}
	return nil
}

func isRegular(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode().IsRegular()
}
