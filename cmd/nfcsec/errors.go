package main

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/transfer"
)

// usagef reports a mistake on the command line.
func usagef(format string, args ...any) error {
	return explain.As(explain.Usage, fmt.Errorf(format, args...))
}

// statusError ends a command whose result has already said what is wrong.
type statusError int

func (e statusError) Error() string { return fmt.Sprint("exit status ", int(e)) }

// hintContext is what this run's explanations depend on.
func (a *app) hintContext() explain.Context {
	return explain.Context{
		System:  a.system,
		Root:    a.root,
		Command: a.commandPath,
		Paired:  a.cfg != nil && a.cfg.Pairing(),
	}
}

func (a *app) explain(err error) explain.Explanation {
	return explain.Error(err, a.hintContext())
}

type errorReport struct {
	Code    string `json:"code"`
	Message string `json:"message"`
	Hint    string `json:"hint"`
}

// A sessionError is a failure after a handshake, when the peer is known.
type sessionError struct {
	error
	session sessionReport
}

func (e sessionError) Unwrap() error { return e.error }

type failureReport struct {
	Error errorReport `json:"error"`
	Time  time.Time   `json:"time"`
	*sessionReport
}

// report prints the error that ends a run, and returns the exit status for it.
func (a *app) report(err error) int {
	if status, ok := errors.AsType[statusError](err); ok {
		return int(status)
	}
	// A pipe that closes early, as with "| head", needs no message unless received data was lost.
	pipeClosed := errors.Is(err, syscall.EPIPE)
	dataLost := errors.Is(err, transfer.ErrStore)
	if pipeClosed && !dataLost {
		return a.explain(err).Exit
	}
	return a.logFailure(err)
}

// logFailure prints a failure, whether it ends the run or a listener outlives it, and returns the
// exit status for it.
func (a *app) logFailure(err error) int {
	e := a.explain(err)
	if a.json {
		report := failureReport{Error: errorReport{Code: e.Code, Message: e.Message, Hint: e.Hint}, Time: resultTime()}
		if failure, ok := errors.AsType[sessionError](err); ok {
			report.sessionReport = &failure.session
		}
		printJSON(a.console, report)
		return e.Exit
	}
	a.labelled("error", red, line("%s", e.Message))
	for _, hint := range hintLines(e.Hint) {
		a.labelled("hint", cyan, line("%s", hint))
	}
	return e.Exit
}
