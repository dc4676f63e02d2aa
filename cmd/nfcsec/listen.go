package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"nfcsec/internal/command"
	"nfcsec/internal/config"
	"nfcsec/internal/credential"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/session"
	"nfcsec/internal/stream"
)

func (a *app) listenCommand() *cobra.Command {
	var keepListening bool
	cmd := &cobra.Command{
		Use:   "listen [-- COMMAND [ARG...]]",
		Short: "Join standard input and output, or a command, to a peer that runs connect",
		Long: `Waits for "nfcsec connect", and joins its two-way stream to standard input and output.

With a command, the stream is that command's input and output. The command is told who the peer
is in NFC_AUTHENTICATED, NFC_PEER and NFC_FINGERPRINT. If the stream is cut, it gets SIGTERM.
A command needs a credential; to offer it to any peer, pass --pid 2.`,
		Example: `  nfcsec listen --paired
  nfcsec listen --paired --keep-listening -- /usr/sbin/sshd -i`,
		Args: onlyCommandArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			a.takeStdout()
			c, err := findCommand(cmd, args)
			if err != nil {
				return err
			}
			return a.listen(cmd.Context(), c, keepListening)
		},
	}
	cmd.Flags().BoolVar(&keepListening, "keep-listening", false, "take one connection after another until interrupted")
	addSessionFlags(cmd, "role")
	return cmd
}

func (a *app) listen(ctx context.Context, c *command.Command, keepListening bool) error {
	var handle streamHandler
	capacity := 1 // there is only one standard input
	if c == nil {
		handle = a.newStdioJoiner(ctx).join
	} else {
		handle = a.commandHandler(c)
		capacity = stream.MaxStreams
	}

	l := listener{keepListening: keepListening}
	l.prepare = func() (session.Settings, session.Request, error) {
		settings, request, err := a.preparePeer(ctx, link.Target, pdu.SCH, "connect")
		if err == nil && c != nil {
			err = a.checkCommandIsGuarded(request.Sec.PIDs)
		}
		return settings, request, err
	}
	if !keepListening {
		l.serveOne = func(e endpoint) error { return a.runOneStream(ctx, e, handle) }
		return a.runListener(ctx, l)
	}

	server := a.newStreamServer(ctx, capacity, handle)
	defer server.stop()
	l.serveOne = server.serveOne
	return a.runListener(ctx, l)
}

// checkCommandIsGuarded keeps a forgotten flag from offering a command to anyone. A stored PID or a
// variable is not enough, as either may have been meant for another command.
func (a *app) checkCommandIsGuarded(pids []pdu.PID) error {
	admitsAnyone := !credential.AllAuthenticate(pids)
	if admitsAnyone && a.cfg.Source("pid") != config.FromFlag {
		return usagef("any device could run this command; pass --paired, --psk-file or --cert, or --pid 2 if that is what you want")
	}
	return nil
}

// commandHandler runs a command on each stream.
func (a *app) commandHandler(c *command.Command) streamHandler {
	return func(ctx context.Context, s *stream.Stream) error {
		select {
		case <-s.Opened():
		case <-s.Over():
			return s.Err()
		}
		untilCut, stop := cancelWhenCut(ctx, s)
		defer stop()
		options := a.commandOptions(describe(s.Peer().Session))
		options.Stdin, options.Stdout = s, s
		err := c.Run(untilCut, options)

		if ctx.Err() != nil {
			s.Abort(ctx.Err()) // the command was stopped, so its output is not whole
		}
		_ = s.Finish(ctx, err != nil) // a cut is the stream's own error, and dropped output draws a warning
		if errors.Is(err, stream.ErrPeerClosed) {
			return nil
		}
		return err
	}
}

// cancelWhenCut returns a context that ends when the stream is cut, even if nobody is reading it.
func cancelWhenCut(ctx context.Context, s *stream.Stream) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		select {
		case <-s.Over():
		case <-ctx.Done():
		}
		if err := s.Err(); err != nil {
			cancel(err)
		}
	}()
	return ctx, func() { cancel(nil) }
}
