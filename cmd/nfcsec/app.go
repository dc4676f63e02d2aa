package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/config"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/serial"
)

// app is one run of the tool.
type app struct {
	*console
	environ []string
	system  pcsc.System
	serial  serial.Options
	// root is the machine's file system, in which doctor and hints look for drivers and USB devices.
	root fs.FS
	// interruptOnHangup, if set, makes SIGHUP end the run as Ctrl-C does.
	interruptOnHangup func()

	// cfg is nil until the command line has been parsed. If cfgErr is set, it is incomplete.
	cfg      *config.Config
	cfgErr   error
	cleanups []func() error
	// commandPath is the command that runs, such as "nfcsec keys issue".
	commandPath string
	// passphrases holds those already typed, so that the user is asked once for each file.
	passphrases map[string]string
	beeper      beeper
}

// Annotations of commands.
const (
	// anySettings marks a command that runs even if the settings are invalid.
	anySettings = "any-settings"
	// ownsHangup marks a command for which SIGHUP is not an interrupt.
	ownsHangup = "owns-hangup"
	// quietHangup marks a command that says nothing when SIGHUP ends it.
	quietHangup = "quiet-hangup"
)

// marked returns the Annotations of a command that has this one.
func marked(annotation string) map[string]string { return map[string]string{annotation: "yes"} }

// command builds the tree of all commands.
func (a *app) command() *cobra.Command {
	root := &cobra.Command{
		Use:   "nfcsec",
		Short: "Shared secrets and secure channels between two NFC devices",
		Long: `nfcsec runs NFC-SEC (ISO/IEC 13157) between two NFC devices, through PC/SC readers or PN532 boards.

The peer is the other device. At each touch, one end is the Initiator and the other the Target.
A PID names a kind of handshake, and follows from the credential; start with "nfcsec pair".

Each setting can be given as a flag, as an NFCSEC_* variable, or in the settings file.

Exit status: 0 done, 1 other failure, 2 usage, settings or credential files, 3 PC/SC or
reader, 4 no peer, link lost or no TTP, 5 a check failed or the peer refused, 130 interrupted.`,
		Example: `  nfcsec demo               # needs no reader
  nfcsec recv               # on one machine
  nfcsec send report.pdf    # on the other`,
		Version:            buildVersion().String(),
		SilenceErrors:      true,
		SilenceUsage:       true,
		DisableAutoGenTag:  true,
		DisableSuggestions: true, // withCommandSuggestion knows more words
		PersistentPreRunE:  a.prepare,
	}
	a.addSection(root, "Sessions", a.activateCommand(), a.sendCommand(), a.recvCommand(), a.connectCommand(), a.listenCommand(), a.demoCommand())
	a.addSection(root, "Credentials", a.pairCommand(), a.peersCommand(), a.keysCommand(), a.ttpCommand())
	a.addSection(root, "Diagnostics",
		a.readersCommand(), a.doctorCommand(), a.selftestCommand(), a.probeCommand(), a.conformCommand(), a.decodeCommand())
	a.addSection(root, "Cards", a.apduCommand(), a.smCommand())
	root.AddCommand(a.configCommand(), a.versionCommand(), a.completionCommand(), manCommand())
	config.AddGlobalFlags(root)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetFlagErrorFunc(suggestFlag)
	explainArguments(root)
	return root
}

// addSection adds commands that the help lists under one title.
func (a *app) addSection(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
		_ = cmd.RegisterFlagCompletionFunc("peer", a.completePeers) // it fails for a command without that flag
	}
}

// group is a command that only holds others.
func group(use, short, example string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: example, Annotations: marked(anySettings)}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		return unknownSubcommand(cmd, args[0])
	}
	cmd.AddCommand(commands...)
	return cmd
}

// prepare loads the settings before any command runs.
func (a *app) prepare(cmd *cobra.Command, args []string) error {
	a.commandPath = cmd.CommandPath()
	a.cfg, a.cfgErr = config.Load(cmd, a.environ)
	a.serial.Baud = a.cfg.Baud
	a.json = a.cfg.JSON
	a.quiet = a.cfg.Quiet
	a.verbose = a.cfg.Verbose
	a.beeper.on = a.cfg.Beep && meetsPeer(cmd)

	// Help and completion work whatever the settings are, and say nothing about them.
	switch cmd.Name() {
	case "help":
		if _, _, err := cmd.Root().Find(args); err != nil {
			return usagef("%v", withCommandSuggestion(cmd.Root(), err))
		}
		return nil
	case cobra.ShellCompRequestCmd:
		return nil
	}

	for _, warning := range a.cfg.Warnings {
		a.warn("%s", warning)
	}
	if cmd.Annotations[ownsHangup] == "" && a.interruptOnHangup != nil {
		a.interruptOnHangup()
	}
	if cmd.Annotations[anySettings] != "" {
		return nil
	}
	return a.cfgErr
}

func (a *app) host() reader.Host { return reader.Host{PCSC: a.system, Serial: a.serial} }

// cleanup adds a step for the end of the run. The last one added runs first.
func (a *app) cleanup(step func() error) { a.cleanups = append(a.cleanups, step) }

// run runs a command line, reports its first failure, and returns the exit status.
func (a *app) run(ctx context.Context, args []string) int {
	status := 0
	err := a.execute(ctx, args)
	if err != nil {
		status = a.report(err)
	}
	a.signalOutcome(ctx, cmp.Or(err, a.stdoutFailure()))
	for _, step := range slices.Backward(a.cleanups) {
		err := step()
		if err != nil && status == 0 {
			status = a.report(err)
		}
	}
	if a.stdoutErr != nil && status == 0 {
		status = a.report(fmt.Errorf("cannot write the result: %w", a.stdoutErr))
	}
	return status
}

// execute runs the command that args name, and returns the error to report.
func (a *app) execute(ctx context.Context, args []string) error {
	root := a.command()
	root.SetArgs(append([]string{}, args...)) // given nil, cobra would read os.Args
	cmd, err := root.ExecuteContextC(ctx)
	a.endProgress()
	a.commandPath = cmd.CommandPath()
	if err == nil {
		return nil
	}
	if a.cfg == nil {
		// The command line could not be parsed, so prepare has not run.
		a.json = slices.Contains(args, "--json") || slices.ContainsFunc(a.environ, asksForJSON)
		err = usagef("%v", withCommandSuggestion(cmd, err))
	}
	if cmd.Annotations[quietHangup] != "" && errors.Is(context.Cause(ctx), errHangup) {
		return statusError(explain.ExitInterrupted)
	}
	if ctx.Err() != nil {
		err = asInterrupt(err)
	}
	a.noteListenerEnd(cmd, err)
	return err
}

// asInterrupt replaces an error that an interrupt caused. It keeps only the news that a card may
// have counted a try of its PIN.
func asInterrupt(err error) error {
	if errors.Is(err, apdu.ErrPINTry) {
		return errors.Join(context.Canceled, apdu.ErrPINTry)
	}
	return context.Canceled
}

// asksForJSON reports whether a NAME=VALUE of the environment turns on JSON.
func asksForJSON(variable string) bool {
	name, value, _ := strings.Cut(variable, "=")
	on, _ := config.ParseBool(strings.TrimSpace(value))
	return name == "NFCSEC_JSON" && on
}
