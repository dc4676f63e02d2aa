package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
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
		name := "/dev/tty"
		if runtime.GOOS == "windows" {
			name = "CONIN$"
		}
		var err error
		if tty, err = os.OpenFile(name, os.O_RDWR, 0); err != nil {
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

// dataOutput is standard output as the place for received data. Only a terminal gets it escaped.
type dataOutput struct {
	ctx     context.Context
	console *console
	held    []byte // the start of a character or of CR LF
	midLine bool
}

func (o *dataOutput) Write(p []byte) (int, error) {
	c := o.console
	c.takeStdout()
	data := bytes.Clone(p)
	if isTerminal(c.stdout) {
		c.endProgress()
		data = append(o.held, p...) //nolint:gocritic // held is replaced below
		cut := len(data)
		for i := max(cut-utf8.UTFMax+1, 0); i < cut; i++ {
			if !utf8.FullRune(data[i:]) || string(data[i:]) == "\r" {
				cut = i
			}
		}
		data, o.held = []byte(text.EscapeLines(strings.ReplaceAll(string(data[:cut]), "\r\n", "\n"))), data[cut:]
		o.midLine = len(data) == 0 && o.midLine || len(data) > 0 && data[len(data)-1] != '\n'
	}
	_, err := interruptibly(o.ctx, func() (int, error) { return c.stdout.Write(data) })
	if err != nil && o.ctx.Err() == nil {
		c.stdoutErr = err
	}
	return len(p), err
}

// Flush ends a terminal's line, or syncs a file.
func (o *dataOutput) Flush() error {
	if held := o.held; o.midLine || len(held) > 0 {
		o.held, o.midLine = nil, false
		_, err := fmt.Fprintln(o.console.stdout, text.Escape(string(held)))
		return err
	}
	if f, ok := o.console.stdout.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			return f.Sync()
		}
	}
	return nil
}
