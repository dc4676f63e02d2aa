package transfer

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// ErrPattern means that a pattern for what to leave out cannot be used.
var ErrPattern = errors.New("unusable pattern")

// A Pattern says what a Source leaves out. Its wildcards are the shell's, and ** stands for any number
// of folders. With no slash it matches a name at any depth. With a slash at its end it matches only folders.
type Pattern struct {
	text        string
	parts       []string
	anyDepth    bool
	onlyFolders bool
}

func ParsePattern(text string) (Pattern, error) {
	slashed, onlyFolders := strings.CutSuffix(filepath.ToSlash(text), "/")
	p := Pattern{
		text:        text,
		parts:       splitPath(strings.ReplaceAll(slashed, "[!", "[^")),
		anyDepth:    !strings.Contains(slashed, "/"),
		onlyFolders: onlyFolders,
	}
	if len(p.parts) == 0 {
		return Pattern{}, fmt.Errorf("%w %q: it names nothing", ErrPattern, text)
	}
	for _, part := range p.parts {
		if _, err := path.Match(part, ""); err != nil {
			return Pattern{}, fmt.Errorf(`%w %q: it has a [ with no ], an empty [] or a \ at its end`, ErrPattern, text)
		}
	}
	return p, nil
}

func (p Pattern) String() string { return p.text }

// splitPath returns the names in a path, without those that say nothing.
func splitPath(slashed string) []string {
	return slices.DeleteFunc(strings.Split(slashed, "/"), func(part string) bool { return part == "" || part == "." })
}

// matches reports whether the pattern covers what has this name in a transfer, and this local path.
// A pattern with a slash may start where the name does, inside the folder that was named, or where the
// path does. Users mean any of the three, and it is worse to send what was to be left out.
func (p Pattern) matches(name, localPath string, isFolder bool) bool {
	if p.onlyFolders && !isFolder {
		return false
	}
	names := strings.Split(name, "/")
	if p.anyDepth {
		return matchParts(p.parts, names[len(names)-1:])
	}
	insideNamed := len(names) > 1 && matchParts(p.parts, names[1:])
	return insideNamed || matchParts(p.parts, names) || matchParts(p.parts, splitPath(filepath.ToSlash(localPath)))
}

// matchParts takes time in step with the product of the lengths, however many ** there are.
func matchParts(parts, names []string) bool {
	covered := make([]bool, len(names)+1) // whether the parts so far match that many names
	covered[0] = true
	for _, part := range parts {
		next := make([]bool, len(covered))
		for n := range next {
			switch {
			case part == "**":
				next[n] = covered[n] || (n > 0 && next[n-1])
			case n > 0 && covered[n-1]:
				next[n], _ = path.Match(part, names[n-1]) // ParsePattern has checked it
			}
		}
		covered = next
	}
	return covered[len(names)]
}
