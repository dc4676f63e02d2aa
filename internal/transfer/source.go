package transfer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"time"

	"nfcsec/internal/pause"
	"nfcsec/internal/safefile"
)

// Source is what a sender offers.
type Source struct {
	manifest
	origins []origin
	// Skipped lists what lay in a folder and is neither a file nor a folder, such as links.
	Skipped []string
}

// origin is where an item's data is.
type origin struct {
	path     string
	modified time.Time
	reader   io.Reader // of a stream
	text     string
}

// FromStream sends what r yields, as it comes.
func FromStream(r io.Reader) *Source {
	return &Source{manifest: manifest{items: []Item{{Kind: Stream}}}, origins: []origin{{reader: r}}}
}

func FromText(s string) *Source {
	item := Item{Kind: Text, Size: int64(len(s)), Digest: sha256.Sum256([]byte(s))}
	return &Source{manifest: manifest{items: []Item{item}}, origins: []origin{{text: s}}}
}

// FromPaths lists and hashes files and folders, so that whatever is wrong with them shows before
// any peer is involved. Each arrives under its last name.
func FromPaths(ctx context.Context, paths []string) (*Source, error) {
	s := new(Source)
	for _, p := range paths {
		abs, err := filepath.Abs(p)
		var info fs.FileInfo
		if err == nil {
			info, err = os.Stat(p)
		}
		if err == nil && !info.IsDir() && !info.Mode().IsRegular() {
			err = errors.New("it is neither a file nor a folder; pipe it to standard input instead")
		}
		if err != nil {
			return nil, unsendable(p, err)
		}
		if err := s.walk(p, filepath.Base(abs), info); err != nil {
			return nil, err
		}
	}
	return s, s.refresh(ctx)
}

func unsendable(path string, err error) error {
	return fmt.Errorf("%w %s: %v", ErrSource, path, safefile.Cause(err)) //nolint:errorlint // whatever the cause, it is local
}

func (s *Source) walk(local, name string, info fs.FileInfo) error {
	item := Item{Kind: File, Name: name, Executable: info.Mode()&0o100 != 0}
	if info.IsDir() {
		item = Item{Kind: Folder, Name: name}
	} else if !info.Mode().IsRegular() {
		s.Skipped = append(s.Skipped, local)
		return nil
	}
	if err := s.add(item); err != nil {
		return unsendable(local, err)
	}
	s.origins = append(s.origins, origin{path: local})
	if !info.IsDir() {
		return nil
	}
	entries, err := os.ReadDir(local)
	if err != nil {
		return unsendable(local, err)
	}
	for _, entry := range entries {
		child := filepath.Join(local, entry.Name())
		info, err := entry.Info()
		if err != nil {
			return unsendable(child, err)
		}
		if err := s.walk(child, path.Join(name, entry.Name()), info); err != nil {
			return err
		}
	}
	return nil
}

// refresh hashes each file that is new or has changed.
func (s *Source) refresh(ctx context.Context) error {
	for i := range s.items {
		if err := s.origins[i].describe(ctx, &s.items[i]); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			return unsendable(s.origins[i].path, err)
		}
	}
	return nil
}

func (o *origin) describe(ctx context.Context, item *Item) error {
	if item.Kind != File {
		return nil
	}
	f, err := os.Open(o.path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || info.Size() == item.Size && info.ModTime().Equal(o.modified) {
		return err
	}
	h, err := measure(ctx, f)
	item.Size, item.Digest, o.modified = h.size, h.digest, info.ModTime()
	return err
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

// measure reads r to its end.
func measure(ctx context.Context, r io.Reader) (holding, error) {
	h := sha256.New()
	size, err := io.Copy(h, interruptible{ctx, r})
	return holding{size: size, digest: Digest(h.Sum(nil))}, err
}

// interruptLag is how much later than its producer this process may learn of a signal.
const interruptLag = 100 * time.Millisecond

// A chunk is one read from a stream.
type chunk struct {
	data []byte
	err  error
}

// readAhead reads r in a goroutine until ctx ends, so that a quiet stream does not hold up the link.
// A read that is under way then cannot be stopped.
func readAhead(ctx context.Context, r io.Reader) <-chan chunk {
	chunks := make(chan chunk, 1)
	go func() {
		buffer := make([]byte, maxRecord)
		for err := error(nil); err == nil; {
			var n int
			n, err = r.Read(buffer)
			// Ctrl-C ends a whole pipeline. The end of its output must not pass for the end of the data.
			if errors.Is(err, io.EOF) && pause.For(ctx, interruptLag) != nil {
				return
			}
			select {
			case chunks <- chunk{bytes.Clone(buffer[:n]), err}:
			case <-ctx.Done():
				return
			}
		}
	}()
	return chunks
}
