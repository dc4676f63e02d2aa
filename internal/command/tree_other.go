//go:build unix && !linux && !darwin

package command

import "syscall"

func endWithParent(*syscall.SysProcAttr) {}

// processTable is empty here, so children are reached only through the command's process group.
func processTable() []processEntry { return nil }
