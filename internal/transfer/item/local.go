package item

import (
	"context"
	"io"
	"path/filepath"
	"slices"
	"strings"
)

// This file has what both ends need to find and read an item's file on their own disk.

// HasDotDot reports whether a local path has ".." among its parts.
func HasDotDot(path string) bool {
	return slices.Contains(strings.Split(filepath.ToSlash(path), "/"), "..")
}

// LocalPath is filepath.Join for a folder that the user named. It keeps any "..", which after a link
// cannot be cleaned away.
func LocalPath(folder, name string) string {
	name = filepath.FromSlash(name)
	if HasDotDot(folder) {
		const separator = string(filepath.Separator)
		return strings.TrimSuffix(folder, separator) + separator + name
	}
	return filepath.Join(folder, name)
}

// ReadPrefix returns a reader of up to limit bytes from the start of a file. It fails once ctx ends.
func ReadPrefix(ctx context.Context, from io.ReaderAt, limit int64) io.Reader {
	prefix := contextReader{ctx, io.NewSectionReader(from, 0, limit)}
	return io.LimitReader(prefix, limit) // io.Copy then takes no larger a buffer than the limit
}

// contextReader stops a long read when ctx ends.
type contextReader struct {
	ctx context.Context
	r   io.Reader
}

func (c contextReader) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.r.Read(p)
}
