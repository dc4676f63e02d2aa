package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nfcsec/internal/testenv"
)

// flagName matches a long flag, or the format for one. It does not match the dashes of PEM.
var flagName = regexp.MustCompile(`(^|[^-\w])(--[a-z%][-a-z]*)`)

// foldersWithFlags are the settings, and programs for developers that have flags of their own.
var foldersWithFlags = []string{"config", "sim/rig"}

// flagsOnTheWire lists by file the flags in texts that released peers send or look for.
var flagsOnTheWire = map[string][]string{
	"transfer/abort.go":     {"--raw", "--max-size"},
	"diag/conform/trial.go": {"--raw"},
}

// The packages under internal also serve programs that have no flags. A hint that names a flag
// belongs in package explain.
func TestFlagsAreNotNamedUnderInternal(t *testing.T) {
	root := filepath.Join(testenv.Root(t), "internal")
	checked := 0
	err := fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if slices.Contains(foldersWithFlags, path) {
			return fs.SkipDir
		}
		if !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return nil
		}
		checked++
		for _, flag := range flagsInStrings(t, filepath.Join(root, path)) {
			if !slices.Contains(flagsOnTheWire[path], flag) {
				t.Errorf("internal/%s names %s", path, flag)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if checked < 100 {
		t.Errorf("only %d files were checked", checked)
	}
}

// flagsInStrings lists the flags that the string literals of a Go file name.
func flagsInStrings(t *testing.T, path string) []string {
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	var flags []string
	for node := range ast.Preorder(file) {
		literal, ok := node.(*ast.BasicLit)
		if !ok || literal.Kind != token.STRING {
			continue
		}
		value, err := strconv.Unquote(literal.Value)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range flagName.FindAllStringSubmatch(value, -1) {
			flags = append(flags, match[2])
		}
	}
	return flags
}
