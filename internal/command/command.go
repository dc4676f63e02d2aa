// Package command runs a program that the user named, tells it who the peer is, and ends it with
// nfcsec. It never uses a shell.
package command

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"time"
)

// DefaultGrace is how long a command has between SIGTERM and SIGKILL.
const DefaultGrace = 5 * time.Second

// A Command is a program that was found, with the arguments that the user gave it.
type Command struct {
	path string
	argv []string
}

// Find checks that argv[0] is a program that can be run. Its error is a *StartError.
func Find(argv []string) (*Command, error) {
	if len(argv) == 0 || argv[0] == "" {
		return nil, &StartError{Err: errors.New("its name is empty")}
	}
	path, err := exec.LookPath(argv[0])
	if err == nil {
		err = checkProgram(path)
	}
	if err != nil {
		return nil, startError(argv[0], err)
	}
	return &Command{path: path, argv: slices.Clone(argv)}, nil
}

// Name is the program as the user wrote it.
func (c *Command) Name() string { return c.argv[0] }

// Peer is what a command is told about the other device.
type Peer struct {
	Authenticated bool
	// Name is the paired or certified name, if there is one.
	Name string
	// Fingerprint is that of the session, in hex.
	Fingerprint string
}

func (p Peer) variables() []string {
	return []string{
		"NFC_AUTHENTICATED=" + strconv.FormatBool(p.Authenticated),
		"NFC_PEER=" + p.Name,
		"NFC_FINGERPRINT=" + p.Fingerprint,
	}
}

// Options describe one run of a command.
type Options struct {
	Peer Peer
	// Args follow the user's own arguments.
	Args []string
	// Environ is the environment to inherit. If it is nil, that of this process is used.
	Environ []string
	// Stdin, Stdout and Stderr are the null device if nil. An *os.File is handed over as it is, and
	// anything else goes through a pipe. Only io.EOF from Stdin ends the command's input: any other
	// error stops the command.
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	// Grace replaces DefaultGrace.
	Grace time.Duration
}

// Run starts the command and waits for it.
func (c *Command) Run(ctx context.Context, o Options) error {
	p, err := c.Start(ctx, o)
	if err != nil {
		return err
	}
	return p.Wait()
}

// Start starts the command. When ctx ends, the command and its children get SIGTERM, and SIGKILL
// after the grace. Its input stays open until they have ended, so that they cannot take a stream
// that was cut for a whole one.
func (c *Command) Start(ctx context.Context, o Options) (*Process, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	environ := o.Environ
	if environ == nil {
		environ = os.Environ()
	}
	p := &Process{
		name:  c.Name(),
		grace: cmp.Or(o.Grace, DefaultGrace),
		done:  make(chan struct{}),
		cmd: &exec.Cmd{
			Path: c.path,
			Args: slices.Concat(c.argv, o.Args),
			Env:  slices.Concat(environ, o.Peer.variables()), // of two with one name, exec keeps the last
		},
	}
	if err := p.start(ctx, o); err != nil {
		return nil, startError(c.Name(), err)
	}
	return p, nil
}

// A StartError says that a command could not be found or started.
type StartError struct {
	Name string
	Err  error
}

func (e *StartError) Error() string {
	return fmt.Sprintf("cannot run %q: %v", e.Name, e.Err)
}

func (e *StartError) Unwrap() error { return e.Err }

// startError drops the wrappers that would name the program a second time.
func startError(name string, err error) error {
	if lookup, ok := errors.AsType[*exec.Error](err); ok {
		err = lookup.Err
	}
	if path, ok := errors.AsType[*fs.PathError](err); ok {
		err = path.Err
	}
	return &StartError{Name: name, Err: err}
}

// An ExitError says that a command ran and failed.
type ExitError struct {
	Name string
	// Status is the exit status, or -1 if a signal ended the command.
	Status int
	// How is the system's wording, such as "exit status 3" or "signal: killed".
	How string
}

func (e *ExitError) Error() string { return fmt.Sprintf("the command %q failed: %s", e.Name, e.How) }
