package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/text"
)

// steps reads all the commands, so that a mistake in any shows before the first is sent.
func (a *app) steps(ctx context.Context, o *apduOptions, args []string) ([]apdu.Step, error) {
	switch {
	case o.script != "" && len(args) > 0:
		return nil, usagef("give commands as arguments or with --script, and not both")
	case o.unchecked && o.secure():
		return nil, usagef("--unchecked is for plain commands; only a well-formed one can be protected")
	case o.script == "-", len(args) == 1 && args[0] == "-", len(args) == 0 && o.script == "" && o.fileID == "":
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

func (o *apduOptions) scriptSteps(name string, content []byte) (steps []apdu.Step, err error) {
	script, err := text.DecodeCommented(content, "#", "//", "/*")
	if err == nil {
		steps, err = apdu.ParseScript(script, o.unchecked)
	}
	if err != nil {
		return nil, o.badStep(name, err)
	}
	if len(steps) == 0 && o.fileID == "" {
		return nil, usagef("%s has no commands", name)
	}
	for _, step := range steps {
		if err := sm.Protectable(step.Command); err != nil && o.secure() {
			return nil, usagef("%s: line %d: %w", name, step.Line, err)
		}
	}
	return steps, nil
}

func (o *apduOptions) argumentSteps(args []string) (steps []apdu.Step, err error) {
	if len(args) >= 4 && !slices.ContainsFunc(args, func(arg string) bool { return len(arg) != 2 }) {
		args = []string{strings.Join(args, "")} // one command, whose spaces were not quoted
	}
	for i, arg := range args {
		step, err := apdu.ParseStep(arg, o.unchecked)
		if err == nil && o.secure() {
			err = sm.Protectable(step.Command)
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
	d := diagnosis{exit: exitUsage, code: "usage"}
	if errors.Is(err, apdu.ErrCommand) && !o.secure() && !o.unchecked {
		d.hint = hintCommand + "; if this one is meant as it is, pass --unchecked"
	}
	return explainedError{fmt.Errorf("%s: %w", where, err), d}
}
