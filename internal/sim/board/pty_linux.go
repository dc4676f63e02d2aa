package board

import (
	"errors"
	"os"
	"sync"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// Plug serves the board on a new pty, and makes path a symbolic link to it. After unplug, which
// removes both and resets the board, Plug may be called again.
func (b *Board) Plug(path string) (unplug func(), err error) {
	line, device, err := openPTY()
	if err != nil {
		return nil, err
	}
	fd := int(device.Fd())
	b.Replug()
	port, err := b.open(func() int {
		settings, err := unix.IoctlGetTermios(fd, unix.TCGETS2)
		if err != nil {
			return 0
		}
		return int(settings.Ospeed)
	})
	if err != nil {
		return nil, errors.Join(err, line.Close(), device.Close())
	}
	if err := os.Symlink(device.Name(), path); err != nil {
		return nil, errors.Join(err, port.Close(), line.Close(), device.Close())
	}
	var pumps sync.WaitGroup
	pumps.Go(func() {
		buf := make([]byte, 4096)
		for {
			n, err := line.Read(buf)
			// A real port forgets at its last close that it was exclusive. A pty would not, after a kill.
			_ = unix.IoctlSetInt(fd, unix.TIOCNXCL, 0)
			if err != nil {
				return
			}
			if err := port.Send(buf[:n]); err != nil {
				return
			}
		}
	})
	pumps.Go(func() {
		for {
			data, err := port.Receive(time.Hour)
			if err != nil {
				return
			}
			_, _ = line.Write(data)
		}
	})
	return sync.OnceFunc(func() {
		os.Remove(path)
		b.Unplug()
		line.Close()
		pumps.Wait()
		device.Close()
	}), nil
}

// openPTY returns a line whose Close ends a Read, and a device that does not echo.
func openPTY() (line, device *os.File, err error) {
	blocking, device, err := pty.Open()
	if err != nil {
		return nil, nil, err
	}
	defer blocking.Close()
	fd, err := unix.FcntlInt(blocking.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, nil, errors.Join(err, device.Close())
	}
	_, err = term.MakeRaw(int(device.Fd()))
	if err = errors.Join(err, unix.SetNonblock(fd, true)); err != nil {
		return nil, nil, errors.Join(err, unix.Close(fd), device.Close())
	}
	return os.NewFile(uintptr(fd), blocking.Name()), device, nil
}
