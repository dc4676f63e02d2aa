package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/safefile"
	"nfcsec/internal/session"
	"nfcsec/internal/transfer"
)

func (a *app) recvCommand() *cobra.Command {
	var raw, keepListening bool
	cmd := &cobra.Command{
		Use:   "recv",
		Short: "Receive files, folders, a stream or a text",
		Long: `Receives from "nfcsec send". Files go to a folder, and get their names only when whole,
verified and synced. Streams and texts go to standard output. One transfer, failed or
not, ends it, unless --keep-listening is given.`,
		Example: `  nfcsec recv
  nfcsec recv --out inbox --max-size 20MB --keep-listening
  nfcsec recv --out - | tar x
  nfcsec recv --psk-file team.psk --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.recv(cmd.Context(), raw, keepListening) },
	}
	cmd.Flags().BoolVar(&keepListening, "keep-listening", false, "receive until interrupted, through any failure")
	cmd.Flags().BoolVar(&raw, "raw", false, "write bare data to standard output, for a peer that is not nfcsec")
	addSessionFlags(cmd, "out", "max-size", "overwrite", "role")
	return cmd
}

func (a *app) recv(ctx context.Context, raw, keepListening bool) error {
	to, folder, counterpart := a.destination(ctx), a.cfg.Out, "send FILE"
	switch {
	case raw && folder != "-" && a.cfg.Source("out") == config.FromFlag:
		return usagef("with --raw all data goes to standard output; redirect that in place of --out")
	case raw:
		counterpart = "send --raw FILE"
		fallthrough
	case folder == "-":
		folder = ""
		a.takeStdout()
	default:
		err := os.MkdirAll(folder, 0o777)
		if err == nil {
			to.Folder, err = os.OpenRoot(folder)
		}
		if err != nil {
			return usagef("cannot use %s as the folder for --out: %v", folder, safefile.Cause(err))
		}
		defer to.Folder.Close()
	}
	e, err := a.peerEndpoint(ctx, link.Target, pdu.SCH, counterpart)
	if err != nil {
		return err
	}
	return a.serve(ctx, e, keepListening, func() error {
		if raw {
			return a.runRaw(ctx, e, func(raw *transfer.Raw, s *session.Session) error { return raw.Receive(ctx, s) })
		}
		// A listener resumes from what is on disk, and needs no job to outlive its session.
		job := &transferJob{app: a, verb: "received", folder: folder, oneShot: keepListening}
		receiver := transfer.NewReceiver(to, job.observer())
		job.mover = receiver
		err := job.do(ctx, e)
		if left := receiver.Unfinished(); err == nil && len(left) > 0 {
			return explainedError{fmt.Errorf("another transfer came in place of the one that broke off, so %q is missing", left[0]), resumeLater}
		}
		return err
	})
}
