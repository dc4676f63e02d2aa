package safefile

import (
	"os"
	"syscall"
)

func countLinks(path string) (int, error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	var info syscall.ByHandleFileInformation
	err = syscall.GetFileInformationByHandle(syscall.Handle(f.Fd()), &info)
	return int(info.NumberOfLinks), err
}

// copyAccess does nothing: on Windows a new file takes its permissions from its folder.
func copyAccess(*os.File, string) error { return nil }

// giveToFolderOwner does nothing, for the same reason.
func giveToFolderOwner(*os.File, *os.Root) error { return nil }
