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

func checkFolderOf(path string) error {
	if path == "-" {
		return usagef("this goes to a file, and - does not stand for standard output here")
	}
	if info, err := os.Stat(filepath.Dir(path)); err != nil || !info.IsDir() {
		return usagef("cannot write %s: there is no folder %s", path, filepath.Dir(path))
	}
	return nil
}

// sameFile also holds for two spellings of a file that is not there yet.
func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return a != "" && b != "" && filepath.Clean(a) == filepath.Clean(b) || errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
