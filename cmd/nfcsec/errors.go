package main

import (
	"errors"
	"fmt"
	"syscall"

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

// report prints an error, and returns the exit status for it.
func (a *app) report(err error) int {
	if status, ok := errors.AsType[statusError](err); ok {
		return int(status)
	}
	e := a.explain(err)
	// A pipe that closes early, as with "| head", needs no message unless received data was lost.
	pipeClosed := errors.Is(err, syscall.EPIPE)
	dataLost := errors.Is(err, transfer.ErrStore)
	if pipeClosed && !dataLost {
		return e.Exit
	}
	if a.json {
		printJSON(a.console, map[string]errorReport{"error": {Code: e.Code, Message: e.Message, Hint: e.Hint}})
		return e.Exit
	}
	a.labelled("error", red, line("%s", e.Message))
	for _, hint := range hintLines(e.Hint) {
		a.labelled("hint", cyan, line("%s", hint))
	}
	return e.Exit
}
