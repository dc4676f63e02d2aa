// Package safefile gives a file its name only once it is whole and synced.
package safefile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Create writes a new file. If path exists it fails with fs.ErrExist and changes nothing.
func Create(path string, data []byte, perm fs.FileMode) error {
	return write(path, data, perm, false)
}

// Replace writes a file, replacing in one step any that is there.
func Replace(path string, data []byte, perm fs.FileMode) error {
	return write(path, data, perm, true)
}

func write(path string, data []byte, perm fs.FileMode, replace bool) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot write %s: %w", path, Cause(err))
		}
	}()
	root, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer root.Close()
	temp := ".nfcsec-" + rand.Text() + ".tmp"
	f, err := root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := writeAndClose(f, data); err != nil {
		return err
	}
	return Publish(root, temp, filepath.Base(path), replace)
}

func writeAndClose(f *os.File, data []byte) error {
	if _, err := f.Write(data); err != nil {
		f.Close()
		return err
	}
	if err := f.Sync(); err != nil {
		f.Close()
		return err
	}
	return f.Close()
}

// Publish renames the synced file temp to name. Unless replace is set, it fails with fs.ErrExist
// if the name is taken.
func Publish(root *os.Root, temp, name string, replace bool) error {
	if err := move(root, temp, name, replace); err != nil {
		return err
	}
	SyncDir(root, filepath.Dir(name))
	return nil
}

func move(root *os.Root, temp, name string, replace bool) error {
	if replace {
		return root.Rename(temp, name)
	}
	// Unlike a rename, a link fails if the name is taken.
	if err := root.Link(temp, name); err == nil {
		return root.Remove(temp)
	}
	if _, err := root.Lstat(name); err == nil {
		return fs.ErrExist
	}
	return root.Rename(temp, name) // FAT has no links
}

// SyncDir makes the names in a folder durable, where the system can: Windows cannot.
func SyncDir(root *os.Root, dir string) {
	if d, err := root.Open(dir); err == nil {
		_ = d.Sync()
		d.Close()
	}
}

// Cause strips the operation and path from a file error, so that a message can name the file
// as the user knows it.
func Cause(err error) error {
	if pe, ok := errors.AsType[*fs.PathError](err); ok {
		return pe.Err
	}
	if le, ok := errors.AsType[*os.LinkError](err); ok {
		return le.Err
	}
	return err
}
