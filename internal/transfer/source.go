package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"nfcsec/internal/transfer/item"
)

// Source is what a sender offers.
type Source struct {
	items []*sourceItem
	// Skipped lists what lay in a folder and is left out.
	Skipped []Skipped
	// Unmatched lists the patterns that left nothing out.
	Unmatched []Pattern
	exclude   []Pattern
}

// Skipped is something in a folder that is not sent, and why.
type Skipped struct{ Path, Why string }

// sourceItem is an item, and where its data is.
type sourceItem struct {
	Item
	path   string
	stat   func(string) (fs.FileInfo, error) // follows a link only if the user named it
	reader io.Reader                         // of a stream
	text   string

	checked        fs.FileInfo // of its file, when that was last known to begin with the item's bytes
	offered        bool
	largestOffered int64 // of the sizes that it has had in an offer
	tooLarge       bool  // its file has been replaced by one that the receiver has no room for
	// delivered is set once a receiver may have stored it. It is then offered as it was, whatever has
	// become of its file, as that receiver might refuse another version.
	delivered bool
}

// FromStream sends what r yields, as it comes.
func FromStream(r io.Reader) *Source {
	return &Source{items: []*sourceItem{{Item: Item{Kind: Stream}, reader: r}}}
}

// FromText sends a text.
func FromText(s string) *Source {
	text := Item{Kind: Text, Size: int64(len(s)), Digest: sha256.Sum256([]byte(s))}
	return &Source{items: []*sourceItem{{Item: text, text: s}}}
}

// FromPaths lists and hashes files and folders, so that whatever is wrong with them shows before
// any peer is involved. Each arrives under its last name. What a pattern matches is not read.
func FromPaths(ctx context.Context, paths []string, exclude ...Pattern) (*Source, error) {
	if len(paths) == 0 {
		return nil, fmt.Errorf("%w: nothing was named", ErrSource)
	}
	s := &Source{Unmatched: slices.Clone(exclude), exclude: exclude}
	list := new(item.List)
	for _, path := range paths {
		if err := s.addPath(list, path); err != nil {
			return nil, err
		}
	}
	if len(s.items) == 0 {
		return nil, fmt.Errorf("%w: all that was named is excluded", ErrSource)
	}
	for _, src := range s.items {
		if err := src.refresh(ctx); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// addPath adds a path that the user named.
func (s *Source) addPath(list *item.List, path string) error {
	name, err := lastName(path)
	if err != nil {
		return sourceError(path, err)
	}
	info, err := os.Stat(path)
	if s.excludes(name, path, err == nil && info.IsDir()) {
		return nil
	}
	if err != nil {
		return sourceError(path, err)
	}
	if !info.IsDir() && !info.Mode().IsRegular() {
		return sourceError(path, errors.New("it is neither a file nor a folder; pipe it to standard input instead"))
	}
	return s.walk(list, &sourceItem{Item: Item{Name: name}, path: path, stat: os.Stat}, info.IsDir())
}

// excludes reports whether any pattern matches, and takes those that do from Unmatched.
func (s *Source) excludes(name, path string, isFolder bool) bool {
	matches := func(p Pattern) bool { return p.matches(name, path, isFolder) }
	s.Unmatched = slices.DeleteFunc(s.Unmatched, matches)
	return slices.ContainsFunc(s.exclude, matches)
}

// lastName also finds the name of a folder that is given as "." or "..".
func lastName(path string) (string, error) {
	if name := filepath.Base(path); name != "." && name != ".." {
		return name, nil
	}
	if !item.HasDotDot(path) {
		absolute, err := filepath.Abs(path)
		return filepath.Base(absolute), err
	}
	// filepath.Abs would clean ".." away before any link is followed.
	if !filepath.IsAbs(path) {
		here, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = here + string(filepath.Separator) + path
	}
	resolved, err := filepath.EvalSymlinks(path)
	return filepath.Base(resolved), err
}

// walk adds an item, and all that lies in it if it is a folder.
func (s *Source) walk(list *item.List, src *sourceItem, isFolder bool) error {
	if isFolder {
		src.Kind = Folder
	}
	if err := list.Add(&src.Item); err != nil {
		return sourceError(src.path, err)
	}
	s.items = append(s.items, src)
	if !isFolder {
		return nil
	}
	entries, err := os.ReadDir(src.path)
	if err != nil {
		return sourceError(src.path, err)
	}
	for _, entry := range entries {
		child := &sourceItem{Item: Item{Name: src.Name + "/" + entry.Name()}, path: item.LocalPath(src.path, entry.Name()), stat: os.Lstat}
		if s.excludes(child.Name, child.path, entry.IsDir()) {
			continue
		}
		switch {
		case !entry.IsDir() && !entry.Type().IsRegular():
			s.Skipped = append(s.Skipped, Skipped{child.path, "links and special files in a folder are not sent"})
		case !entry.IsDir() && entry.Name() == "Icon\r":
			s.Skipped = append(s.Skipped, Skipped{child.path, "it is Finder's hidden file for the folder's icon"})
		default:
			if err := s.walk(list, child, entry.IsDir()); err != nil {
				return err
			}
		}
	}
	return nil
}
