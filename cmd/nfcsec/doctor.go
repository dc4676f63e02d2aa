package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/diag"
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
		RunE:        func(cmd *cobra.Command, _ []string) error { return a.doctor(cmd.Context()) },
	}
	config.AddFlags(cmd, append([]string{"reader", "baud", "role", "pid", "timeout", "trace"}, credentialFlags...)...)
	return cmd
}

func (a *app) doctor(ctx context.Context) error {
	d := &doctor{app: a}
	a.notice("%s", buildVersion())
	d.machine(ctx)
	d.setup(ctx)
	if d.failed {
		return statusError(explain.ExitOther)
	}
	return nil
}

// A doctor prints checks, and remembers whether any of them failed.
type doctor struct {
	*app
	failed bool
	// printed has the lines of fixes that are already on the screen, as checks can share a cause.
	printed []string
}

func (d *doctor) show(c diag.Check) {
	fix := ""
	if c.Err != nil {
		fix = d.explain(c.Err).Hint
	}
	d.say(c.Status, c.Name, c.Detail, fix)
}

func (d *doctor) say(status diag.Status, check, detail, fix string) {
	if status == diag.Fail {
		d.failed = true
	}
	rows := [][]string{row(fmt.Sprintf("%s  %-11s  %s", status, check, detail))}
	for _, line := range hintLines(fix) {
		if !d.hasPrinted(line) {
			rows = append(rows, row(fmt.Sprintf("%19s%s", "", line)))
		}
	}
	d.printed = append(d.printed, hintLines(fix)...)
	result(d.console, struct {
		Check  string      `json:"check"`
		Status diag.Status `json:"status"`
		Detail string      `json:"detail"`
		Fix    string      `json:"fix,omitempty"`
	}{check, status, detail, fix}, rows...)
}

// hasPrinted allows for words that lead in to the same command.
func (d *doctor) hasPrinted(line string) bool {
	return slices.ContainsFunc(d.printed, func(earlier string) bool { return strings.HasSuffix(line, earlier) })
}

func (d *doctor) pass(check, detail string) { d.say(diag.Pass, check, detail, "") }

func (d *doctor) fail(check string, err error) { d.show(diag.Failed(check, err)) }

// machine checks PC/SC and the readers.
func (d *doctor) machine(ctx context.Context) {
	if d.cfg.Source("trace") != config.FromFlag {
		d.cfg.Trace = "" // a trace from the settings may hold the session that just failed
	}
	tap, err := d.tap()
	if err != nil {
		d.fail("trace", err)
	}
	machine := diag.Machine{System: d.system, Serial: d.serial, Root: d.root, Reader: d.cfg.Reader, Role: d.cfg.Role, Tap: tap}
	for _, c := range machine.Check(ctx) {
		d.show(c)
	}
}
