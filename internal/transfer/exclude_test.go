package transfer

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

func TestExcludeLeavesOutWhatMatches(t *testing.T) {
	files := []string{"a.o", "b.c", "build/x", "src/a.o", "src/build", "src/deep/build/y"}
	in := t.TempDir()
	for _, name := range files {
		tree{"home/p/" + name: ""}.write(t, in)
	}
	t.Chdir(in)
	for pattern, want := range map[string]string{
		"*.o":            "a.o src/a.o",
		"[!b].?":         "a.o src/a.o",
		"build":          "build/x src/build src/deep/build/y",
		"build/":         "build/x src/deep/build/y",
		"/build":         "build/x",
		"./build":        "build/x",
		"src/*.o":        "src/a.o",
		"p/src/*.o":      "src/a.o",
		"home/p/src/*.o": "src/a.o",
		"src/**/build":   "src/build src/deep/build/y",
		"**/*.o":         "a.o src/a.o",
		"deep/build":     "",
		"*.O":            "",
	} {
		source := must(FromPaths(t.Context(), []string{"home/p"}, must(ParsePattern(pattern))))
		leftOut := slices.Clone(files)
		for _, src := range source.items {
			leftOut = slices.DeleteFunc(leftOut, func(name string) bool { return "p/"+name == src.Name })
		}
		if got := strings.Join(leftOut, " "); got != want || (len(source.Unmatched) == 1) != (want == "") {
			t.Errorf("%s leaves out %q, and %v are unmatched; want %q", pattern, got, source.Unmatched, want)
		}
	}
}

func TestExcludeRefusesBadPatterns(t *testing.T) {
	for _, pattern := range []string{"", "/", ".", "[a", "a/*[/b", "x[]"} {
		if _, err := ParsePattern(pattern); !errors.Is(err, ErrPattern) {
			t.Errorf("%q: %v", pattern, err)
		}
	}
}

func TestExcludeAppliesToWhatIsNamed(t *testing.T) {
	in := tree{"a.key": "", "b": ""}.write(t, t.TempDir())
	keys := must(ParsePattern("*.key"))
	if source := must(FromPaths(t.Context(), []string{in + "/a.key", in + "/b"}, keys)); len(source.items) != 1 || source.items[0].Name != "b" {
		t.Errorf("it has %d items", len(source.items))
	}
	if _, err := FromPaths(t.Context(), []string{in + "/a.key"}, keys); !errors.Is(err, ErrSource) {
		t.Error(err)
	}
}

func TestExcludeReadsNothingOfAFolder(t *testing.T) {
	needUnix(t)
	in := tree{"p/keep": "", "p/cache/bad\nname": ""}.write(t, t.TempDir())
	for i := range MaxItems {
		mustSucceed(t, os.Link(in+"/p/keep", fmt.Sprintf("%s/p/cache/%d", in, i)))
	}
	mustSucceed(t, os.Symlink("keep", in+"/p/cache/link"))
	source, err := FromPaths(t.Context(), []string{in + "/p"}, must(ParsePattern("cache")))
	if err != nil || len(source.items) != 2 || len(source.Skipped) > 0 {
		t.Errorf("%v: %v", source, err)
	}
}
