package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nfcsec/internal/config"
	"nfcsec/internal/testenv"
)

var (
	anyBlock      = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	shellBlock    = regexp.MustCompile("(?s)```(?:sh|console)\n.*?```")
	codeSpan      = regexp.MustCompile("`[^`]+`")
	markdownLink  = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading       = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor   = regexp.MustCompile(`[^\p{L}\p{N}_ -]`)
	flagInText    = regexp.MustCompile(`(?:^|[\s` + "`" + `(])--([a-z][a-z0-9-]*)`)
	variableName  = regexp.MustCompile(`\bNFCSEC_([A-Z_]+)\b`)
	commandInSpan = regexp.MustCompile(`^nfcsec((?: [a-z]+)+)`)
	pageInSource  = regexp.MustCompile(`\bdocs/[a-z/-]+\.md(#[a-z0-9-]+)?`)
)

// A page is a file of the manual.
type page struct{ path, text string }

func (p page) prose() string { return anyBlock.ReplaceAllString(p.text, "") }

// filesWhere reads the project's files whose paths, from its root, are wanted.
func filesWhere(t *testing.T, wanted func(path string) bool) (pages []page) {
	root := os.DirFS(testenv.Root(t))
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if path == ".git" || path == "dist" {
			return skip(entry)
		}
		if err != nil || entry.IsDir() || !wanted(path) {
			return err
		}
		content, err := fs.ReadFile(root, path)
		pages = append(pages, page{path, string(content)})
		return err
	})
	if err != nil || len(pages) == 0 {
		t.Fatal("no files were found:", err)
	}
	return pages
}

func skip(entry fs.DirEntry) error {
	if entry.IsDir() {
		return fs.SkipDir
	}
	return nil
}

func manual(t *testing.T) []page {
	return filesWhere(t, func(path string) bool { return strings.HasSuffix(path, ".md") && !strings.Contains(path, "testdata") })
}

// resolves reports whether a path from the project's root, with any anchor, leads somewhere.
func resolves(t *testing.T, target string) bool {
	path, anchor, hasAnchor := strings.Cut(target, "#")
	path = filepath.Join(testenv.Root(t), path)
	if !hasAnchor {
		_, err := os.Stat(path)
		return err == nil
	}
	content, _ := os.ReadFile(path)
	for _, m := range heading.FindAllStringSubmatch(page{text: string(content)}.prose(), -1) {
		if strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestDocsHaveLinksThatResolve(t *testing.T) {
	pages := manual(t)
	linked := map[string]bool{"README.md": true}
	for _, p := range pages {
		for _, m := range markdownLink.FindAllStringSubmatch(p.prose(), -1) {
			if strings.Contains(m[1], "://") {
				continue
			}
			target := filepath.ToSlash(filepath.Join(filepath.Dir(p.path), m[1]))
			if strings.HasPrefix(m[1], "#") {
				target = p.path + m[1]
			}
			if !resolves(t, target) {
				t.Errorf("%s: %s leads nowhere", p.path, m[1])
			}
			if path, _, _ := strings.Cut(target, "#"); path != p.path {
				linked[path] = true
			}
		}
	}
	for _, p := range pages {
		if !linked[p.path] {
			t.Errorf("no page links to %s", p.path)
		}
	}
}

func TestDocsThatCodeAndPackagesPointToExist(t *testing.T) {
	isSource := func(path string) bool {
		return !strings.HasSuffix(path, ".md") && !strings.Contains(path, "testdata/released")
	}
	for _, file := range filesWhere(t, isSource) {
		for _, target := range pageInSource.FindAllString(file.text, -1) {
			if !resolves(t, target) {
				t.Errorf("%s: %s leads nowhere", file.path, target)
			}
		}
	}
}

func TestDocsHaveCommandsThatParse(t *testing.T) {
	count := 0
	for _, p := range manual(t) {
		count += checkCommandLines(t, p.path, strings.Join(shellBlock.FindAllString(p.text, -1), "\n"))
		for _, span := range codeSpan.FindAllString(p.prose(), -1) {
			m := commandInSpan.FindStringSubmatch(strings.Trim(span, "`"))
			if m == nil {
				continue
			}
			cmd, rest, err := newRoot().Find(strings.Fields(m[1]))
			unknownSubcommand := cmd.HasSubCommands() && len(rest) > 0
			if err != nil || unknownSubcommand {
				t.Errorf("%s: %s is no command", p.path, span)
			}
		}
	}
	if count < 20 {
		t.Errorf("only %d commands were found", count)
	}
}

// visitCommands calls visit for a command and all below it.
func visitCommands(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, child := range cmd.Commands() {
		visitCommands(child, visit)
	}
}

// A flag of another program passes only in a code span that begins with that program's name.
func TestDocsNameOnlyFlagsAndVariablesThatExist(t *testing.T) {
	flags := map[string]bool{"help": true, "version": true}
	ours := []string{"nfcsec"}
	visitCommands(newRoot(), func(cmd *cobra.Command) {
		ours = append(ours, cmd.Name())
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) { flags[f.Name] = true })
	})
	keys := append(config.Keys(), "config", "profile")

	for _, p := range manual(t) {
		prose := codeSpan.ReplaceAllStringFunc(p.prose(), func(span string) string {
			first, _, _ := strings.Cut(strings.Trim(span, "`"), " ")
			if strings.HasPrefix(first, "-") || slices.Contains(ours, first) {
				return span
			}
			return ""
		})
		for _, m := range flagInText.FindAllStringSubmatch(prose, -1) {
			if !flags[m[1]] {
				t.Errorf("%s: there is no flag --%s", p.path, m[1])
			}
		}
		for _, m := range variableName.FindAllStringSubmatch(p.text, -1) {
			if !slices.Contains(keys, strings.ReplaceAll(strings.ToLower(m[1]), "_", "-")) {
				t.Errorf("%s: there is no variable %s", p.path, m[0])
			}
		}
	}
}
