package safefile

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

const (
	aclAttribute = "system.posix_acl_access"
	maxAttribute = 64 << 10
)

// copyACL gives f the access control list of the file model, in place of any that it inherited.
// The mode alone would hand the whole group what the list grants to one user.
func copyACL(f *os.File, model string) error {
	acl := make([]byte, maxAttribute)
	n, err := unix.Getxattr(model, aclAttribute, acl)
	if err == nil {
		return unix.Fsetxattr(int(f.Fd()), aclAttribute, acl[:n], 0)
	}
	if !hasNoACL(err) {
		return err
	}
	err = unix.Fremovexattr(int(f.Fd()), aclAttribute)
	if hasNoACL(err) {
		return nil
	}
	return err
}

func hasNoACL(err error) bool { return errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP) }
