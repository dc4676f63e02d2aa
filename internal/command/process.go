package command

import (
	"context"
	"errors"
	"os/exec"
	"runtime"
	"time"
)

// A Process is a command that has been started.
type Process struct {
	name  string
	grace time.Duration
	cmd   *exec.Cmd
	pipes pipes
	tree  *tree

	done chan struct{}
	err  error
}

// Wait returns once the command has exited and its output has been written. It does not wait for
// children that the command left running, or for a Read of Stdin that is blocked.
//
// The error is an *ExitError if the command failed. If the command had to be stopped, it is the
// context's cause or the error from Stdin. If output was lost, it is the writer's error.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

func (p *Process) start(ctx context.Context, o Options) error {
	if err := p.pipes.open(p.cmd, o); err != nil {
		p.pipes.close()
		return err
	}
	started := make(chan error)
	exited := make(chan error, 1)
	go func() {
		// Linux sends the parent-death signal when the thread that started a process ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		var err error
		p.tree, err = startTree(p.cmd)
		started <- err
		if err == nil {
			exited <- p.cmd.Wait()
		}
	}()
	if err := <-started; err != nil {
		p.pipes.close()
		return err
	}
	go func() {
		p.err = p.supervise(ctx, exited)
		close(p.done)
	}()
	return nil
}

// supervise moves the command's data until it exits or must be stopped.
func (p *Process) supervise(ctx context.Context, exited <-chan error) error {
	defer p.tree.release()
	defer p.pipes.close()
	inputFailed := p.pipes.copy(ctx)

	var stopReason error
	select {
	case err := <-exited:
		if outputErr := p.pipes.flush(ctx); outputErr != nil {
			return outputErr
		}
		if err != nil && ctx.Err() != nil {
			// Ctrl-C reaches a command on the terminal directly, but its children may ignore it.
			p.tree.stop(p.grace)
			return context.Cause(ctx)
		}
		return p.exitError(err)
	case <-ctx.Done():
		stopReason = context.Cause(ctx)
	case stopReason = <-inputFailed:
	}
	p.tree.stop(p.grace)
	<-exited               //nolint:errcheck // it was stopped, so its status says nothing
	_ = p.pipes.flush(ctx) // the reason for stopping matters more
	return stopReason
}

func (p *Process) exitError(err error) error {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return &ExitError{Name: p.name, Status: exit.ExitCode(), How: exit.String()}
	}
	return err
}
