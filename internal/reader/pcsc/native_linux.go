package pcsc

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
)

// pcsc-lite makes both a C long.
type (
	dword  uint
	handle = uint
)

const (
	libraryPath   = "libpcsclite.so.1"
	controlSymbol = "SCardControl"
)

// lock keeps a second nfcsec off a reader, since pcsc-lite shares direct connections.
// An abstract socket needs no file, and goes with its process however that ends.
func lock(reader string) (io.Closer, error) {
	name := sha256.Sum256([]byte(os.Getenv("PCSCLITE_CSOCK_NAME") + "\x00" + reader))
	l, err := net.Listen("unix", fmt.Sprintf("@nfcsec-%x", name))
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, ErrSharingViolation
	}
	return l, nil // a sandbox that forbids the lock should not cost the reader
}
