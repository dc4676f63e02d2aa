package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/safefile"
)

type activateOptions struct {
	showSecret, keepListening bool
	secretOut                 string
}

func (a *app) activateCommand() *cobra.Command {
	var o activateOptions
	cmd := &cobra.Command{
		Use:   "activate",
		Short: "Run one handshake, and report the session",
		Long: `Runs one NFC-SEC handshake and reports the session. With the service sse, both ends then
hold the same 16-byte secret, which is shown or saved only if you ask.`,
		Example: `  nfcsec activate --role target          # on one machine
  nfcsec activate                        # on the other
  nfcsec activate --psk-file team.psk --secret-out secret.hex --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.activate(cmd.Context(), o) },
	}
	cmd.Flags().BoolVar(&o.showSecret, "show-secret", false, "print the shared secret")
	cmd.Flags().StringVar(&o.secretOut, "secret-out", "", "write the shared secret to a new `file`, in hex")
	cmd.Flags().BoolVar(&o.keepListening, "keep-listening", false, "run handshakes until interrupted")
	addSessionFlags(cmd, "service", "role")
	return cmd
}

func (a *app) activate(ctx context.Context, o activateOptions) error {
	switch {
	case a.cfg.Service == pdu.SCH && (o.showSecret || o.secretOut != ""):
		return usagef("only --service sse has a secret to hand over")
	case o.secretOut != "" && o.keepListening:
		return usagef("--secret-out holds one secret, so it cannot go with --keep-listening")
	case o.secretOut != "":
		if err := checkNew(o.secretOut); err != nil {
			return err
		}
	}
	e, err := a.peerEndpoint(ctx, link.Initiator, a.cfg.Service, "activate")
	if err != nil {
		return err
	}
	return a.serve(ctx, e, o.keepListening, func(e endpoint) error { return a.activateOnce(ctx, e, o) })
}

func (a *app) activateOnce(ctx context.Context, e endpoint, o activateOptions) error {
	s, err := e.Establish(ctx, e.request)
	if err != nil {
		return err
	}
	secret, report := s.Secret(), struct {
		sessionReport
		Secret hexBytes `json:"secret,omitempty"`
	}{sessionReport: describe(s)}
	defer clear(secret)
	err = s.AwaitEnd(ctx)
	if s.Close(ctx); err == nil && o.secretOut != "" {
		err = safefile.Create(o.secretOut, fmt.Appendf(nil, "%x\n", secret), 0o600)
	}
	if err != nil {
		return err
	}
	rows := report.rows()
	if o.showSecret {
		report.Secret = secret
		rows = append(rows, row("secret", report.Secret.String()))
	}
	result(a.console, report, rows...)
	a.caution(report.sessionReport)
	return nil
}
