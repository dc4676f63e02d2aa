package command

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"syscall"
)

// endWithParent covers the case that nfcsec is killed. The signal is SIGKILL because the command's
// input closes at that moment, and it must not act on a part.
func endWithParent(attributes *syscall.SysProcAttr) { attributes.Pdeathsig = syscall.SIGKILL }

func processTable() []processEntry {
	entries, _ := os.ReadDir("/proc")
	var table []processEntry
	for _, entry := range entries {
		id, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		stat, err := os.ReadFile("/proc/" + entry.Name() + "/stat")
		if err != nil {
			continue
		}
		afterName := stat[bytes.LastIndexByte(stat, ')')+1:]
		p := processEntry{id: id}
		var state string
		_, err = fmt.Sscan(string(afterName), &state, &p.parent, &p.group)
		if err == nil && state != "Z" {
			table = append(table, p)
		}
	}
	return table
}
