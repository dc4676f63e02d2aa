package transfer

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
)

// No list of rules says which names a file system holds, and which it takes for the same: it depends
// on the driver and on how it was mounted. So names that might be trouble are tried out.

// maxPortable is a length of name that every file system holds.
const maxPortable = 100

// portable reports whether every file system holds a character.
func portable(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || strings.ContainsRune("._- ", r)
}

// devices are the names that Windows keeps, with any extension, and with a digit for the last two.
var devices = []string{"con", "prn", "aux", "nul", "com", "lpt"}

func isDevice(name string) bool {
	stem, _, _ := strings.Cut(strings.ToLower(name), ".")
	return slices.Contains(devices, strings.TrimRight(stem, " 0123456789"))
}

func trimmed(name string) string { return strings.TrimRight(name, ". ") }

// folded is the same for two names that some file system takes for one.
func folded(name string) string {
	return norm.NFC.String(cases.Fold().String(norm.NFD.String(trimmed(name))))
}

func doubtful(names []string) bool {
	seen := map[string]bool{}
	return slices.ContainsFunc(names, func(name string) bool {
		lower := strings.ToLower(name)
		twice := seen[lower]
		seen[lower] = true
		return twice || len(name) > maxPortable || name != trimmed(name) || isDevice(name) ||
			strings.ContainsFunc(name, func(r rune) bool { return !portable(r) })
	})
}

// rehearse fails if the items could not each get its own name.
func (s *store) rehearse(arrivals []*arrival) error {
	folders, names := []string{"."}, map[string][]string{}
	for _, a := range arrivals {
		if a.Kind == Folder {
			folders = append(folders, a.Name)
		}
		names[path.Dir(a.Name)] = append(names[path.Dir(a.Name)], path.Base(a.Name))
	}
	for _, folder := range folders {
		if doubtful(names[folder]) {
			if err := s.rehearseIn(folder, names[folder]); err != nil {
				return err
			}
		}
	}
	return s.ctx.Err()
}

// rehearseIn makes empty files of these names, in a hidden folder on the mount that they will be on.
func (s *store) rehearseIn(folder string, names []string) error {
	near := folder
	for info, err := s.Lstat(near); near != "." && (err != nil || !info.IsDir()); info, err = s.Lstat(near) {
		near = path.Dir(near)
	}
	const purpose = "/names" // which no item is called
	s.removeLeft(near, purpose)
	stage := s.newName(near, purpose)
	if s.Mkdir(stage, 0o700) != nil {
		return nil // nothing can be stored here, which shows if anything has to be
	}
	defer s.RemoveAll(stage) //nolint:errcheck // it counts as a partial file
	if f, err := s.Open(stage, os.O_RDONLY, 0); err == nil {
		defer f.Close()
		_ = lock(f)
	}
	unfit := func(name, why string) error { return fmt.Errorf("%w %q: %s", ErrUnfit, path.Join(folder, name), why) }
	for i, name := range names {
		switch err := s.try(stage, name); {
		case s.ctx.Err() != nil:
			return s.ctx.Err()
		case errors.Is(err, fs.ErrExist):
			if j := slices.IndexFunc(names[:i], func(other string) bool { return folded(other) == folded(name) }); j >= 0 {
				return unfit(name, fmt.Sprintf("it is the same there as %+q%s", names[j], difference(name, names[j])))
			}
			return unfit(name, "it is the same there as another name in its folder")
		case err != nil && s.try(stage, rand.Text()) != nil:
			return fmt.Errorf("%w %q: %w", ErrStore, path.Join(folder, name), safefile.Cause(err))
		case err != nil:
			return unfit(name, s.fault(stage, name, err))
		}
	}
	listed := map[string]bool{}
	if eachEntry(s, stage, func(entry fs.DirEntry) { listed[norm.NFC.String(entry.Name())] = true }) != nil {
		return nil // every name could be made
	}
	for _, name := range names {
		if !listed[norm.NFC.String(name)] && name != trimmed(name) {
			return unfit(name, fmt.Sprintf("it ends in %q, which is dropped there", name[len(name)-1]))
		}
	}
	return nil
}

func difference(a, b string) string {
	switch {
	case norm.NFC.String(a) == norm.NFC.String(b):
		return ", which differs only in Unicode normalisation"
	case strings.EqualFold(a, b):
		return ", which differs only in letter case"
	}
	return ""
}

func (s *store) try(stage, name string) error {
	if _, err := filepath.Localize(name); err != nil { // Windows would open a device or a hidden stream
		return err
	}
	f, err := s.Open(stage+"/"+name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return f.Close()
}

// fault finds what it is about a name that made it fail.
func (s *store) fault(stage, name string, err error) string {
	for _, r := range name {
		if err := s.try(stage, "x"+string(r)+"x"); err != nil && !errors.Is(err, fs.ErrExist) {
			return fmt.Sprintf("the character %q is not allowed there", r)
		}
	}
	switch {
	case name != trimmed(name):
		return fmt.Sprintf("a name cannot end in %q there", name[len(name)-1])
	case isDevice(name):
		return "Windows keeps that name for a device"
	}
	return safefile.Cause(err).Error()
}
