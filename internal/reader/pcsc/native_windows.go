package pcsc

import (
	"io"
	"unicode/utf16"

	"golang.org/x/sys/windows"
)

type (
	dword  uint32
	handle = uintptr
	char   = uint16
)

const (
	wideSuffix    = "W"
	controlSymbol = "SCardControl"
)

func toC(s string) []char   { return utf16.Encode([]rune(s)) }
func fromC(s []char) string { return string(utf16.Decode(s)) }

func openLibrary() (lookup func(symbol string) (uintptr, error), err error) {
	lib, err := windows.LoadLibraryEx("winscard.dll", 0, windows.LOAD_LIBRARY_SEARCH_SYSTEM32)
	return func(symbol string) (uintptr, error) { return windows.GetProcAddress(lib, symbol) }, err
}

// lock has nothing to do: a direct connection is exclusive here.
func lock(string) (io.Closer, error) { return nil, nil }
