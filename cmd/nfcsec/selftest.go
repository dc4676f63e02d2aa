package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/diag"
	"nfcsec/internal/link"
	"nfcsec/internal/reader"
)

func (a *app) selftestCommand() *cobra.Command {
	var readers []string
	var report string
	cmd := &cobra.Command{
		Use:   "selftest",
		Short: "Try two readers on this machine against each other",
		Long: `With two readers held together, tries each pair of routes at each rate and frame size, and
prints what works, how fast, and the best flags. It exits 1 if nothing works.

--report writes one archive for a bug report, whatever happens: the table, the output of
doctor, and traces of the failures. The test uses none of your keys.`,
		Example: `  nfcsec selftest
  nfcsec selftest --report report.zip
  nfcsec selftest --reader 0 --reader serial:/dev/ttyUSB0 --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if readers == nil && a.cfg.Reader != "" {
				readers = []string{a.cfg.Reader}
			}
			if len(readers) > 2 || slices.Contains(readers, "") {
				return usagef("give --reader at most twice, each time with a reader")
			}
			if cmd.Flags().Changed("report") {
				return a.selftestReport(cmd.Context(), readers, report)
			}
			_, err := a.selftest(cmd.Context(), readers)
			return err
		},
	}
	cmd.Flags().StringArrayVar(&readers, "reader", nil, "one `reader` of the two; may repeat (default: the usable PC/SC readers)")
	cmd.Flags().StringVar(&report, "report", "", "write a new `file` for a bug report: a zip, or by its name a .tar.gz")
	config.AddFlags(cmd, "baud")
	return cmd
}

const trialRow = "%-15s %-12s %6s %6s  %-11s %s"

func (a *app) selftest(ctx context.Context, readers []string) (trials []diag.Trial, err error) {
	pair, err := diag.Pair(ctx, a.host(), readers)
	if err != nil {
		return nil, err
	}
	plan := diag.Plan(pair)
	a.notice("hold the two readers flat together for %d trials", len(plan))
	if !a.json {
		a.print("A: %s", pair[0].Name)
		a.print("B: %s", pair[1].Name)
		a.print(trialRow, "initiator", "target", "kbit/s", "frame", "goodput", "ms for a command (initiator, target)")
	}
	err = diag.SelfTest(ctx, a.host(), plan, func(t diag.Trial) {
		trials = append(trials, t)
		a.showTrial(t, t.Initiator.Reader.Name == pair[0].Name)
	})
	best, found := diag.Best(trials)
	if found {
		a.showBestFlags(best)
	} else if err == nil {
		err = explain.As(explain.NothingWorks, errors.New("no link settings work between these two readers"))
	}
	return trials, err
}

func (a *app) showBestFlags(best diag.Trial) {
	flags := struct {
		Initiator string `json:"best_initiator"`
		Target    string `json:"best_target"`
	}{flagsOf(best.Initiator, link.Initiator), flagsOf(best.Target, link.Target)}
	if best.Rate != 0 {
		flags.Initiator += fmt.Sprint(" --bitrate ", best.Rate)
	}
	flags.Initiator += fmt.Sprint(" --frame-size ", best.FrameSize)
	result(a.console, flags, row(), row("best flags:"), row("  "+flags.Initiator), row("  "+flags.Target))
}

func flagsOf(end diag.End, role link.Role) string {
	return fmt.Sprintf("--reader %s --role %s --route %s", quoted(end.Reader.Name), role, end.Route)
}

type trialEndReport struct {
	Reader  string       `json:"reader"`
	Route   reader.Route `json:"route"`
	Command float64      `json:"command_ms,omitempty"`
}

func describeTrialEnd(e diag.End) trialEndReport {
	return trialEndReport{Reader: e.Reader.Name, Route: e.Route, Command: milliseconds(e.Command)}
}

type trialReport struct {
	Initiator trialEndReport `json:"initiator"`
	Target    trialEndReport `json:"target"`
	Bitrate   link.Rate      `json:"bitrate"`
	FrameSize int            `json:"frame_size"`
	Works     bool           `json:"works"`
	Goodput   int64          `json:"goodput,omitempty"`
	Problem   string         `json:"problem,omitempty"`
}

// showTrial prints one row of the table, in which the readers are called A and B.
func (a *app) showTrial(t diag.Trial, initiatorIsA bool) {
	report := trialReport{
		Initiator: describeTrialEnd(t.Initiator), Target: describeTrialEnd(t.Target),
		Bitrate: t.Rate, FrameSize: t.FrameSize, Works: t.Err == nil, Goodput: int64(t.Goodput),
	}
	from, to := "A ", "B "
	if !initiatorIsA {
		from, to = to, from
	}
	rate := "-"
	if t.Rate != 0 {
		rate = fmt.Sprint(t.Rate)
	}
	outcome := size(report.Goodput) + "/s"
	detail := fmt.Sprintf("%.1f, %.1f", report.Initiator.Command, report.Target.Command)
	if t.Err != nil {
		report.Problem = t.Err.Error()
		outcome = "fails"
		detail = report.Problem
	}
	text := fmt.Sprintf(trialRow, from+string(t.Initiator.Route), to+string(t.Target.Route), rate, strconv.Itoa(t.FrameSize), outcome, detail)
	result(a.console, report, row(text))
}
