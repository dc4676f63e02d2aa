package store

import (
	"io/fs"

	"golang.org/x/sys/windows"
)

// lockFile keeps other receivers from a file until it is closed, or this process dies. A lock also bars
// reading here, so it lies far past the data.
func lockFile(f Handle) error {
	const flags = windows.LOCKFILE_EXCLUSIVE_LOCK | windows.LOCKFILE_FAIL_IMMEDIATELY
	return windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, &windows.Overlapped{OffsetHigh: 1 << 30})
}

// errLocked is how lockFile fails if another has the file.
const errLocked = windows.ERROR_LOCK_VIOLATION

// HasOneName is false for a file with hard links.
func HasOneName(f Handle) bool {
	var info windows.ByHandleFileInformation
	err := windows.GetFileInformationByHandle(windows.Handle(f.Fd()), &info)
	return err == nil && info.NumberOfLinks == 1
}

// A mode gives a group no rights here, so these have nothing to do.

func groupOf(fs.FileInfo) int { return 0 }

func setGroup(Handle, int) error { return nil }

func mayKeepSetgid(int) bool { return true }
