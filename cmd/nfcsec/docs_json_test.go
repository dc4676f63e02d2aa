package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// declaresResults reports whether a file can hold a type that --json prints. The results of decode
// include a type from its own package.
func declaresResults(path string) bool {
	isSource := strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go")
	inScope := strings.HasPrefix(path, "cmd/nfcsec/") || strings.HasPrefix(path, "internal/diag/decode/")
	return isSource && inScope
}

// jsonNames returns the names in a struct's json tags.
func jsonNames(s *ast.StructType) (names []string) {
	for _, field := range s.Fields.List {
		if field.Tag == nil {
			continue
		}
		tag := reflect.StructTag(strings.Trim(field.Tag.Value, "`"))
		name, _, _ := strings.Cut(tag.Get("json"), ",")
		if name != "" && name != "-" {
			names = append(names, name)
		}
	}
	return names
}

// missingFromBestSection returns the names that are lacking from the section that has most of them.
func missingFromBestSection(sections, names []string) []string {
	fewest := names
	for _, section := range sections {
		missing := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
			return strings.Contains(section, "`"+name+"`")
		})
		if len(missing) < len(fewest) {
			fewest = missing
		}
	}
	return fewest
}

// One section must have all the fields of a struct, so that a common name such as "time" does not
// pass merely because another command has it too.
func TestDocsListEveryJSONField(t *testing.T) {
	const path = "docs/reference/json.md"
	jsonPage := filesWhere(t, func(p string) bool { return p == path })[0]
	sections := heading.Split(jsonPage.prose(), -1)

	count := 0
	positions := token.NewFileSet()
	for _, source := range filesWhere(t, declaresResults) {
		file, err := parser.ParseFile(positions, source.path, source.text, 0)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			s, isStruct := node.(*ast.StructType)
			if !isStruct {
				continue
			}
			names := jsonNames(s)
			count += len(names)
			if missing := missingFromBestSection(sections, names); len(missing) > 0 {
				t.Errorf("%v: %s lacks %q in the section for this result", positions.Position(s.Pos()), path, missing)
			}
		}
	}
	if count < 100 {
		t.Errorf("only %d fields were found", count)
	}
}
