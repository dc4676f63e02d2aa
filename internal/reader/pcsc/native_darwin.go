package pcsc

import "io"

type (
	dword  uint32
	handle = uint32
)

const (
	libraryPath   = "/System/Library/Frameworks/PCSC.framework/Versions/A/PCSC"
	controlSymbol = "SCardControl132" // plain SCardControl has an older signature
)

// lock leaves it to the system to keep other programs off a reader.
func lock(string) (io.Closer, error) { return nil, nil }
