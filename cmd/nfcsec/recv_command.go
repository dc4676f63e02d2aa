package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"nfcsec/internal/command"
	"nfcsec/internal/transfer"
)

const (
	// queueLimit is how many whole transfers may wait for their command. Each may hold a file open.
	queueLimit = 64
	// drainWait is how long commands may go on after an interrupt. With command.DefaultGrace, it must
	// stay well within interruptGrace.
	drainWait = 3 * time.Second
)

// A delivery is a whole transfer that is due its command.
type delivery struct {
	session sessionReport
	// paths are what was stored at the top level.
	paths []string
	// input is nil unless a text or a stream came.
	input *commandInput
}

// A commandQueue runs recv's command once for each delivery, in order and one at a time.
type commandQueue struct {
	app     *app
	command *command.Command
	// folder is that of each commandInput.
	folder string
	// listening makes a failed command something to log, and not the result of the run.
	listening bool

	waiting chan delivery
	// taken tells waitForRoom that a delivery has left the queue.
	taken   chan struct{}
	started sync.Once
	worker  sync.WaitGroup
	err     error
	// warnings wait until all inputs in the queue are stored, as the console may be blocked on a full pipe.
	warnings []string
}

func (a *app) newCommandQueue(c *command.Command, folder string, listening bool) *commandQueue {
	return &commandQueue{
		app:       a,
		command:   c,
		folder:    folder,
		listening: listening,
		waiting:   make(chan delivery, queueLimit),
		taken:     make(chan struct{}, 1),
	}
}

// waitForRoom is called between sessions, so that add never holds up a receipt.
func (q *commandQueue) waitForRoom(ctx context.Context) error {
	if len(q.waiting) == queueLimit {
		q.app.notice("%d transfers are waiting for the command; the next touch must wait too", queueLimit)
	}
	for len(q.waiting) == queueLimit {
		select {
		case <-q.taken:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// add queues a whole transfer. It is called before the sender gets its receipt.
func (q *commandQueue) add(t transfer.Transfer, session sessionReport) {
	d := delivery{session: session, paths: t.Paths}
	if t.Input != nil {
		d.input = &commandInput{file: t.Input, folder: q.folder}
		if err := d.input.backUp(); err != nil {
			q.app.warn("the command's input would not outlast a crash: %v", err)
		}
	}
	q.waiting <- d
}

// start begins to run commands, unless it has done so already.
func (q *commandQueue) start(ctx context.Context) {
	q.started.Do(func() {
		q.worker.Go(func() { q.runAll(ctx) })
	})
}

// runAll gives the commands drainWait more after ctx ends, since their senders have had receipts.
func (q *commandQueue) runAll(ctx context.Context) {
	draining, stopCommands := context.WithCancel(context.WithoutCancel(ctx))
	defer stopCommands()
	release := context.AfterFunc(ctx, func() { time.AfterFunc(drainWait, stopCommands) })
	defer release()
	for d := range q.waiting {
		select {
		case q.taken <- struct{}{}:
		default:
		}
		err := q.run(draining, d)
		q.settle(d, err, ctx.Err() != nil)
		if ctx.Err() == nil || len(q.waiting) == 0 {
			q.printWarnings()
		}
	}
}

// finish waits for the commands of all deliveries, and returns the failure of a single recv's command.
func (q *commandQueue) finish() error {
	close(q.waiting)
	q.worker.Wait()
	return q.err
}

// errNotStarted is the fate of a delivery that was still waiting when the commands were stopped.
var errNotStarted = errors.New("the command was not started")

func (q *commandQueue) run(ctx context.Context, d delivery) error {
	if ctx.Err() != nil {
		return errNotStarted
	}
	a := q.app
	options := a.commandOptions(d.session)
	options.Args = pathArguments(d.paths)
	options.Stdout = a.stdout
	if a.json {
		options.Stdout = a.stderr
	}
	if d.input != nil {
		options.Stdin = d.input.file
	}
	return q.command.Run(ctx, options)
}

// pathArguments keeps a peer's name from being read as a flag, or as anything else but a path: tools
// give meanings to a leading "@" or "+", and to "host:file".
func pathArguments(paths []string) []string {
	var args []string
	for _, path := range paths {
		if filepath.Base(path) == path || strings.HasPrefix(path, "-") {
			path = "." + string(filepath.Separator) + path
		}
		args = append(args, path)
	}
	return args
}

// settle reports how a command ended, and keeps what it had no full chance to handle.
func (q *commandQueue) settle(d delivery, err error, interrupted bool) {
	if d.input != nil {
		defer d.input.close()
	}
	if err == nil {
		return
	}
	_, couldNotStart := errors.AsType[*command.StartError](err)
	exit, exited := errors.AsType[*command.ExitError](err)
	// Ctrl-C at a terminal may end the command before it is known here as an interrupt.
	signalled := exited && exit.Status < 0
	switch {
	case couldNotStart || errors.Is(err, errNotStarted):
		q.keep(d, "did not run")
	case interrupted || signalled:
		q.keep(d, "did not finish")
	}
	if !q.listening {
		q.err = cmp.Or(q.err, error(sessionError{err, d.session}))
		return
	}
	if interrupted {
		return
	}
	q.app.logFailure(sessionError{err, d.session})
	if q.app.json {
		q.app.warn("%v", err) // beside the command's own output
	}
}

// keep tells the user what the command has not handled. A text or a stream is stored first, since its
// sender was told that it had arrived.
func (q *commandQueue) keep(d delivery, outcome string) {
	paths := d.paths
	if d.input != nil {
		path, err := d.input.keep()
		if err != nil {
			q.warnings = append(q.warnings, fmt.Sprintf("the command %s, and its input could not be kept: %v", outcome, err))
			return
		}
		paths = append(paths, path)
	}
	warning := fmt.Sprintf("the command %s for %q, which is kept; the peer was %s", outcome, paths, d.session.peer())
	q.warnings = append(q.warnings, warning)
}

func (q *commandQueue) printWarnings() {
	for _, warning := range q.warnings {
		q.app.warn("%s", warning)
	}
	q.warnings = nil
}
