package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"nfcsec/internal/safefile"
)

// Source is what a sender offers.
type Source struct {
	origins []*origin
	// Skipped lists what lay in a folder and is left out.
	Skipped []Skipped
}

type Skipped struct{ Path, Why string }

// origin is an item, and where its data is.
type origin struct {
	Item
	path   string
	stat   func(string) (fs.FileInfo, error) // follows a link only if the user named it
	reader io.Reader                         // of a stream
	text   string
}

// FromStream sends what r yields, as it comes.
func FromStream(r io.Reader) *Source {
	return &Source{origins: []*origin{{Item: Item{Kind: Stream}, reader: r}}}
}

func FromText(s string) *Source {
	return &Source{origins: []*origin{{Item: Item{Kind: Text, Size: int64(len(s)), Digest: sha256.Sum256([]byte(s))}, text: s}}}
}

// FromPaths lists and hashes files and folders, so that whatever is wrong with them shows before
// any peer is involved. Each arrives under its last name.
func FromPaths(ctx context.Context, paths []string) (*Source, error) {
	if len(paths) == 0 {
		return nil, fmt.Errorf("%w: nothing was named", ErrSource)
	}
	s, list := new(Source), new(manifest)
	for _, path := range paths {
		name, err := lastName(path)
		var info fs.FileInfo
		if err == nil {
			info, err = os.Stat(path)
		}
		if err == nil && !info.IsDir() && !info.Mode().IsRegular() {
			err = errors.New("it is neither a file nor a folder; pipe it to standard input instead")
		}
		if err != nil {
			return nil, unsendable(path, err)
		}
		if err := s.walk(list, &origin{Item: Item{Name: name}, path: path, stat: os.Stat}, info.IsDir()); err != nil {
			return nil, err
		}
	}
	for _, o := range s.origins {
		if err := o.refresh(ctx); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func climbs(path string) bool {
	return slices.Contains(strings.Split(filepath.ToSlash(path), "/"), "..")
}

// within is filepath.Join for a folder that the user named. After a link, ".." cannot be cleaned away.
func within(folder, name string) string {
	if name = filepath.FromSlash(name); climbs(folder) {
		return strings.TrimSuffix(folder, string(filepath.Separator)) + string(filepath.Separator) + name
	}
	return filepath.Join(folder, name)
}

// lastName also finds the name of a folder that is given as "." or "..".
func lastName(path string) (name string, err error) {
	if name = filepath.Base(path); name != "." && name != ".." {
		return name, nil
	}
	if !climbs(path) {
		path, err = filepath.Abs(path)
		return filepath.Base(path), err
	}
	if !filepath.IsAbs(path) {
		here, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = here + string(filepath.Separator) + path
	}
	path, err = filepath.EvalSymlinks(path)
	return filepath.Base(path), err
}

func unsendable(path string, err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	return fmt.Errorf("%w %s: %v", ErrSource, path, safefile.Cause(err)) //nolint:errorlint // whatever the cause, it is local
}

func (s *Source) walk(list *manifest, o *origin, isFolder bool) error {
	if isFolder {
		o.Kind = Folder
	}
	if err := list.add(&o.Item); err != nil {
		return unsendable(o.path, err)
	}
	if s.origins = append(s.origins, o); !isFolder {
		return nil
	}
	entries, err := os.ReadDir(o.path)
	if err != nil {
		return unsendable(o.path, err)
	}
	for _, entry := range entries {
		child := &origin{Item: Item{Name: o.Name + "/" + entry.Name()}, path: within(o.path, entry.Name()), stat: os.Lstat}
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

// look fails if the item has gone, or something of another kind has taken its place.
func (o *origin) look() (fs.FileInfo, error) {
	info, err := o.stat(o.path)
	if err == nil && (o.Kind == File && !info.Mode().IsRegular() || o.Kind == Folder && !info.IsDir()) {
		err = fmt.Errorf("it is no longer a %v", o.Kind)
	}
	if err != nil {
		return nil, unsendable(o.path, err)
	}
	return info, nil
}

func (o *origin) differs(info fs.FileInfo) bool {
	return o.Kind == File && (info.Size() != o.Size || !info.ModTime().Equal(o.Modified))
}

// refresh brings an item up to date, and hashes a file only if it is new or has changed.
func (o *origin) refresh(ctx context.Context) error {
	if !o.named() {
		return nil
	}
	info, err := o.look()
	if err != nil {
		return err
	}
	if o.differs(info) {
		h, size, err := o.hashStart(ctx, maxItemSize)
		if err != nil {
			return err
		}
		o.Size, o.Digest = size, digestOf(h)
	}
	o.Mode, o.Modified = info.Mode().Perm(), info.ModTime()
	return nil
}

func (o *origin) open() (*os.File, error) {
	if _, err := o.look(); err != nil {
		return nil, err
	}
	f, err := os.Open(o.path)
	if err != nil {
		return nil, unsendable(o.path, err)
	}
	return f, nil
}

// hashStart hashes up to limit bytes of a file.
func (o *origin) hashStart(ctx context.Context, limit int64) (hash.Hash, int64, error) {
	f, err := o.open()
	if err != nil {
		return nil, 0, err
	}
	defer f.Close()
	h := sha256.New()
	size, err := copyStart(ctx, h, f, limit)
	if err != nil {
		return nil, 0, unsendable(o.path, err)
	}
	return h, size, nil
}

// copyStart copies up to limit bytes from the start of a file, and stops when ctx ends.
func copyStart(ctx context.Context, to io.Writer, from io.ReaderAt, limit int64) (int64, error) {
	return io.Copy(to, io.LimitReader(interruptible{ctx, io.NewSectionReader(from, 0, limit)}, limit)) // the limit sizes the buffer
}

// interruptible stops a long read when ctx ends.
type interruptible struct {
	ctx context.Context
	r   io.Reader
}

func (i interruptible) Read(p []byte) (int, error) {
	if err := i.ctx.Err(); err != nil {
		return 0, err
	}
	return i.r.Read(p)
}
