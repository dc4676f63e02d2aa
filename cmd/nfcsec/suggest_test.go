package main

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

func TestSuggestionsNameTheRightWord(t *testing.T) {
	withFile(t, 1)
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	for line, want := range map[string]string{
		"receive --out inbox":   "did you mean: recv",
		"recceive":              "did you mean: recv",
		"RECV":                  "did you mean: recv",
		"help receive":          "did you mean: recv",
		"sned":                  "did you mean: send",
		"unpair bob":            "did you mean: peers forget",
		"forget bob":            "did you mean: peers forget",
		"issue bob":             "did you mean: keys issue",
		"key":                   "did you mean: keys",
		"list":                  "did you mean: readers",
		"file":                  "did you mean: send file",
		"xyzzy":                 `unknown command "xyzzy" for "nfcsec"`,
		"peers remove bob":      `did you mean "forget"?`,
		"peers list":            `did you mean "nfcsec peers"?`,
		"peers add bob":         `did you mean "nfcsec pair"?`,
		"keys inspect a.pem":    `did you mean "show"?`,
		"keys xyzzy":            `unknown command "xyzzy"`,
		"ttp start":             `did you mean "serve"?`,
		"pair bob":              "name this one with --name",
		"version 2":             `unexpected argument "2"; "nfcsec version" takes only flags`,
		"peers forget":          "usage: nfcsec peers forget NAME...",
		"recv -o inbox":         "did you mean --out?",
		"recv -out=inbox":       "did you mean --out?",
		"recv --dir inbox":      "did you mean --out?",
		"recv --OUT inbox":      "did you mean --out?",
		"recv --force":          "did you mean --overwrite?",
		"recv -verbose":         "did you mean --verbose?",
		"recv --keep-listenign": "did you mean --keep-listening?",
		"recv --exec true":      `goes last, after "--"`,
		"recv --text hello":     "it is a flag of send",
		"recv --version":        `did you mean "nfcsec version"?`,
		"activate --out key":    "did you mean --secret-out?",
		"activate --base64":     "did you mean --encoding?",
		"send -r photos":        "with all that is in it",
		"send --to bob file":    "did you mean --peer?",
		"send -X file":          "unknown shorthand flag: 'X' in -X",
	} {
		var output transcript
		a := &app{console: newConsole(nil, &output, &output, false)}
		status := a.run(t.Context(), strings.Fields(line))
		message, _, _ := strings.Cut(output.String(), "\n")
		if status != 2 || !strings.HasSuffix(message, want) {
			t.Errorf("nfcsec %s: got exit %d with %q, want %q", line, status, message, want)
		}
	}
}

func TestSuggestionsNameOnlyWhatExists(t *testing.T) {
	root := newRoot()
	paths := []string{""}
	for _, cmd := range commandsBelow(root) {
		paths = append(paths, shortPath(cmd))
	}
	named := slices.Concat(slices.Collect(maps.Keys(needlessFlags)), slices.Collect(maps.Keys(argumentAdvice)))
	for group, synonyms := range commandSynonyms {
		named = append(named, group)
		named = slices.AppendSeq(named, maps.Keys(synonyms))
	}
	for _, path := range named {
		if !slices.Contains(paths, path) {
			t.Errorf("there is no command %q", path)
		}
	}
	for name := range flagSynonyms {
		if commandsWithFlag(root, name) == nil && root.PersistentFlags().Lookup(name) == nil {
			t.Errorf("no command has --%s", name)
		}
	}
}
