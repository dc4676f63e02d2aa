package transfer

import (
	"io/fs"

	"golang.org/x/sys/windows"
)

// lock keeps other receivers from a file until it is closed, or this process dies. A lock also bars
// reading here, so it lies far past the data.
func lock(f file) error {
	const flags = windows.LOCKFILE_EXCLUSIVE_LOCK | windows.LOCKFILE_FAIL_IMMEDIATELY
	return windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, &windows.Overlapped{OffsetHigh: 1 << 30})
}

// errLocked is how lock fails if another has the file.
const errLocked = windows.ERROR_LOCK_VIOLATION

// hasOneName is false for a file with hard links.
func hasOneName(f file) bool {
	var info windows.ByHandleFileInformation
	return windows.GetFileInformationByHandle(windows.Handle(f.Fd()), &info) == nil && info.NumberOfLinks == 1
}

// takeGroup has nothing to do, as a mode gives a group no rights here.
func takeGroup(file, fs.FileInfo) bool { return true }
