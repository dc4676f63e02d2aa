package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nfcsec/internal/config"
)

// This file finds the right word for a command line that nearly works. It never runs a guess.

// shortPath names a command without "nfcsec".
func shortPath(cmd *cobra.Command) string {
	return strings.TrimSpace(strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()))
}

// commandsBelow lists the commands that the help shows under cmd, at any depth.
func commandsBelow(cmd *cobra.Command) []*cobra.Command {
	var all []*cobra.Command
	for _, child := range cmd.Commands() {
		if !child.Hidden {
			all = append(all, child)
			all = append(all, commandsBelow(child)...)
		}
	}
	return all
}

// suggestCommand returns the short path of the command that a word under parent stands for, or "".
func suggestCommand(parent *cobra.Command, word string) string {
	// Of two meanings of one word, the later wins.
	meanings := map[string]string{}
	for _, cmd := range commandsBelow(parent) {
		meanings[cmd.Name()] = shortPath(cmd)
	}
	synonyms := commandSynonyms[shortPath(parent)]
	for _, cmd := range commandsBelow(parent.Root()) {
		for _, synonym := range synonyms[shortPath(cmd)] {
			meanings[synonym] = shortPath(cmd)
		}
	}
	var children []string
	for _, child := range parent.Commands() {
		if !child.Hidden {
			children = append(children, child.Name())
			meanings[child.Name()] = shortPath(child)
		}
	}

	word = strings.ToLower(word)
	if path, known := meanings[word]; known {
		return path
	}
	// A short word is close to some synonym by chance. Of two equally close, Closest takes the first.
	const shortWord = 4
	words := children
	if len(word) > shortWord {
		words = slices.Concat(children, slices.Sorted(maps.Keys(meanings)))
	}
	return meanings[config.Closest(word, words)]
}

// unknownSubcommand is the error for a word that names no command of a group.
func unknownSubcommand(group *cobra.Command, word string) error {
	path := suggestCommand(group, word)
	if path == "" {
		return usagef("unknown command %q", word)
	}
	name, inGroup := strings.CutPrefix(path, shortPath(group)+" ")
	if !inGroup {
		name = "nfcsec " + path
	}
	return usagef("unknown command %q; did you mean %q?", word, name)
}

// withCommandSuggestion adds to cobra's error for a first word that names no command. It returns any
// other error as it is.
func withCommandSuggestion(cmd *cobra.Command, err error) error {
	rest, unknown := strings.CutPrefix(err.Error(), "unknown command ")
	if !unknown || cmd.HasParent() {
		return err
	}
	quotedWord, _ := strconv.QuotedPrefix(rest)
	word, _ := strconv.Unquote(quotedWord)
	path := suggestCommand(cmd, word)
	if _, statErr := os.Stat(word); statErr == nil && path == "" {
		path = "send " + quoted(word)
	}
	if path == "" {
		return err
	}
	return fmt.Errorf("%w; did you mean: %s", err, path)
}

// suggestFlag adds to the error for an unknown flag.
func suggestFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	// The parser takes a long flag with a single dash for a row of letters.
	letters, _, _ := strings.Cut(unknown.GetSpecifiedShortnames(), "=")
	advice := flagAdvice(cmd, cmp.Or(letters, unknown.GetSpecifiedName()))
	if advice == "" {
		return err
	}
	return fmt.Errorf("%w; %s", err, advice)
}

// flagAdvice says what to type in place of a word that the command did not take as a flag.
func flagAdvice(cmd *cobra.Command, word string) string {
	for _, needless := range needlessFlags[shortPath(cmd)] {
		if slices.Contains(needless.words, word) {
			return needless.advice
		}
	}
	word = strings.ToLower(word)
	var names []string
	meant := ""
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		names = append(names, f.Name)
		// Of "-verbose", the parser has already taken the "v".
		named := word == f.Name || f.Shorthand+word == f.Name
		synonym := slices.Contains(flagSynonyms[f.Name], word)
		if named || (synonym && meant == "") {
			meant = f.Name
		}
	})
	if meant == "" {
		if word == "version" {
			return `did you mean "nfcsec version"?`
		}
		if owners := commandsWithFlag(cmd.Root(), word); len(owners) > 0 {
			return "it is a flag of " + join(owners)
		}
		meant = config.Closest(word, names)
	}
	if meant == "" {
		return ""
	}
	return "did you mean --" + meant + "?"
}

// commandsWithFlag lists the commands whose work a flag changes. "config show" takes every setting.
func commandsWithFlag(root *cobra.Command, name string) []string {
	var paths []string
	for _, cmd := range commandsBelow(root) {
		path := shortPath(cmd)
		if cmd.Flags().Lookup(name) != nil && path != "config show" {
			paths = append(paths, path)
		}
	}
	return paths
}

// explainArguments makes each command say what it takes. Cobra only counts arguments, and calls one
// too many an unknown command.
func explainArguments(root *cobra.Command) {
	for _, cmd := range commandsBelow(root) {
		check := cmd.Args
		if check == nil {
			continue
		}
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			return argumentError(cmd, args, check(cmd, args))
		}
	}
}

func argumentError(cmd *cobra.Command, args []string, err error) error {
	if err == nil {
		return nil
	}
	if strings.HasPrefix(err.Error(), "unknown command ") {
		advice := cmp.Or(argumentAdvice[shortPath(cmd)], fmt.Sprintf("%q takes only flags", cmd.CommandPath()))
		return fmt.Errorf("unexpected argument %q; %s", args[0], advice)
	}
	if strings.Contains(err.Error(), " arg(s)") {
		return fmt.Errorf("%w; usage: %s", err, strings.TrimSuffix(cmd.UseLine(), " [flags]"))
	}
	return err
}
