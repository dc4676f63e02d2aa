package main

import "golang.org/x/sys/unix"

// discardInput drops what has been typed on a terminal and not yet read.
func discardInput(terminal uintptr) error {
	return unix.IoctlSetInt(int(terminal), unix.TCFLSH, unix.TCIFLUSH)
}
