package transfer

import (
	"os"

	"golang.org/x/sys/windows"
)

// createTemporary makes a file that is gone once it is closed, however the process ends.
func createTemporary(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL|windows.FILE_FLAG_DELETE_ON_CLOSE, 0o600)
}
