//go:build unix

package store

import (
	"io/fs"
	"syscall"
)

// lockFile keeps other receivers from a file until it is closed, or this process dies.
func lockFile(f Handle) error { return syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) }

// errLocked is how lockFile fails if another has the file.
const errLocked = syscall.EWOULDBLOCK

// HasOneName is false for a file with hard links.
func HasOneName(f Handle) bool {
	var stat syscall.Stat_t
	err := syscall.Fstat(int(f.Fd()), &stat)
	return err == nil && stat.Nlink == 1
}

// copyGroup gives f the group of another file, and reports whether it has it now.
func copyGroup(f Handle, other fs.FileInfo) bool {
	theirs, ok := other.Sys().(*syscall.Stat_t)
	if !ok {
		return false
	}
	var ours syscall.Stat_t
	if syscall.Fstat(int(f.Fd()), &ours) != nil {
		return false
	}
	if ours.Gid == theirs.Gid {
		return true
	}
	return f.Chown(-1, int(theirs.Gid)) == nil
}
