package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"nfcsec/internal/testenv"
)

var (
	commandLine = regexp.MustCompile(`(?m)(?:^ *|\$ |\| |\(|& |=\S+ )nfcsec ((?:'[^']*'|[^|#>&;)'\n])*)`)
	word        = regexp.MustCompile(`'[^']*'|\S+`)
	codeBlock   = regexp.MustCompile("(?s)```(?:sh|console)\n.*?```")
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

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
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

func TestCommandsInTheDocsParse(t *testing.T) {
	root, count := testenv.Root(t), 0
	pages, _ := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	for _, page := range append(pages, filepath.Join(root, "README.md")) {
		content, _ := os.ReadFile(page)
		count += checkCommandLines(t, page, strings.Join(codeBlock.FindAllString(string(content), -1), "\n"))
	}
	if count < 20 {
		t.Errorf("only %d commands were found", count)
	}
}

// A package may import only those in rows below its own.
var layers = [][]string{
	{"cmd/nfcsec"},
	{"config", "diag", "diag/conform", "diag/decode", "sim/rig/virtual-readers"},
	{"session", "transfer", "ttp", "sim/rig", "sim/passport"},
	{"reader", "sim", "pki", "card/sm", "sec/sectest"},
	{"reader/acr122", "reader/transparent", "reader/udp", "sec", "card/apdu"},
	{"reader/pn532", "reader/pcsc"},
	{"dep", "pdu", "link/linktest"},
	{"link"},
	{"trace"},
	{"text", "pdu/part1", "ber", "pause", "sec/aesmac", "sec/p192", "testenv"},
	{"safefile"},
}

func TestImportsRunOneWay(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "nfcsec/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	layer := func(path string) int {
		name := strings.TrimPrefix(strings.TrimPrefix(path, "nfcsec/"), "internal/")
		return slices.IndexFunc(layers, func(row []string) bool { return slices.Contains(row, name) })
	}
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		for _, imported := range paths[1:] {
			if strings.HasPrefix(imported, "nfcsec/") && (layer(paths[0]) < 0 || layer(imported) <= layer(paths[0])) {
				t.Errorf("%s imports %s", paths[0], imported)
			}
		}
	}
}
