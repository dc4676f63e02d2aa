package main

import "golang.org/x/sys/windows"

// discardInput drops what has been typed on a terminal and not yet read.
func discardInput(terminal uintptr) error {
	return windows.FlushConsoleInputBuffer(windows.Handle(terminal))
}
