//go:build unix

package serial

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// A claim is a second descriptor of the port, with a lock on it. The exclusive mode that the library
// sets does not stop root, and the library changes a port's settings as it opens it.
type claim struct{ fd int }

func claimPort(name string) (claim, error) {
	info, err := os.Stat(name)
	if err != nil {
		return claim{}, err
	}
	if info.Mode()&fs.ModeCharDevice == 0 {
		return claim{}, unix.ENOTTY
	}
	fd, err := unix.Open(name, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return claim{}, err
	}
	c := claim{fd}
	lockErr := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(lockErr, unix.EWOULDBLOCK) || c.exclusive() {
		c.release()
		return claim{}, unix.EBUSY
	}
	return c, nil
}

func (c claim) release() { unix.Close(c.fd) }
