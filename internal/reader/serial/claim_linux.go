package serial

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// exclusive reports whether another program has asked to be alone on the port.
func (c claim) exclusive() bool {
	set, err := unix.IoctlGetUint32(c.fd, unix.TIOCGEXCL)
	return err == nil && set != 0
}

// confirm reads the speed back. A driver that lacks one takes another without an error, and a chip
// that had already changed speed would then be out of reach.
func (c claim) confirm(baud int) error {
	settings, err := unix.IoctlGetTermios(c.fd, unix.TCGETS2)
	if err != nil {
		return err
	}
	got := int(settings.Ospeed)
	tolerance := baud * 3 / 100
	if max(got-baud, baud-got) > tolerance {
		return fmt.Errorf("the port took %d baud for %d", got, baud)
	}
	return nil
}
