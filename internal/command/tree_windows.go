package command

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/windows"
)

// A tree is a command and the processes that it has started, held in a job object.
type tree struct {
	root *os.Process
	job  windows.Handle
}

// checkProgram refuses batch files, whose arguments cmd.exe would interpret.
func checkProgram(path string) error {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".bat", ".cmd":
		return errors.New("a batch file would pass a peer's file names through cmd.exe")
	}
	return nil
}

func startTree(cmd *exec.Cmd) (*tree, error) {
	job, err := windows.CreateJobObject(nil, nil)
	if err != nil {
		return nil, err
	}
	t := &tree{job: job}
	if err := cmd.Start(); err != nil {
		t.release()
		return nil, err
	}
	t.root = cmd.Process
	// If the job cannot take the command, stop still ends the command itself.
	t.setLimits(windows.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE)
	_ = t.root.WithHandle(func(process uintptr) {
		_ = windows.AssignProcessToJobObject(job, windows.Handle(process))
	})
	return t, nil
}

func (t *tree) setLimits(flags uint32) {
	var limits windows.JOBOBJECT_EXTENDED_LIMIT_INFORMATION
	limits.BasicLimitInformation.LimitFlags = flags
	_, _ = windows.SetInformationJobObject(t.job, windows.JobObjectExtendedLimitInformation,
		uintptr(unsafe.Pointer(&limits)), uint32(unsafe.Sizeof(limits))) //nolint:gosec // the call takes an address
}

// stop ends the tree at once, as Windows has no SIGTERM.
func (t *tree) stop(time.Duration) {
	_ = windows.TerminateJobObject(t.job, 1)
	_ = t.root.Kill()
}

// release leaves alone what a finished command has left running.
func (t *tree) release() {
	t.setLimits(0)
	_ = windows.CloseHandle(t.job)
}
