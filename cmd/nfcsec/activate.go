package main

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nfcsec/internal/command"
	"nfcsec/internal/derive"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/safefile"
	"nfcsec/internal/session"
)

type activateOptions struct {
	keepListening bool
	form          secretForm

	// The secret goes to each of these that is set.
	showSecret bool
	secretOut  string
	command    *command.Command
}

func (a *app) activateCommand() *cobra.Command {
	o := activateOptions{form: secretForm{encoding: hexEncoding}}
	cmd := &cobra.Command{
		Use:   "activate [flags] [-- COMMAND [ARG...]]",
		Short: "Run one handshake, and report the session or pass its secret to a command",
		Long: `Runs one NFC-SEC handshake and reports the session. With the service sse, both ends then
hold the same 16-byte secret, which is shown, saved or given to a command only if you ask.
With --derive, a key for one program takes the place of that secret.

The command runs after a confirmed handshake, and reads the secret from its standard input.
NFC_AUTHENTICATED, NFC_PEER and NFC_FINGERPRINT tell it about the peer.`,
		Example: `  nfcsec activate --role target          # on one machine
  nfcsec activate                        # on the other
  nfcsec activate --psk-file team.psk --secret-out secret.hex --json
  nfcsec activate --paired --derive wg0 --encoding base64 -- wg set wg0 peer KEY preshared-key /dev/stdin`,
		Args: onlyCommandArgs,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			o.command, err = findCommand(cmd, args)
			if err != nil {
				return err
			}
			if err := a.checkActivate(o, cmd.Flags()); err != nil {
				return err
			}
			return a.activate(cmd.Context(), o)
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.showSecret, "show-secret", false, "print the shared secret")
	flags.StringVar(&o.secretOut, "secret-out", "", "write the shared secret to a new `file`")
	flags.StringVar(&o.form.label, "derive", "", "in place of the secret, hand over a key for this `label`, which both ends must give")
	flags.IntVar(&o.form.length, "length", derive.DefaultLength, "the length of the derived key, in `bytes`")
	flags.Var(&o.form.encoding, "encoding", "the `form` of the secret or key: hex, base64 or raw")
	flags.BoolVar(&o.keepListening, "keep-listening", false, "run handshakes until interrupted")
	addSessionFlags(cmd, "service", "role")
	_ = cmd.RegisterFlagCompletionFunc("encoding", cobra.FixedCompletions(secretEncodings, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

// checkActivate finds the mistakes that would otherwise show only after the touch.
func (a *app) checkActivate(o activateOptions, flags *pflag.FlagSet) error {
	if err := o.form.check(flags); err != nil {
		return err
	}
	handsOver := o.showSecret || o.secretOut != "" || o.command != nil
	namesForm := slices.ContainsFunc([]string{"derive", "encoding"}, flags.Changed)
	wantsSecret := handsOver || namesForm
	switch {
	case wantsSecret && a.cfg.Service == pdu.SCH:
		return usagef("only --service sse has a secret to hand over")
	case namesForm && !handsOver:
		return usagef("nothing takes the secret; add --secret-out FILE, --show-secret or -- COMMAND")
	case o.showSecret && o.form.encoding == rawEncoding:
		return usagef("--show-secret prints text, so it cannot go with --encoding raw; use hex or base64")
	case o.secretOut != "" && o.keepListening:
		return usagef("--secret-out holds one secret, so it cannot go with --keep-listening")
	case o.secretOut != "":
		return checkNew(o.secretOut)
	}
	return nil
}

func (a *app) activate(ctx context.Context, o activateOptions) error {
	return a.runListener(ctx, listener{
		keepListening: o.keepListening,
		prepare: func() (session.Settings, session.Request, error) {
			return a.preparePeer(ctx, link.Initiator, a.cfg.Service, o.counterpart())
		},
		serveOne: func(e endpoint) error { return a.activateOnce(ctx, e, o) },
	})
}

// counterpart is what the peer should run. With another label or length, it would get another key.
func (o activateOptions) counterpart() string {
	if o.form.label == "" {
		return "activate"
	}
	words := "activate --derive " + quoted(o.form.label)
	if o.form.length != derive.DefaultLength {
		words += " --length " + strconv.Itoa(o.form.length)
	}
	if o.form.encoding != hexEncoding {
		words += " --encoding " + string(o.form.encoding)
	}
	return words + " --secret-out FILE"
}

func (a *app) activateOnce(ctx context.Context, e endpoint, o activateOptions) error {
	s, err := e.Establish(ctx, e.request)
	if err != nil {
		return err
	}
	report := describe(s)
	secret, formErr := o.form.of(s)
	defer clear(secret)
	// Until the session's end, the Initiator may still refuse the Target's last PDU.
	refusal := s.AwaitEnd(ctx)
	s.Close(ctx)
	if err := cmp.Or(refusal, formErr); err != nil {
		return err
	}
	if err := a.handOver(ctx, e, o, report, secret); err != nil {
		return sessionError{err, report}
	}
	return nil
}

// handOver reports a confirmed session, and gives its secret to all that should have it.
func (a *app) handOver(ctx context.Context, e endpoint, o activateOptions, report sessionReport, secret []byte) error {
	if o.secretOut != "" {
		if err := safefile.Create(o.secretOut, secret, 0o600); err != nil {
			return err
		}
	}
	a.reportActivation(o, report, secret)
	a.caution(report)
	if o.command == nil {
		return nil
	}
	return a.runWithSecret(ctx, e, o, report, secret)
}

type activationReport struct {
	sessionReport
	Time   time.Time `json:"time"`
	Derive string    `json:"derive,omitempty"`
	Secret string    `json:"secret,omitempty"`
}

func (a *app) reportActivation(o activateOptions, r sessionReport, secret []byte) {
	asked := a.json || o.showSecret
	if a.quiet && o.command != nil && !asked {
		return // standard output is the command's alone
	}
	report := activationReport{sessionReport: r, Time: resultTime(), Derive: o.form.label}
	rows := r.rows()
	if report.Derive != "" {
		rows = append(rows, row("derived for", report.Derive))
	}
	if o.showSecret {
		report.Secret = shownSecret(secret)
		rows = append(rows, row("secret", report.Secret))
	}
	result(a.console, report, rows...)
}

// runWithSecret runs the command, and signals the touch meanwhile. A single run leaves the reader to
// the command as soon as it can.
func (a *app) runWithSecret(ctx context.Context, e endpoint, o activateOptions, report sessionReport, secret []byte) error {
	input, closePipe, err := secretPipe(secret)
	if err != nil {
		return err
	}
	defer closePipe()
	options := a.commandOptions(report)
	options.Stdin = input
	options.Stdout = a.stdout
	if a.json {
		options.Stdout = a.stderr
	}

	if !o.keepListening && !a.beeper.on {
		a.closeEndpoint(e)
	}
	process, err := o.command.Start(ctx, options)
	if err != nil {
		return err
	}
	a.signalOutcome(ctx, nil)
	if !o.keepListening {
		a.closeEndpoint(e)
	}
	return process.Wait()
}
