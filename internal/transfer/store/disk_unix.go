//go:build unix

package store

import (
	"io/fs"
	"os"
	"slices"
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

func groupOf(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Gid) }

// setGroup does nothing to a file that has the group, as some file systems refuse any change.
func setGroup(f Handle, group int) error {
	info, err := f.Stat()
	if err != nil || groupOf(info) == group {
		return err
	}
	return f.Chown(-1, group)
}

// mayKeepSetgid reports whether a folder of this group keeps its set-group-ID bit through a chmod.
func mayKeepSetgid(group int) bool {
	groups, _ := os.Getgroups()
	return os.Geteuid() == 0 || os.Getegid() == group || slices.Contains(groups, group)
}
