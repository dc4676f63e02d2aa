// Package explain gives each error its exit status, its code and a hint at the next step.
//
// All three come from one table, in table.go. To add an error, add a row there. Hints name flags
// and commands, which is why this package is under cmd/nfcsec.
package explain

import (
	"io/fs"

	"nfcsec/internal/reader/pcsc"
)

// The exit statuses of a command that fails.
const (
	ExitOther       = 1
	ExitUsage       = 2
	ExitReader      = 3
	ExitNoPeer      = 4
	ExitSecurity    = 5
	ExitInterrupted = 130
)

// An Explanation is what the user and a script are told about an error.
type Explanation struct {
	Exit    int
	Code    string
	Message string
	// Hint is the next step. It may have several lines.
	Hint string
}

// Context is what an explanation depends on, besides the error.
type Context struct {
	// System and Root are the machine's PC/SC service and its files.
	System pcsc.System
	Root   fs.FS
	// Command is the command that ran, such as "nfcsec keys issue".
	Command string
	// Paired is set if the credential is the paired devices.
	Paired bool
}

// A row explains one kind of error.
type row struct {
	matches matcher
	exit    int
	// code is empty in a row that gives only a hint.
	code string
	// meaning describes the error in one line, for the manual.
	meaning string
	hint    hinter
}

// Error explains err, which must not be nil. The first row that matches gives the hint. The first
// that matches and has a code gives the code and the exit status.
func Error(err error, c Context) Explanation {
	e := Explanation{Message: message(err, c)}
	for _, r := range table {
		if !r.matches(err, c) {
			continue
		}
		if e.Hint == "" {
			e.Hint = r.hint(err, c)
		}
		if r.code != "" {
			e.Exit, e.Code = r.exit, r.code
			break
		}
	}
	if e.Exit == ExitInterrupted {
		e.Message = interruptMessage(err)
	}
	return e
}

// ReaderHint is the hint for an error that is known to come from a reader, whatever its kind.
func ReaderHint(err error, c Context) string {
	for _, r := range table {
		if r.exit == ExitReader && r.matches(err, c) {
			return r.hint(err, c)
		}
	}
	return hintReplug
}

// A Code is an error code with one of its meanings.
type Code struct {
	Name    string
	Exit    int
	Meaning string
}

// Codes lists the codes in the order of the table. A code with several meanings comes once for each.
func Codes() []Code {
	var codes []Code
	for _, r := range table {
		if r.code != "" {
			codes = append(codes, Code{Name: r.code, Exit: r.exit, Meaning: r.meaning})
		}
	}
	return codes
}
