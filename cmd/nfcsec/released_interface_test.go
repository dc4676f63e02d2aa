package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"nfcsec/internal/config"
	"nfcsec/internal/testenv"
)

// Each line of an interface.txt is "KIND SUBJECT: NAME...".
var interfaceLine = regexp.MustCompile(`(?m)^(\w+) (.*): (.*)$`)

func TestReleasedInterfaceLosesNothing(t *testing.T) {
	source := projectSource(t)
	for _, release := range releases {
		listing, err := os.ReadFile(filepath.Join("testdata/released", release, "interface.txt"))
		if err != nil {
			t.Fatal(err)
		}
		lines := interfaceLine.FindAllStringSubmatch(string(listing), -1)
		if len(lines) < 50 {
			t.Fatalf("only %d lines of %s were read", len(lines), release)
		}
		t.Run(release, func(t *testing.T) {
			withReleased(t, release, func(t *testing.T, here, there *machine) {
				writeInterfaceInputs()
				for _, line := range lines {
					kind, subject, names := line[1], line[2], strings.Fields(line[3])
					var has func(name string) bool
					switch kind {
					case "command":
						has = func(flag string) bool { return hasFlag(subject, flag) }
					case "variables":
						has = readsVariable
					case "errors":
						has = func(code string) bool { return hasErrorCode(source, subject, code) }
					case "json":
						paths := printedFields(here, there, subject)
						has = func(path string) bool { return slices.Contains(paths, path) }
					case "fields": // of results that no command here brings about
						has = func(name string) bool {
							return strings.Contains(source, `json:"`+name+`"`) || strings.Contains(source, `json:"`+name+`,`)
						}
					default:
						t.Fatalf("%q is no kind of line", kind)
					}
					if missing := slices.DeleteFunc(names, has); len(missing) > 0 {
						t.Errorf("%s %s has lost %s", kind, subject, missing)
					}
				}
			})
		})
	}
}

// writeInterfaceInputs writes the files that the "json" lines name and no release has left.
func writeInterfaceInputs() {
	_ = os.WriteFile("file", []byte("x"), 0o600)
	_ = os.WriteFile("secret", bytes.Repeat([]byte("0"), 32), 0o600)
}

// projectSource returns the Go code in all of the project's folders, without its tests.
func projectSource(t *testing.T) string {
	var all strings.Builder
	err := filepath.WalkDir(testenv.Root(t), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		content, err := os.ReadFile(path)
		all.Write(content)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return all.String()
}

func hasFlag(command, flag string) bool {
	cmd, unknownWords, _ := newRoot().Find(strings.Fields(command)[1:])
	if len(unknownWords) > 0 {
		return false
	}
	cmd.InitDefaultVersionFlag()
	_ = cmd.ParseFlags(nil) // which adds the inherited ones
	if name, isLong := strings.CutPrefix(flag, "--"); isLong {
		return cmd.Flags().Lookup(name) != nil
	}
	return cmd.Flags().ShorthandLookup(flag[1:]) != nil
}

func readsVariable(variable string) bool {
	cfg, err := config.Load(newRoot(), []string{variable + "=1"})
	switch variable {
	case "NFCSEC_CONFIG":
		return cfg.File == "1"
	case "NFCSEC_PROFILE":
		return strings.Contains(fmt.Sprint(err), `profile "1"`)
	}
	return slices.ContainsFunc(cfg.Values, func(v config.Value) bool { return v.Where == variable })
}

// hasErrorCode reports whether one line of the source has both a code and the name of its exit status,
// which for "exitNoPeer" may also be ExitNoPeer or NoPeer. The status "any" asks only for the code.
func hasErrorCode(source, status, code string) bool {
	statusName := regexp.MustCompile(`\b([eE]xit)?` + strings.TrimPrefix(status, "exit") + `\b`)
	for line := range strings.Lines(source) {
		if strings.Contains(line, `"`+code+`"`) && (status == "any" || statusName.MatchString(line)) {
			return true
		}
	}
	return false
}

// printedFields runs "COMMAND | ITS PEER'S", and lists the fields of the first one's JSON.
func printedFields(here, there *machine, commands string) []string {
	command, peerCommand, hasPeer := strings.Cut(commands, " | ")
	if hasPeer {
		peer := there.start(peerCommand)
		defer func() {
			synctest.Wait()
			peer.interrupt()
			peer.wait()
		}()
	}
	p := here.start(command + " --json")
	p.wait()
	var paths []string
	for line := range strings.Lines(p.String()) {
		paths = append(paths, fieldPaths([]byte(line), "")...)
	}
	return paths
}

// fieldPaths lists the paths of all fields in a JSON value.
func fieldPaths(value json.RawMessage, prefix string) []string {
	var paths []string
	var items []json.RawMessage
	if json.Unmarshal(value, &items) == nil {
		for _, item := range items {
			paths = append(paths, fieldPaths(item, prefix)...)
		}
	}
	var object map[string]json.RawMessage
	if json.Unmarshal(value, &object) == nil {
		for name, field := range object {
			paths = append(paths, prefix+name)
			paths = append(paths, fieldPaths(field, prefix+name+".")...)
		}
	}
	return paths
}
