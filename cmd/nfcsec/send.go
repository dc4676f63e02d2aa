package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/safefile"
	"nfcsec/internal/session"
	"nfcsec/internal/transfer"
)

func (a *app) sendCommand() *cobra.Command {
	var text string
	var raw bool
	var exclude []string
	cmd := &cobra.Command{
		Use:   "send {PATH... | - | --text TEXT}",
		Short: "Send files, folders, standard input or a text",
		Long: `Sends over a secure channel to "nfcsec recv". It exits 0 only on the receiver's
authenticated receipt that everything is stored. If the link breaks, files resume at the
next touch, or when both commands are run again.`,
		Example: `  nfcsec send report.pdf photos/
  nfcsec send --exclude .git --exclude '*.o' project/
  dmesg | nfcsec send -
  nfcsec send --text 'meet at noon'
  nfcsec send --cert alice.pem --key alice.key --ca ca/ca.pem --peer-name bob report.pdf`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			isText := cmd.Flags().Changed("text")
			if err := a.checkSendArguments(isText, paths); err != nil {
				return err
			}
			patterns, err := parseExcludes(exclude, raw || isText || paths[0] == "-")
			if err != nil {
				return err
			}
			switch {
			case isText:
				return a.sendText(cmd.Context(), text, raw)
			case paths[0] == "-":
				return a.sendStdin(cmd.Context(), raw)
			}
			return a.sendPaths(cmd.Context(), paths, patterns, raw)
		},
	}
	cmd.Flags().StringVar(&text, "text", "", "send this `text`; other users can see arguments, so pipe a secret instead")
	cmd.Flags().BoolVar(&raw, "raw", false, "send bare data, for a peer that is not nfcsec; there is no receipt")
	cmd.Flags().StringArrayVar(&exclude, "exclude", nil, "leave out what matches this `pattern`, at any depth if it has no /; may repeat")
	addSessionFlags(cmd, "no-compress", "role")
	return cmd
}

// checkSendArguments passes only a text, or only "-", or only paths.
func (a *app) checkSendArguments(isText bool, paths []string) error {
	nothing := !isText && len(paths) == 0
	textAndPaths := isText && len(paths) > 0
	stdinAndPaths := slices.Contains(paths, "-") && len(paths) > 1
	if nothing || textAndPaths || stdinAndPaths {
		return usagef("name files and folders to send, or - for standard input, or --text; one kind at a time")
	}
	for _, path := range paths {
		if sameFile(path, a.cfg.Trace) {
			return usagef("%s is to be sent, and --trace would replace it", a.cfg.Trace)
		}
	}
	return nil
}

func parseExcludes(texts []string, sendsOnlyData bool) ([]transfer.Pattern, error) {
	if len(texts) > 0 && sendsOnlyData {
		return nil, usagef("--exclude leaves out files and folders, so it does not go with -, --text or --raw")
	}
	var patterns []transfer.Pattern
	for _, text := range texts {
		pattern, err := transfer.ParsePattern(text)
		if err != nil {
			return nil, usagef("--exclude: %v", err)
		}
		patterns = append(patterns, pattern)
	}
	return patterns, nil
}

func (a *app) sendText(ctx context.Context, text string, raw bool) error {
	if raw {
		return a.sendRaw(ctx, strings.NewReader(text))
	}
	return a.send(ctx, transfer.FromText(text))
}

func (a *app) sendStdin(ctx context.Context, raw bool) error {
	if a.typing() {
		a.notice("type what to send, and end with Ctrl-D (on Windows, Ctrl-Z)")
	}
	if raw {
		return a.sendRaw(ctx, a.stdin)
	}
	return a.send(ctx, transfer.FromStream(a.stdin))
}

func (a *app) sendPaths(ctx context.Context, paths []string, exclude []transfer.Pattern, raw bool) error {
	if raw {
		return a.sendRawFiles(ctx, paths)
	}
	source, err := transfer.FromPaths(ctx, paths, exclude...)
	if err != nil {
		return err
	}
	return a.send(ctx, source)
}

func (a *app) send(ctx context.Context, source *transfer.Source) error {
	for _, pattern := range source.Unmatched {
		a.warn("--exclude %q matches nothing", pattern)
	}
	for _, skipped := range source.Skipped {
		a.warn("leaving out %s: %s", skipped.Path, skipped.Why)
	}
	e, err := a.peerEndpoint(ctx, link.Initiator, pdu.SCH, "recv")
	if err != nil {
		return err
	}
	job := &transferJob{app: a, verb: "sent"}
	sender := transfer.NewSender(source, !a.cfg.NoCompress, job.observer())
	defer sender.Close()
	job.mover = sender
	err = job.do(ctx, e)
	if err != nil && job.session != nil {
		return sessionError{err, *job.session}
	}
	return err
}

// sendRawFiles sends the files' data, one after another.
func (a *app) sendRawFiles(ctx context.Context, paths []string) error {
	var files []io.Reader
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			return usagef("%s is a folder, and --raw sends only data", path)
		}
		f, err := os.Open(path)
		if err != nil {
			return fmt.Errorf("%w %s: %w", transfer.ErrSource, path, safefile.Cause(err))
		}
		defer f.Close()
		files = append(files, f)
	}
	return a.sendRaw(ctx, io.MultiReader(files...))
}

func (a *app) sendRaw(ctx context.Context, data io.Reader) error {
	e, err := a.peerEndpoint(ctx, link.Initiator, pdu.SCH, "recv --raw")
	if err != nil {
		return err
	}
	return a.runRaw(ctx, e, func(raw *transfer.Raw, s *session.Session) error {
		if err := raw.Send(ctx, s, data); err != nil {
			return err
		}
		return s.Session.Close(ctx) // here a TMN that is lost, or a late refusal, is a failure
	})
}
