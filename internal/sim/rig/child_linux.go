package rig

import "syscall"

// childAttributes keep Ctrl-C from reaching pcscd before its clients have restored their readers,
// and end it if this process dies.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
