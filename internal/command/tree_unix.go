//go:build unix

package command

import (
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pollInterval = 10 * time.Millisecond
	// killWait bounds the wait for processes that SIGKILL cannot end at once, or that belong to another user.
	killWait = time.Second
)

// A tree is a command and the processes that it has started.
type tree struct {
	root *os.Process
	// members holds the IDs seen so far, since a process whose parent has ended can no longer be traced.
	members map[int]bool
}

// processEntry is a row of the system's table of running processes.
type processEntry struct{ id, parent, group int }

func startTree(cmd *exec.Cmd) (*tree, error) {
	// A child inherits an ignored signal, but not a caught one. To this process the two are the same.
	if signal.Ignored(syscall.SIGPIPE) {
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	}
	// In a group of its own, a command such as sudo or ssh could not ask on the terminal.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: !inForeground()}
	endWithParent(cmd.SysProcAttr)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &tree{root: cmd.Process, members: map[int]bool{cmd.Process.Pid: true}}, nil
}

// inForeground reports whether this process may read from a terminal.
func inForeground() bool {
	tty, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer unix.Close(tty)
	foreground, err := unix.IoctlGetInt(tty, unix.TIOCGPGRP)
	if err != nil {
		return false
	}
	own, err := unix.Getpgid(0)
	return err == nil && foreground == own
}

// stop returns when the whole tree has ended.
func (t *tree) stop(grace time.Duration) {
	t.signal(syscall.SIGTERM)
	t.signal(syscall.SIGCONT) // a stopped process would not see SIGTERM
	if !t.waitForEnd(grace) {
		t.signal(syscall.SIGKILL)
		t.waitForEnd(killWait)
	}
}

// signal signals each process once. Errors mean that a process has ended, or is not ours to signal.
func (t *tree) signal(s syscall.Signal) {
	running := t.running()
	_ = syscall.Kill(-t.root.Pid, s)
	for _, p := range running {
		if p.group != t.root.Pid {
			_ = syscall.Kill(p.id, s)
		}
	}
	if len(running) == 0 { // the table may be unreadable
		_ = t.root.Signal(s)
	}
}

func (t *tree) waitForEnd(limit time.Duration) bool {
	deadline := time.Now().Add(limit)
	for len(t.running()) > 0 || t.root.Signal(syscall.Signal(0)) == nil {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pollInterval)
	}
	return true
}

// running lists the processes in the command's group, and all descendants.
func (t *tree) running() []processEntry {
	table := processTable()
	var found []processEntry
	listed := map[int]bool{}
	for grew := true; grew; {
		grew = false
		for _, p := range table {
			belongs := t.members[p.id] || listed[p.parent] || p.group == t.root.Pid
			if belongs && !listed[p.id] {
				listed[p.id] = true
				found = append(found, p)
				grew = true
			}
		}
	}
	t.members = listed
	return found
}

func (t *tree) release() {}
