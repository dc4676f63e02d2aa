package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// checkNew fails early for a file that could not be created later.
func checkNew(path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("cannot write %s: %w", path, fs.ErrExist)
	}
	return checkFolderOf(path)
}

// checkFolderOf fails early for a file whose folder is missing.
func checkFolderOf(path string) error {
	if path == "-" {
		return usagef("this goes to a file, and - does not stand for standard output here")
	}
	folder := filepath.Dir(path)
	info, err := os.Stat(folder)
	if err != nil || !info.IsDir() {
		return usagef("cannot write %s: there is no folder %s", path, folder)
	}
	return nil
}

// sameFile reports whether two paths name one file, even one that does not exist yet.
func sameFile(a, b string) bool {
	if a == "" || b == "" {
		return false
	}
	if filepath.Clean(a) == filepath.Clean(b) {
		return true
	}
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
