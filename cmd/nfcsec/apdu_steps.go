package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/text"
)

// steps reads all the commands, so that a mistake in any shows before the first is sent.
func (a *app) steps(ctx context.Context, o *apduOptions, args []string) ([]apdu.Step, error) {
	namesStdin := o.script == "-" || slices.Equal(args, []string{"-"})
	namesNothing := len(args) == 0 && o.script == "" && o.fileID == ""
	switch {
	case o.script != "" && len(args) > 0:
		return nil, usagef("give commands as arguments or with --script, and not both")
	case o.unchecked && o.secure():
		return nil, usagef("--unchecked is for plain commands; only a well-formed one can be protected")
	case namesStdin, namesNothing:
		if a.typing() {
			a.notice("type one command on each line, and end with Ctrl-D (on Windows, Ctrl-Z)")
		}
		script, err := interruptibly(ctx, func() ([]byte, error) { return text.ReadAll(a.stdin, apdu.MaxScript) })
		if err != nil {
			return nil, usagef("standard input: %w", err)
		}
		return o.scriptSteps("standard input", script)
	case o.script != "":
		script, err := text.ReadBytes(o.script, apdu.MaxScript)
		if err != nil {
			return nil, usagef("%w", err)
		}
		return o.scriptSteps(o.script, script)
	}
	return o.argumentSteps(args)
}

func (o *apduOptions) scriptSteps(name string, content []byte) ([]apdu.Step, error) {
	script, err := text.DecodeCommented(content, "#", "//", "/*")
	if err != nil {
		return nil, o.badStep(name, err)
	}
	steps, err := apdu.ParseScript(script, o.unchecked)
	if err != nil {
		return nil, o.badStep(name, err)
	}
	if len(steps) == 0 && o.fileID == "" {
		return nil, usagef("%s has no commands", name)
	}
	for _, step := range steps {
		if err := o.checkProtectable(step); err != nil {
			return nil, usagef("%s: line %d: %w", name, step.Line, err)
		}
	}
	return steps, nil
}

// checkProtectable refuses a command that secure messaging cannot carry, if that is in use.
func (o *apduOptions) checkProtectable(step apdu.Step) error {
	if !o.secure() {
		return nil
	}
	return sm.Protectable(step.Command)
}

// isUnquotedCommand reports whether the arguments are the bytes of one command, split by the shell.
func isUnquotedCommand(args []string) bool {
	for _, arg := range args {
		if len(arg) != 2 {
			return false
		}
	}
	return len(args) >= 4
}

func (o *apduOptions) argumentSteps(args []string) ([]apdu.Step, error) {
	if isUnquotedCommand(args) {
		args = []string{strings.Join(args, "")}
	}
	var steps []apdu.Step
	for i, arg := range args {
		step, err := apdu.ParseStep(arg, o.unchecked)
		if err == nil {
			err = o.checkProtectable(step)
		}
		if err != nil {
			if _, statErr := os.Stat(arg); statErr == nil {
				return nil, usagef("%s is a file; run it with --script", arg)
			}
			return nil, o.badStep(fmt.Sprint("argument ", i+1), err)
		}
		steps = append(steps, step)
	}
	return steps, nil
}

func (o *apduOptions) badStep(where string, err error) error {
	kind := explain.Usage
	uncheckedWouldHelp := errors.Is(err, apdu.ErrCommand) && !o.secure() && !o.unchecked
	if uncheckedWouldHelp {
		kind = explain.MalformedAPDU
	}
	return explain.As(kind, fmt.Errorf("%s: %w", where, err))
}
