package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/safefile"
	"nfcsec/internal/session"
	"nfcsec/internal/transfer"
)

func (a *app) recvCommand() *cobra.Command {
	var raw, keepListening, listPartials, clearPartials bool
	cmd := &cobra.Command{
		Use:   "recv",
		Short: "Receive files, folders, a stream or a text",
		Long: `Receives from "nfcsec send". Files go to a folder, and get their names only when whole,
verified and synced. Streams and texts go to standard output. One transfer, failed or
not, ends it, unless --keep-listening is given.`,
		Example: `  nfcsec recv
  nfcsec recv --out inbox --max-size 20MB --keep-listening
  nfcsec recv --out - | tar x
  nfcsec recv --psk-file team.psk --json
  nfcsec recv --out inbox --list-partials`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !listPartials && !clearPartials {
				return a.recv(cmd.Context(), raw, keepListening)
			}
			both := listPartials && clearPartials
			if both || raw || keepListening {
				return usagef("--list-partials and --clear-partials receive nothing; give one of them, without --raw or --keep-listening")
			}
			return a.partials(clearPartials)
		},
	}
	cmd.Flags().BoolVar(&keepListening, "keep-listening", false, "receive until interrupted, through any failure")
	cmd.Flags().BoolVar(&raw, "raw", false, "write bare data to standard output, for a peer that is not nfcsec")
	cmd.Flags().BoolVar(&listPartials, "list-partials", false, "list the hidden files that unfinished transfers left in --out, and exit")
	cmd.Flags().BoolVar(&clearPartials, "clear-partials", false, "remove those files, and exit")
	addSessionFlags(cmd, "out", "max-size", "overwrite", "keep-times", "role")
	return cmd
}

// receiptWait is how long recv stays for a sender that has not had its receipt.
const receiptWait = 15 * time.Second

func (a *app) recv(ctx context.Context, raw, keepListening bool) error {
	folder, err := a.prepareOutput(raw)
	if err != nil {
		return err
	}
	counterpart := "send FILE"
	if raw {
		counterpart = "send --raw FILE"
	}
	e, err := a.peerEndpoint(ctx, link.Target, pdu.SCH, counterpart)
	if err != nil {
		return err
	}
	to := a.destination(ctx)
	to.Folder = folder
	to.Listening = keepListening
	job := &transferJob{app: a, verb: "received", endsAtBreak: keepListening}
	receiver := transfer.NewReceiver(to, job.observer())
	defer receiver.Close()
	job.mover = receiver
	return a.serve(ctx, e, keepListening, func(e endpoint) error {
		if raw {
			return a.runRaw(ctx, e, func(raw *transfer.Raw, s *session.Session) error { return raw.Receive(ctx, s) })
		}
		return a.receiveTransfer(ctx, e, job, receiver)
	})
}

// prepareOutput returns the folder that takes files, or nothing if all data goes to standard output.
func (a *app) prepareOutput(raw bool) (folder string, err error) {
	folder = a.cfg.Out
	folderNamed := folder != "-" && a.cfg.Source("out") == config.FromFlag
	if raw && folderNamed {
		return "", usagef("with --raw all data goes to standard output; redirect that in place of --out")
	}
	if raw || folder == "-" {
		a.takeStdout()
		return "", nil
	}
	if err := transfer.PrepareFolder(folder); err != nil {
		return "", unusableOut(folder, err)
	}
	return folder, nil
}

// receiveTransfer receives one transfer, or under --keep-listening one session of it.
func (a *app) receiveTransfer(ctx context.Context, e endpoint, job *transferJob, receiver *transfer.Receiver) error {
	err := job.do(ctx, e)
	if receiver.OwesReceipt() && !job.endsAtBreak {
		a.notice("the link broke before the receipt; touch again, so that the sender gets it")
		e.request.Timeout = min(cmp.Or(e.request.Timeout, receiptWait), receiptWait)
		_ = job.do(ctx, e) // whatever comes of it, the files are stored
	}
	if err != nil {
		return err
	}
	if left := receiver.Unfinished(); len(left) > 0 {
		return explain.As(explain.Resumable, fmt.Errorf("another transfer came in place of the one that broke off, so %q is missing", left[0]))
	}
	return nil
}

func unusableOut(folder string, err error) error {
	return usagef("cannot use %s as the folder for --out: %v", folder, safefile.Cause(err))
}
