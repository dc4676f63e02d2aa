package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"nfcsec/internal/safefile"
	"nfcsec/internal/transfer/item"
)

// No list of rules says which names a file system holds, and which it takes for the same: it depends
// on the driver and on how it was mounted. So names that are not portable are tried out.

// CheckNamesFit fails if the entries could not each get its own name.
func (s *Store) CheckNamesFit(entries []*Entry) error {
	folders := []string{"."}
	namesIn := map[string][]string{}
	for _, e := range entries {
		if e.Kind == item.Folder {
			folders = append(folders, e.Name)
		}
		parent := path.Dir(e.Name)
		namesIn[parent] = append(namesIn[parent], path.Base(e.Name))
	}
	nearest := map[string]string{".": "."}
	for _, folder := range folders {
		if allPortable(namesIn[folder]) {
			continue
		}
		parent := s.nearestExistingFolder(folder, nearest)
		if err := s.tryNames(parent, folder, namesIn[folder]); err != nil {
			return err
		}
	}
	return s.ctx.Err()
}

// maxPortableName is a length of name that every file system holds.
const maxPortableName = 100

// allPortable reports whether every file system holds these names side by side.
func allPortable(names []string) bool {
	seen := map[string]bool{}
	for _, name := range names {
		lower := strings.ToLower(name)
		if seen[lower] || !isPortableName(name) {
			return false
		}
		seen[lower] = true
	}
	return true
}

func isPortableName(name string) bool {
	tooLong := len(name) > maxPortableName
	oddCharacter := strings.ContainsFunc(name, func(r rune) bool { return !isPortable(r) })
	return !tooLong && !oddCharacter && !endsInDotOrSpace(name) && !isDeviceName(name)
}

// isPortable reports whether every file system holds a character.
func isPortable(r rune) bool {
	lower := 'a' <= r && r <= 'z'
	upper := 'A' <= r && r <= 'Z'
	digit := '0' <= r && r <= '9'
	return lower || upper || digit || strings.ContainsRune("._- ", r)
}

// deviceNames are those that Windows keeps, with any extension, and with a digit for the last two.
var deviceNames = []string{"con", "prn", "aux", "nul", "com", "lpt"}

func isDeviceName(name string) bool {
	stem, _, _ := strings.Cut(strings.ToLower(name), ".")
	return slices.Contains(deviceNames, strings.TrimRight(stem, " 0123456789"))
}

func trimDotsAndSpaces(name string) string { return strings.TrimRight(name, ". ") }

func endsInDotOrSpace(name string) bool { return name != trimDotsAndSpaces(name) }

// foldName gives the same for two names that some file system takes for one.
func foldName(name string) string {
	decomposed := norm.NFD.String(trimDotsAndSpaces(name))
	return norm.NFC.String(cases.Fold().String(decomposed))
}

// tryNames makes empty files of the names that are bound for folder. It makes them in a hidden scratch
// folder in parent, which is on the mount that they will be on.
func (s *Store) tryNames(parent, folder string, names []string) error {
	// The scratch folder is named as the partial file of an item that cannot exist.
	const scratchItem = "/names"
	s.removeLeftovers(parent, scratchItem)
	scratch := s.reservePartialName(parent, scratchItem)
	if err := s.disk.Mkdir(scratch, 0o700); err != nil {
		return nil // nothing can be stored here, which shows if anything has to be
	}
	defer s.disk.RemoveAll(scratch) //nolint:errcheck // it counts as a partial file
	if f, err := s.disk.Open(scratch, os.O_RDONLY, 0); err == nil {
		defer f.Close()
		_ = lockFile(f)
	}

	for i, name := range names {
		err := s.createEmpty(scratch, name)
		if s.ctx.Err() != nil {
			return s.ctx.Err()
		}
		if err == nil {
			continue
		}
		if errors.Is(err, fs.ErrExist) {
			return unfitError(folder, name, explainClash(name, names[:i]))
		}
		anyNameFails := s.createEmpty(scratch, rand.Text()) != nil
		if anyNameFails {
			return fmt.Errorf("%w %q: %w", ErrStore, path.Join(folder, name), safefile.Cause(err))
		}
		return unfitError(folder, name, s.explainBadName(scratch, name, err))
	}
	if name, found := s.findShortened(scratch, names); found {
		return unfitError(folder, name, fmt.Sprintf("it ends in %q, which is dropped there", name[len(name)-1]))
	}
	return nil
}

func unfitError(folder, name, why string) error {
	return fmt.Errorf("%w %q: %s", ErrUnfit, path.Join(folder, name), why)
}

// nearestExistingFolder keeps its answers in known, and looks no further down than a folder that is
// missing. So each folder is looked up once at most.
func (s *Store) nearestExistingFolder(folder string, known map[string]string) string {
	if nearest, ok := known[folder]; ok {
		return nearest
	}
	parent := path.Dir(folder)
	nearest := s.nearestExistingFolder(parent, known)
	if nearest == parent {
		if info, err := s.disk.Lstat(folder); err == nil && info.IsDir() {
			nearest = folder
		}
	}
	known[folder] = nearest
	return nearest
}

func (s *Store) createEmpty(scratch, name string) error {
	if _, err := filepath.Localize(name); err != nil { // Windows would open a device or a hidden stream
		return err
	}
	f, err := s.disk.Open(scratch+"/"+name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return f.Close()
}

// findShortened returns a name that the file system made without its last dots or spaces.
func (s *Store) findShortened(scratch string, names []string) (name string, found bool) {
	listed := map[string]bool{}
	err := eachEntry(s.disk, scratch, func(entry fs.DirEntry) { listed[norm.NFC.String(entry.Name())] = true })
	if err != nil {
		return "", false // every name could be made
	}
	for _, name := range names {
		if endsInDotOrSpace(name) && !listed[norm.NFC.String(name)] {
			return name, true
		}
	}
	return "", false
}

// explainClash says which of the earlier names the file system takes this one for.
func explainClash(name string, earlier []string) string {
	folded := foldName(name)
	i := slices.IndexFunc(earlier, func(other string) bool { return foldName(other) == folded })
	if i < 0 {
		return "it is the same there as another name in its folder"
	}
	other := earlier[i]
	why := fmt.Sprintf("it is the same there as %+q", other)
	switch {
	case norm.NFC.String(name) == norm.NFC.String(other):
		why += ", which differs only in Unicode normalisation"
	case strings.EqualFold(name, other):
		why += ", which differs only in letter case"
	}
	return why
}

// explainBadName finds what it is about a name that made it fail with cause.
func (s *Store) explainBadName(scratch, name string, cause error) string {
	for _, r := range name {
		err := s.createEmpty(scratch, "x"+string(r)+"x")
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return fmt.Sprintf("the character %q is not allowed there", r)
		}
	}
	switch {
	case endsInDotOrSpace(name):
		return fmt.Sprintf("a name cannot end in %q there", name[len(name)-1])
	case isDeviceName(name):
		return "Windows keeps that name for a device"
	}
	return safefile.Cause(cause).Error()
}
