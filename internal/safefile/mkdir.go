package safefile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// MkdirAllForFolderOwner is os.MkdirAll, but a folder that root makes goes to the owner of the one above it.
func MkdirAllForFolderOwner(path string, perm fs.FileMode) error {
	path = filepath.Clean(path)
	parent := filepath.Dir(path)
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return os.MkdirAll(path, perm) // it makes nothing, and fails unless a folder is there
	}
	if err := MkdirAllForFolderOwner(parent, perm); err != nil {
		return err
	}
	root, err := os.OpenRoot(parent)
	if err != nil {
		return err
	}
	defer root.Close()
	name := filepath.Base(path)
	err = root.Mkdir(name, perm)
	if errors.Is(err, fs.ErrExist) { // another process was faster
		return nil
	}
	if err != nil {
		return err
	}
	if err := giveFolder(root, name); err != nil {
		_ = root.Remove(name)
		return err
	}
	return nil
}

func giveFolder(parent *os.Root, name string) error {
	// The parent's owner could put a file in the folder's place, and OpenRoot refuses that.
	folder, err := parent.OpenRoot(name)
	if err != nil {
		return err
	}
	defer folder.Close()
	f, err := folder.Open(".")
	if err != nil {
		return err
	}
	defer f.Close()
	return giveToFolderOwner(f, parent)
}
