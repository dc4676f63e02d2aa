//go:build unix

package transfer

import (
	"io/fs"
	"syscall"
)

// lock keeps other receivers from a file until it is closed, or this process dies.
func lock(f file) error { return syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) }

// errLocked is how lock fails if another has the file.
const errLocked = syscall.EWOULDBLOCK

// hasOneName is false for a file with hard links.
func hasOneName(f file) bool {
	var stat syscall.Stat_t
	return syscall.Fstat(int(f.Fd()), &stat) == nil && stat.Nlink == 1
}

// takeGroup gives f the group of another file, and reports whether it has it now.
func takeGroup(f file, other fs.FileInfo) bool {
	var ours syscall.Stat_t
	theirs, ok := other.Sys().(*syscall.Stat_t)
	return ok && syscall.Fstat(int(f.Fd()), &ours) == nil && (ours.Gid == theirs.Gid || f.Chown(-1, int(theirs.Gid)) == nil)
}
