package safefile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Replace writes a file, replacing in one step any that is there. It follows symbolic links, and
// keeps the owner and permissions; perm is only for a new file. It refuses a file with other hard
// links, which would keep the old content.
func Replace(path string, data []byte, perm fs.FileMode) error {
	return cannotWrite(path, replace(path, data, perm))
}

func replace(path string, data []byte, perm fs.FileMode) error {
	target, err := Resolve(path)
	if err != nil {
		return err
	}
	file := pending{path: target, data: data, perm: perm, replace: true}
	links, err := countLinks(target)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return file.write()
	case err != nil:
		return err
	case links > 1:
		return fmt.Errorf("it has %d hard links, and the others would keep the old content; remove them, or make them symbolic links", links)
	}
	file.model = target
	return file.write()
}

// Resolve returns the path of the regular file that path leads to, or path itself if nothing is there.
func Resolve(path string) (string, error) {
	// The system follows the links first, so that its rules against planted ones apply.
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		// Another writer may have made the file just now, and that is no link.
		entry, err := os.Lstat(path)
		if err == nil && entry.Mode()&fs.ModeSymlink != 0 {
			return "", errors.New("it is a link to a file that does not exist; remove the link, or restore that file")
		}
		return path, nil
	}
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", errors.New("it is not a regular file; name another")
	}
	return filepath.EvalSymlinks(path)
}
