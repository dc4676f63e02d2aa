package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/command"
	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/safefile"
	"nfcsec/internal/session"
	"nfcsec/internal/transfer"
)

type recvOptions struct {
	raw, keepListening, filesOnly bool
	// command, if set, runs after each whole transfer.
	command *command.Command
}

func (a *app) recvCommand() *cobra.Command {
	var o recvOptions
	var listPartials, clearPartials bool
	cmd := &cobra.Command{
		Use:   "recv [flags] [-- COMMAND [ARG...]]",
		Short: "Receive files, folders, a stream or a text",
		Long: `Receives from "nfcsec send". Files go to a folder, and get their names only when whole,
verified and synced. Streams and texts go to standard output. One transfer, failed or
not, ends it, unless --keep-listening is given.

COMMAND runs after each whole transfer, without a shell. The stored top-level paths follow
its arguments, and a text or a stream is its standard input. NFC_AUTHENTICATED, NFC_PEER
and NFC_FINGERPRINT tell it who the peer is.

With --keep-listening --json and a named --out, a text or a stream that no command takes
is stored as a file, so that standard output has only results.`,
		Example: `  nfcsec recv
  nfcsec recv --out inbox --max-size 20MB --keep-listening
  nfcsec recv --out - | tar x
  nfcsec recv --psk-file team.psk --json
  nfcsec recv --out inbox --keep-listening -- ls -l
  nfcsec recv --out inbox --list-partials`,
		Args: recvArgs,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if listPartials || clearPartials {
				both := listPartials && clearPartials
				if both || o.raw || o.keepListening || len(args) > 0 {
					return usagef("--list-partials and --clear-partials receive nothing; give one of them, without --raw, --keep-listening or a command")
				}
				return a.partials(clearPartials)
			}
			o.command, err = findCommand(cmd, args)
			if err != nil {
				return err
			}
			if o.raw {
				return a.recvRaw(cmd.Context(), o)
			}
			return a.recv(cmd.Context(), o)
		},
	}
	cmd.Flags().BoolVar(&o.keepListening, "keep-listening", false, "receive until interrupted, through any failure")
	cmd.Flags().BoolVar(&o.filesOnly, "files-only", false, "refuse texts and streams")
	cmd.Flags().BoolVar(&o.raw, "raw", false, "write bare data to standard output, for a peer that is not nfcsec")
	cmd.Flags().BoolVar(&listPartials, "list-partials", false, "list the hidden files that unfinished transfers left in --out, and exit")
	cmd.Flags().BoolVar(&clearPartials, "clear-partials", false, "remove those files, and exit")
	addSessionFlags(cmd, "out", "max-size", "overwrite", "keep-times", "role")
	return cmd
}

// recvArgs takes a stray argument for a folder, which is what it most often is.
func recvArgs(cmd *cobra.Command, args []string) error {
	if onlyCommandArgs(cmd, args) != nil {
		return usagef(`unexpected argument %q; to receive into a folder, pass --out %s; a command to run goes after "--"`, args[0], quoted(args[0]))
	}
	return nil
}

func (a *app) recv(ctx context.Context, o recvOptions) error {
	to, err := a.prepareDestination(ctx, o)
	if err != nil {
		return err
	}
	job := &transferJob{app: a, verb: "received", endsAtBreak: o.keepListening}
	// A command's output takes the place of the data, unless it goes to standard error.
	job.printsData = to.Unnamed == transfer.ToOutput || (to.Unnamed == transfer.ToSpool && !a.json)
	if o.command == nil {
		return a.receive(ctx, job, to, nil)
	}

	a.warnOfLeftInputs(to.Folder)
	queue := a.newCommandQueue(o.command, to.Folder, o.keepListening)
	if o.keepListening {
		queue.start(ctx)
	}
	err = a.receive(ctx, job, to, queue)
	queue.start(ctx) // for a single recv, only now is the reader free for the command to use
	return cmp.Or(err, queue.finish())
}

// receive holds the reader for as long as it runs. Whole transfers go to the queue, if there is one.
func (a *app) receive(ctx context.Context, job *transferJob, to transfer.Destination, queue *commandQueue) error {
	receipt := newReceiptTimer(ctx)
	defer receipt.cancel(nil)
	if queue != nil {
		receipt.onLate = func() { queue.start(ctx) }
	}
	observer := job.observer()
	observer.Completed = func(t transfer.Transfer) {
		if queue != nil {
			queue.add(t, *job.session)
		}
		if !to.Listening {
			receipt.start()
		}
	}
	receiver := transfer.NewReceiver(to, observer)
	defer receiver.Close()
	job.mover = receiver
	return a.runListener(ctx, listener{
		keepListening: to.Listening,
		prepare: func() (session.Settings, session.Request, error) {
			return a.preparePeer(ctx, link.Target, pdu.SCH, "send FILE")
		},
		serveOne: func(e endpoint) error {
			if queue != nil {
				if err := queue.waitForRoom(ctx); err != nil {
					return err
				}
			}
			job.session = nil
			if to.Listening {
				return transferOutcome(job.do(ctx, e), job, receiver)
			}
			return transferOutcome(a.receiveWithReceipt(receipt, e, job, receiver), job, receiver)
		},
	})
}

func (a *app) recvRaw(ctx context.Context, o recvOptions) error {
	switch {
	case a.cfg.Out != "-" && a.cfg.Source("out") == config.FromFlag:
		return usagef("with --raw all data goes to standard output; redirect that in place of --out")
	case o.command != nil:
		return usagef("with --raw nothing proves that the data is whole, so it runs no command; use a pipe if a part will do")
	case o.filesOnly:
		return usagef("--raw receives only a stream, which --files-only would refuse")
	}
	a.leaveStdoutToData(o)
	return a.runListener(ctx, listener{
		keepListening: o.keepListening,
		prepare: func() (session.Settings, session.Request, error) {
			return a.preparePeer(ctx, link.Target, pdu.SCH, "send --raw FILE")
		},
		serveOne: func(e endpoint) error {
			return a.runRaw(ctx, e, func(raw *transfer.Raw, s *session.Session) error { return raw.Receive(ctx, s) })
		},
	})
}

// prepareDestination decides where each kind of item goes, and checks the folder.
func (a *app) prepareDestination(ctx context.Context, o recvOptions) (transfer.Destination, error) {
	to := a.destination(ctx)
	to.Listening = o.keepListening
	if a.cfg.Out != "-" {
		to.Folder = a.cfg.Out
		if err := transfer.PrepareFolder(to.Folder); err != nil {
			return to, unusableOut(to.Folder, err)
		}
	}

	readByProgram := o.keepListening && a.json
	folderNamed := to.Folder != "" && a.cfg.Source("out") != config.FromDefault
	switch {
	case o.filesOnly && o.command != nil && to.Folder == "":
		return to, usagef("with --files-only a command gets paths, so --out must be a folder")
	case o.filesOnly:
		to.Unnamed = transfer.Refuse
	case o.command != nil:
		to.Unnamed = transfer.ToSpool
	case readByProgram && folderNamed:
		to.Unnamed = transfer.ToFolder
	case readByProgram && to.Folder != "":
		a.warn("a peer's text or stream goes to standard output, where it can imitate a JSON result, and later results go to standard error; to prevent that, pass --out FOLDER, --files-only or a command")
	}

	resultsKeepStdout := o.command != nil && a.json
	if to.Folder == "" && !resultsKeepStdout {
		a.leaveStdoutToData(o)
	}
	return to, nil
}

// leaveStdoutToData moves the results to standard error, and warns a program that may expect them.
func (a *app) leaveStdoutToData(o recvOptions) {
	a.takeStdout()
	if o.keepListening && a.json {
		a.warn("with --out - or --raw, a peer's data goes to standard output, where it can imitate a JSON result; the results go to standard error")
	}
}

// transferOutcome is the result of one transfer that ended with err, or under --keep-listening of one
// session of it.
func transferOutcome(err error, job *transferJob, receiver *transfer.Receiver) error {
	left := receiver.Unfinished()
	if err == nil && len(left) > 0 {
		err = explain.As(explain.Resumable, fmt.Errorf("another transfer came in place of the one that broke off, so %q is missing", left[0]))
	}
	if err != nil && job.session != nil {
		return sessionError{err, *job.session}
	}
	return err
}

func unusableOut(folder string, err error) error {
	return usagef("cannot use %s as the folder for --out: %v", folder, safefile.Cause(err))
}
