package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"sync"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

	"golang.org/x/term"

	"nfcsec/internal/text"
)

// console writes all that the user sees. It escapes everything first, so that a peer's text
// stays text. It may be used from several goroutines.
type console struct {
	stdin          io.Reader
	stdout, stderr io.Writer

	json, quiet, verbose bool
	colour               bool
	// onWarning, if set, takes warnings in place of standard error.
	onWarning func(message string)

	mu sync.Mutex
	// dataOnStdout moves results to standard error.
	dataOnStdout bool
	// stdoutErr is the first failure to write to standard output.
	stdoutErr error
	progress  progress
}

func newConsole(stdin io.Reader, stdout, stderr io.Writer, colour bool) *console {
	return &console{
		stdin:  stdin,
		stdout: stdout,
		stderr: stderr,
		colour: colour && isTerminal(stderr) && runtime.GOOS != "windows",
	}
}

// descriptor is a stream that may be a terminal.
type descriptor interface{ Fd() uintptr }

func isTerminal(w io.Writer) bool {
	f, ok := w.(descriptor)
	return ok && term.IsTerminal(int(f.Fd()))
}

// typing reports whether standard input is a terminal.
func (c *console) typing() bool {
	f, ok := c.stdin.(*os.File)
	return ok && isTerminal(f)
}

// write sends a result to standard output, and anything else to standard error. s is already escaped.
func (c *console) write(isResult bool, s string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.progress.clear()
	if !isResult || c.dataOnStdout {
		_, _ = io.WriteString(c.stderr, s)
		return
	}
	_, err := io.WriteString(c.stdout, s)
	if c.stdoutErr == nil {
		c.stdoutErr = err
	}
}

// takeStdout leaves standard output to received data from now on.
func (c *console) takeStdout() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dataOnStdout = true
}

// line formats and escapes one line.
func line(format string, args ...any) string {
	return text.Escape(fmt.Sprintf(format, args...)) + "\n"
}

// print writes one line of a result.
func (c *console) print(format string, args ...any) { c.write(true, line(format, args...)) }

// notice tells the user what is going on.
func (c *console) notice(format string, args ...any) {
	if !c.quiet {
		c.write(false, "nfcsec: "+line(format, args...))
	}
}

// warn tells the user of a risk or a fault that does not end the command, even under --quiet.
func (c *console) warn(format string, args ...any) {
	if c.onWarning != nil {
		c.onWarning(fmt.Sprintf(format, args...))
	} else {
		c.labelled("warning", yellow, line(format, args...))
	}
}

// ANSI codes for the colours of labels.
const (
	red    = 31
	yellow = 33
	cyan   = 36
)

// labelled writes a message to standard error, after a label such as "warning".
func (c *console) labelled(label string, colour int, message string) {
	if c.colour {
		label = fmt.Sprintf("\x1b[1;%dm%s\x1b[0m", colour, label)
	}
	c.write(false, "nfcsec: "+label+": "+message)
}

// table writes rows in columns.
func (c *console) table(rows [][]string) {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = text.Escape(cell)
		}
		fmt.Fprintln(w, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
	}
	w.Flush()
	c.write(true, b.String())
}

// printJSON writes one object on one line. Beyond what JSON demands, it escapes all that a terminal
// could act on.
func printJSON[T any](c *console, object T) {
	encoded, _ := json.Marshal(object) // our types always encode
	var b strings.Builder
	for _, r := range bytes.Runes(encoded) {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	c.write(true, b.String()+"\n")
}

// result prints an object as JSON, or else the rows.
func result[T any](c *console, object T, rows ...[]string) {
	if c.json {
		printJSON(c, object)
	} else {
		c.table(rows)
	}
}

func row(cells ...string) []string { return cells }

// noteStdoutFailure is for data, which is written without the lock.
func (c *console) noteStdoutFailure(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stdoutErr = err
}
