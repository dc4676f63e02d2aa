//go:build unix

package safefile

import (
	"fmt"
	"os"
	"syscall"
)

func countLinks(path string) (int, error) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, err
	}
	return int(info.Sys().(*syscall.Stat_t).Nlink), nil
}

// copyAccess gives f the owner, group and permissions of the file model.
func copyAccess(f *os.File, model string) error {
	want, err := os.Stat(model)
	if err != nil {
		return err
	}
	have, err := f.Stat()
	if err != nil {
		return err
	}
	// Only what differs is set, as file systems such as FAT refuse to set either.
	owner := want.Sys().(*syscall.Stat_t)
	creator := have.Sys().(*syscall.Stat_t)
	if owner.Uid != creator.Uid || owner.Gid != creator.Gid {
		if err := f.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
			return fmt.Errorf("it must stay with user %d and group %d (%w); run this as that user, or as root", owner.Uid, owner.Gid, Cause(err))
		}
	}
	if err := copyACL(f, model); err != nil {
		return fmt.Errorf("its access control list cannot be kept: %w", err)
	}
	if want.Mode().Perm() == have.Mode().Perm() {
		return nil
	}
	return f.Chmod(want.Mode().Perm())
}

// giveToFolderOwner gives f the owner and group of a folder, if root made f and the folder is another user's.
func giveToFolderOwner(f *os.File, folder *os.Root) error {
	want, err := folder.Stat(".")
	if err != nil {
		return err
	}
	have, err := f.Stat()
	if err != nil {
		return err
	}
	owner := want.Sys().(*syscall.Stat_t)
	creator := have.Sys().(*syscall.Stat_t)
	if creator.Uid != 0 || owner.Uid == 0 {
		return nil
	}
	if err := f.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
		return fmt.Errorf("it must belong to user %d, as its folder does (%w); run this as that user", owner.Uid, Cause(err))
	}
	return nil
}
