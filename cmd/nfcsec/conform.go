package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/diag/conform"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
)

type conformOptions struct {
	pattern, junit string
	list           bool
}

func (a *app) conformCommand() *cobra.Command {
	var o conformOptions
	cmd := &cobra.Command{
		Use:   "conform",
		Short: "Test how another implementation follows the protocol",
		Long: `Runs good sessions, and then one fault at a time, each on a new link. As the Initiator it
tests a Target (the standard's Recipient), on each PID that it has credentials for. As the Target
it tests an Initiator (its Sender), on the PID and service that it asks for. Any failure is exit 1.
If a credential is named, a Target that lacks it fails.

The peer must come back after each case: for nfcsec, run "recv --raw --keep-listening" or
"activate --keep-listening". This suite is nfcsec's own. It is not ECMA-415, and certifies nothing.`,
		Example: `  nfcsec conform
  nfcsec conform --role target --psk-file team.psk --junit report.xml
  nfcsec conform --run '^(point|sequence)/pid2' --json
  nfcsec conform --list --pid 4`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.conform(cmd.Context(), o) },
	}
	cmd.Flags().StringVar(&o.pattern, "run", "", "run only the cases whose names match this regular `expression`")
	cmd.Flags().StringVar(&o.junit, "junit", "", "also write JUnit XML to `file`; with -, write only that, to standard output")
	cmd.Flags().BoolVar(&o.list, "list", false, "list the cases, and run none")
	addSessionFlags(cmd, "service", "role")
	cmd.Flags().Lookup("service").DefValue = "both"
	return cmd
}

func (a *app) conform(ctx context.Context, o conformOptions) error {
	pattern, err := regexp.Compile(o.pattern)
	if err != nil {
		return usagef("--run: %v", err)
	}
	role := cmp.Or(a.cfg.Role, link.Initiator)
	pids := a.equippedPIDs()
	if role == link.AutoRole {
		return usagef("conform tests one role at a time; pass --role initiator or --role target")
	}
	suite := conform.Suite{Required: a.cfg.PIDs, Credentials: a.requiredPIDs(), Selected: pattern.MatchString}
	suite.CredentialsUnused = func(asked pdu.PID) {
		a.warn("the peer asks for %v, so the credential is not tested; with --pid, any other PID is a failure", asked)
	}
	var selected []conform.Case
	for _, pid := range slices.Sorted(slices.Values(pids)) {
		for _, service := range a.services() {
			subject := conform.Subject{PID: pid, Service: service}
			suite.Subjects = append(suite.Subjects, subject)
			for _, c := range conform.Cases(subject, role) {
				if suite.Selected(c.Name) {
					selected = append(selected, c)
				}
			}
		}
	}
	switch {
	case len(selected) == 0:
		return usagef("--run %q matches no case; --list shows their names", o.pattern)
	case o.list:
		for _, c := range selected {
			a.showCase(conform.Result{Case: c})
		}
		return nil
	case o.junit != "" && o.junit != "-":
		if err := checkReport(o.junit); err != nil {
			return err
		}
	}
	settings, request, err := a.prepareSession(ctx, role, pdu.SCH, pids)
	if err != nil {
		return err
	}
	settings.Opened = func(info reader.Info, _ link.Role) { a.notice("waiting as the %s on %q", role, info.Name) }
	if o.junit == "-" {
		a.takeStdout()
	}
	e, err := a.openEndpoint(ctx, settings, request)
	if err != nil {
		return err
	}
	suite.Endpoint, suite.Request = e.Endpoint, e.request
	var results []conform.Result
	counts := map[conform.Outcome]int{}
	suite.Report = func(r conform.Result) {
		results = append(results, r)
		counts[r.Outcome]++
		wanted := a.json || !a.quiet || r.Outcome == conform.Fail
		if wanted && o.junit != "-" {
			a.showCase(r)
		}
	}
	err = suite.Run(ctx)
	if len(results) == 0 {
		return err
	}
	if errors.Is(err, session.ErrNoPeer) {
		err = explain.As(explain.PeerDidNotReturn, err)
	}
	a.notice("%d passed, %d failed, %d skipped", counts[conform.Pass], counts[conform.Fail], counts[conform.Skip])
	if o.junit != "" {
		writeErr := a.writeJUnit(o.junit, results, err)
		if err == nil {
			err = writeErr
		}
	}
	if err == nil && counts[conform.Fail] > 0 {
		err = statusError(explain.ExitOther)
	}
	return err
}

func (a *app) showCase(r conform.Result) {
	basis := r.Clause
	if r.Basis != conform.Text {
		basis += " [" + string(r.Basis) + "]"
	}
	summary := fmt.Sprintf("%-4s  %-45s  %s; sent %s; expected %s", r.Outcome, r.Name, basis, r.Sent, r.Expected)
	if r.Seen != "" {
		summary += "; saw " + r.Seen
	}
	result(a.console, struct {
		Name     string          `json:"name"`
		Group    string          `json:"group"`
		Result   conform.Outcome `json:"result,omitempty"`
		Clause   string          `json:"clause"`
		Basis    conform.Basis   `json:"basis"`
		Sent     string          `json:"sent"`
		Expected string          `json:"expected"`
		Seen     string          `json:"seen,omitempty"`
	}{r.Name, r.Group, r.Outcome, r.Clause, r.Basis, r.Sent, r.Expected, r.Seen}, row(strings.TrimSpace(summary)))
}
