package main

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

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
	// interruptOnHangup makes SIGHUP end the run as Ctrl-C does.
	interruptOnHangup func()
	root              fs.FS // the machine's files, for diagnosis

	cfg      *config.Config
	cfgErr   error
	cleanups []func() error
	// commandPath is the command that runs, such as "nfcsec keys issue".
	commandPath string
	// passphrases spares the user a second prompt for one file.
	passphrases map[string]string
}

// Annotations of commands.
const (
	// anySettings marks a command that runs even if the settings are invalid.
	anySettings = "any-settings"
	// ownsHangup marks a command for which SIGHUP is not an interrupt.
	ownsHangup = "owns-hangup"
)

func marked(annotation string) map[string]string { return map[string]string{annotation: "yes"} }

func (a *app) command() *cobra.Command {
	root := &cobra.Command{
		Use:   "nfcsec",
		Short: "Shared secrets and secure channels between two NFC devices",
		Long: `nfcsec runs NFC-SEC (ISO/IEC 13157) between two NFC devices, through PC/SC readers or PN532 boards.

Every setting is a flag, an NFCSEC_* variable, or a key in the settings file.

Exit status: 0 done, 1 other failure, 2 usage, settings or credential files, 3 PC/SC or
reader, 4 no peer, link lost or no TTP, 5 a check failed or the peer refused, 130 interrupted.`,
		Example: `  nfcsec demo               # needs no reader
  nfcsec recv               # on one machine
  nfcsec send report.pdf    # on the other`,
		Version:           buildVersion().String(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		DisableAutoGenTag: true,
		PersistentPreRunE: a.prepare,
	}
	for _, g := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Sessions", []*cobra.Command{a.activateCommand(), a.sendCommand(), a.recvCommand(), a.demoCommand()}},
		{"Credentials", []*cobra.Command{a.pairCommand(), a.peersCommand(), a.keysCommand(), a.ttpCommand()}},
		{"Diagnostics", []*cobra.Command{a.readersCommand(), a.doctorCommand(), a.selftestCommand(), a.probeCommand(), a.conformCommand(), a.decodeCommand()}},
		{"Cards", []*cobra.Command{a.apduCommand(), a.smCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: g.title, Title: g.title + ":"})
		for _, cmd := range g.commands {
			cmd.GroupID = g.title
			root.AddCommand(cmd)
			_ = cmd.RegisterFlagCompletionFunc("peer", a.completePeers) // not every command has it
		}
	}
	root.AddCommand(a.configCommand(), a.versionCommand(), a.completionCommand(), manCommand())
	config.AddGlobalFlags(root)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetFlagErrorFunc(suggestFlag)
	return root
}

// group is a command that only holds others.
func group(use, short, example string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: example, Annotations: marked(anySettings), SuggestionsMinimumDistance: 2}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		if suggestion := cmd.SuggestionsFor(args[0]); len(suggestion) > 0 {
			return usagef("unknown command %q; did you mean %q?", args[0], suggestion[0])
		}
		return usagef("unknown command %q", args[0])
	}
	cmd.AddCommand(commands...)
	return cmd
}

func suggestFlag(cmd *cobra.Command, err error) error {
	name, unknown := strings.CutPrefix(err.Error(), "unknown flag: --")
	var known []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { known = append(known, f.Name) })
	if suggestion := config.Closest(name, known); unknown && suggestion != "" {
		return fmt.Errorf("%w; did you mean --%s?", err, suggestion)
	}
	return err
}

func (a *app) prepare(cmd *cobra.Command, args []string) error {
	a.commandPath = cmd.CommandPath()
	a.cfg, a.cfgErr = config.Load(cmd, a.environ)
	a.serial.Baud = a.cfg.Baud
	a.json, a.quiet, a.verbose = a.cfg.JSON, a.cfg.Quiet, a.cfg.Verbose
	if _, _, err := cmd.Root().Find(args); cmd.Name() == "help" && err != nil {
		return usagef("there is no command %q", args[0])
	}
	if cmd.Name() == "help" || cmd.Name() == cobra.ShellCompRequestCmd {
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

// cleanup adds a step for the end of the run. The last one added comes first.
func (a *app) cleanup(step func() error) { a.cleanups = append(a.cleanups, step) }

func asksForJSON(variable string) bool {
	name, value, _ := strings.Cut(variable, "=")
	on, _ := config.ParseBool(strings.TrimSpace(value))
	return name == "NFCSEC_JSON" && on
}

func (a *app) run(ctx context.Context, args []string) int {
	root := a.command()
	root.SetArgs(append([]string{}, args...))
	cmd, err := root.ExecuteContextC(ctx)
	a.endProgress()
	if err != nil && a.cfg == nil { // the command line could not be read
		a.json = slices.Contains(args, "--json") || slices.ContainsFunc(a.environ, asksForJSON)
		err = usagef("%s", strings.Join(strings.Fields(strings.Replace(err.Error(), "\n\nDid you mean this?", "; did you mean:", 1)), " "))
	}
	if err != nil && ctx.Err() != nil {
		err = context.Canceled
	}
	a.commandPath = cmd.CommandPath()
	status := 0
	if err != nil {
		status = a.report(err)
	}
	for _, step := range slices.Backward(a.cleanups) {
		if err := step(); err != nil && status == 0 {
			status = a.report(err)
		}
	}
	if a.stdoutErr != nil && status == 0 {
		status = a.report(fmt.Errorf("cannot write the result: %w", a.stdoutErr))
	}
	return status
}
