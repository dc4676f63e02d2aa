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
	return cannotWrite(path, pending{path: path, data: data, perm: perm}.write())
}

// CreateLike is Create for a file with the owner and permissions of the file model.
func CreateLike(path string, data []byte, model string) error {
	return cannotWrite(path, pending{path: path, data: data, model: model}.write())
}

// CreateForFolderOwner is Create for a file that the owner of its folder must be able to use. If root
// makes it, it becomes that user's.
func CreateForFolderOwner(path string, data []byte, perm fs.FileMode) error {
	return cannotWrite(path, pending{path: path, data: data, perm: perm, forFolderOwner: true}.write())
}

func cannotWrite(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot write %s: %w", path, Cause(err))
}

// pending is a file that is yet to be written.
type pending struct {
	path    string
	data    []byte
	perm    fs.FileMode
	model   string // if set, the file whose owner and permissions it takes, in place of perm
	replace bool

	forFolderOwner bool
}

func (p pending) write() error {
	root, err := os.OpenRoot(filepath.Dir(p.path))
	if err != nil {
		return err
	}
	defer root.Close()
	if p.model != "" {
		p.perm = 0o600 // nobody else may open it before it has the model's permissions
	}
	temp := ".nfcsec-" + rand.Text() + ".tmp"
	f, err := root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, p.perm)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := p.setAccess(f, root); err != nil {
		f.Close()
		return err
	}
	if err := writeAndClose(f, p.data); err != nil {
		return err
	}
	return Publish(root, temp, filepath.Base(p.path), p.replace)
}

func (p pending) setAccess(f *os.File, folder *os.Root) error {
	switch {
	case p.model != "":
		return copyAccess(f, p.model)
	case p.forFolderOwner:
		return giveToFolderOwner(f, folder)
	}
	return nil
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
