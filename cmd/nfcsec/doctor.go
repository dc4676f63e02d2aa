package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/diag"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
)

func (a *app) doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this machine's set-up, and say how to fix it",
		Long: `Checks PC/SC, the readers, the settings, the credentials and the TTP. Each line is pass, warn
or fail, and it exits 1 on any fail. It changes nothing and prints nothing secret, so its
output can go into a bug report.`,
		Example:     "  nfcsec doctor\n  nfcsec doctor --profile field --json",
		Args:        cobra.NoArgs,
		Annotations: marked(anySettings),
		RunE: func(cmd *cobra.Command, _ []string) error {
			d := &doctor{app: a}
			a.notice("%s", buildVersion())
			d.machine(cmd.Context())
			d.setup(cmd.Context())
			if d.failed {
				return statusError(exitOther)
			}
			return nil
		},
	}
	config.AddFlags(cmd, append([]string{"reader", "role", "pid", "timeout", "trace"}, credentialFlags...)...)
	return cmd
}

type doctor struct {
	*app
	failed bool
	// optional makes a failure a warning: the udp air needs no PC/SC.
	optional bool
}

func (d *doctor) say(status, check, detail, fix string) {
	if d.optional && status == "fail" {
		status = "warn"
	}
	d.failed = d.failed || status == "fail"
	rows := [][]string{row(fmt.Sprintf("%s  %-11s  %s", status, check, detail))}
	for _, line := range hintLines(fix) {
		rows = append(rows, row(fmt.Sprintf("%19s%s", "", line)))
	}
	result(d.console, struct {
		Check  string `json:"check"`
		Status string `json:"status"`
		Detail string `json:"detail"`
		Fix    string `json:"fix,omitempty"`
	}{check, status, detail, fix}, rows...)
}

func (d *doctor) pass(check, detail string) { d.say("pass", check, detail, "") }

func (d *doctor) fail(check string, err error) {
	d.say("fail", check, err.Error(), d.diagnose(err).hint)
}

// machine checks from the library up. What lies behind a failure cannot be checked, and is left out.
func (d *doctor) machine(ctx context.Context) {
	if d.cfg.Source("trace") != config.FromFlag {
		d.cfg.Trace = "" // it holds the session that just failed
	}
	tap, err := d.tap()
	if err != nil {
		d.fail("trace", err)
	}
	infos, err := reader.List(ctx, d.system, tap)
	forbidden := errors.Is(err, pcsc.ErrSecurityViolation)
	for _, info := range infos {
		forbidden = forbidden || errors.Is(info.Err, pcsc.ErrSecurityViolation)
	}
	if strings.HasPrefix(d.cfg.Reader, reader.UDPPrefix) {
		d.optional = true
		defer func() { d.optional = false }()
	}
	for _, step := range []struct {
		check, good string
		err         error
		failed      bool
	}{
		{"library", "the PC/SC library loads", err, errors.Is(err, pcsc.ErrNoLibrary)},
		{"daemon", "the PC/SC service answers", err, err != nil && !forbidden},
		{"permission", "this user may use it, as far as polkit and the system go", pcsc.ErrSecurityViolation, forbidden},
	} {
		if step.failed {
			d.fail(step.check, step.err)
			d.modules()
			return
		}
		d.pass(step.check, step.good)
	}
	d.modules()
	d.readerChecks(infos)
}

func (d *doctor) modules() {
	if d.system.OS() != "linux" {
		return
	}
	for _, r := range diag.USBReaders(d.root) {
		if r.Module != "" && !r.Unsupported {
			d.say("fail", "modules", fmt.Sprintf("the kernel module %s holds the %s", r.Module, r.Model), fmt.Sprintf(unloadModule, r.Module))
			return
		}
	}
	if diag.ModuleLoaded(d.root, "pn533_usb") {
		d.say("warn", "modules", "the kernel module pn533_usb is loaded, and may take an ACR122U when it is plugged in", fmt.Sprintf(unloadModule, "pn533_usb"))
		return
	}
	d.pass("modules", "no kernel NFC driver holds a reader")
}

func (d *doctor) readerChecks(infos []reader.Info) {
	var names []string
	for _, info := range infos {
		names = append(names, info.Name)
	}
	var candidates []reader.Info
	spec := d.cfg.Reader
	if strings.HasPrefix(spec, reader.UDPPrefix) {
		spec = ""
	}
	for _, i := range reader.Matching(names, spec) {
		if !errors.Is(infos[i].Err, reader.ErrUnsupported) {
			candidates = append(candidates, infos[i])
		}
	}
	switch {
	case len(infos) == 0:
		d.fail("readers", reader.ErrNoReader)
	case len(reader.Matching(names, spec)) == 0 && spec != "":
		d.fail("readers", fmt.Errorf("%w: none of %q matches %q", reader.ErrNoMatch, names, spec))
	case len(candidates) == 0:
		d.fail("readers", fmt.Errorf("%q: %w", names, reader.ErrUnsupported))
	default:
		d.pass("readers", fmt.Sprintf("%q", names))
	}
	for _, info := range candidates {
		if errors.Is(info.Err, pcsc.ErrEscapesOff) || errors.Is(info.Err, pcsc.ErrNoEscapes) || errors.Is(info.Err, pcsc.ErrSharingViolation) {
			d.fail("escapes", fmt.Errorf("%q: %w", info.Name, info.Err))
			continue
		}
		if info.Err != nil {
			d.fail("firmware", fmt.Errorf("%q: %w", info.Name, info.Err))
			continue
		}
		d.pass("escapes", fmt.Sprintf("%q takes commands with no card present", info.Name))
		if detail := fmt.Sprintf("%q: driver %s", info.Name, identityOf(info)); info.PollingOff {
			d.say("warn", "firmware", detail, pollingOffHint)
		} else {
			d.pass("firmware", detail)
		}
	}
}
