package main

import (
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

var (
	commandLine = regexp.MustCompile(`(?m)(?:^ *|\$ |\| |\(|& |=\S+ )nfcsec ((?:'[^']*'|[^|#>&;)'\n])*)`)
	word        = regexp.MustCompile(`'[^']*'|\S+`)
)

func newRoot() *cobra.Command {
	return (&app{console: newConsole(nil, io.Discard, io.Discard, false)}).command()
}

// checkCommandLines parses each use of nfcsec in a text, and returns how many there are.
func checkCommandLines(t *testing.T, where, text string) int {
	matches := commandLine.FindAllStringSubmatch(strings.ReplaceAll(text, "\\\n", " "), -1)
	for _, m := range matches {
		cmd, rest, err := newRoot().Find(word.FindAllString(m[1], -1))
		if err == nil {
			cmd.InitDefaultHelpFlag()
			err = cmd.ParseFlags(rest)
		}
		if err == nil {
			err = cmd.ValidateArgs(cmd.Flags().Args())
		}
		if err != nil {
			t.Errorf("%s: nfcsec %s: %v", where, m[1], err)
		}
	}
	return len(matches)
}

func TestHelpHasExamplesThatParseForEveryCommand(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if checkCommandLines(t, cmd.CommandPath(), cmd.Example) == 0 {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(newRoot())
}
