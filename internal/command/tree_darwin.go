package command

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// zombie is SZOMB, the state of a process that has ended.
const zombie = 5

// endWithParent does nothing, as macOS has no parent-death signal.
func endWithParent(*syscall.SysProcAttr) {}

func processTable() []processEntry {
	all, _ := unix.SysctlKinfoProcSlice("kern.proc.all")
	var table []processEntry
	for _, p := range all {
		if p.Proc.P_stat != zombie {
			table = append(table, processEntry{id: int(p.Proc.P_pid), parent: int(p.Eproc.Ppid), group: int(p.Eproc.Pgid)})
		}
	}
	return table
}
