package main

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/credential"
	"nfcsec/internal/diag"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
)

const maxCount = 1_000_000

func (a *app) probeCommand() *cobra.Command {
	var count int
	cmd := &cobra.Command{
		Use:   "probe",
		Short: "Report what is on the reader, and which handshakes it accepts",
		Long: `Activates a Target, and offers it each PID and service on a link of its own; --pid and
--service narrow that. A peer that is nfcsec needs --keep-listening to answer more than one.

With --count it then repeats one handshake that worked, and exits 1 unless all succeed. If a
credential is named, that handshake uses it, and a device that lacks it fails.`,
		Example: "  nfcsec probe\n  nfcsec probe --pid 2 --service sch --count 100 --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			inRange := count >= 1 && count <= maxCount
			if cmd.Flags().Changed("count") && !inRange {
				return usagef("--count must be from 1 to %d", maxCount)
			}
			return a.probe(cmd.Context(), count)
		},
	}
	cmd.Flags().IntVar(&count, "count", 0, "repeat a handshake `N` times, and report its success rate and latency")
	addSessionFlags(cmd, "service")
	cmd.Flags().Lookup("service").DefValue = "both"
	return cmd
}

// equippedPIDs are the PIDs that were named, or else all that there are credentials for, the
// likeliest first.
func (a *app) equippedPIDs() []pdu.PID {
	return a.addUnlessNamed(a.pids(), pdu.PID2, pdu.PID1)
}

// addUnlessNamed adds the PIDs that are missing from a list, unless the user has named the PIDs.
func (a *app) addUnlessNamed(pids []pdu.PID, more ...pdu.PID) []pdu.PID {
	if a.cfg.PIDs != nil {
		return pids
	}
	pids = slices.Clone(pids)
	for _, pid := range more {
		if !slices.Contains(pids, pid) {
			pids = append(pids, pid)
		}
	}
	return pids
}

func (a *app) lacksCredentialFor(pid pdu.PID) bool {
	return credential.Authenticates(pid) && !slices.Contains(a.cfg.CredentialPIDs(), pid)
}

// requiredPIDs are those under which a device must prove a credential to pass --count.
func (a *app) requiredPIDs() []pdu.PID {
	return slices.DeleteFunc(a.cfg.CredentialPIDs(), func(pid pdu.PID) bool { return !slices.Contains(a.pids(), pid) })
}

// offers lists each service under each PID to probe, beginning with the given ones.
func (a *app) offers(first []pdu.PID) []diag.Offer {
	var offers []diag.Offer
	for _, pid := range a.addUnlessNamed(first, pdu.PIDs()...) {
		for _, service := range a.services() {
			offers = append(offers, diag.Offer{PID: pid, Service: service})
		}
	}
	return offers
}

// services are the one that was named, or else both.
func (a *app) services() []pdu.Service {
	if a.cfg.Source("service") == config.FromDefault {
		return []pdu.Service{pdu.SCH, pdu.SSE}
	}
	return []pdu.Service{a.cfg.Service}
}

func (a *app) probe(ctx context.Context, count int) error {
	// A pass without authentication must not hide a setting that asked for it.
	if count > 0 && len(a.requiredPIDs()) == 0 {
		if err := a.credentials(ctx).CheckIntent(a.pids()); err != nil {
			return err
		}
	}
	pids := a.equippedPIDs()
	// A PID without its credentials can still be asked for.
	equipped := slices.DeleteFunc(slices.Clone(pids), a.lacksCredentialFor)
	settings, request, err := a.prepareSession(ctx, link.Initiator, pdu.SCH, equipped)
	if err != nil {
		return err
	}
	settings.Opened = func(info reader.Info, _ link.Role) { a.notice("looking for a Target on %q", info.Name) }
	// A card or tag ends the search, and is the result.
	looking, stopLooking := context.WithCancelCause(ctx)
	defer stopLooking(nil)
	settings.NotPeer = stopLooking
	e, err := a.openEndpoint(ctx, settings, request)
	if err != nil {
		return err
	}
	survey, err := diag.Probe(looking, e.Endpoint, e.request, a.offers(pids))
	if notPeer, ok := errors.AsType[*link.NotPeerError](context.Cause(looking)); ok {
		result(a.console, struct {
			DEP    bool   `json:"dep"`
			Device string `json:"device"`
		}{false, notPeer.What}, row("device", notPeer.What), row("NFC-DEP", "no"))
		return notPeer
	}
	if err != nil {
		return err
	}
	report := describeSurvey(survey)
	incomplete := slices.ContainsFunc(survey.Offers, func(o diag.Offer) bool { return o.Answer == diag.NotTried })
	if incomplete && !report.LLCP {
		a.notice("the peer stopped coming back before all was asked; if it is nfcsec, give it --keep-listening")
	}
	if count > 0 {
		report.Handshakes, err = a.soak(ctx, e, survey, count)
	}
	result(a.console, report, report.rows()...)
	return err
}

// soak repeats a handshake that the survey confirmed.
func (a *app) soak(ctx context.Context, e endpoint, survey *diag.Survey, count int) (*soakReport, error) {
	o, err := survey.ToRepeat(a.requiredPIDs())
	if err != nil {
		a.warn("%v", err)
		return nil, statusError(explain.ExitOther)
	}
	e.request.Sec.PIDs = []pdu.PID{o.PID}
	e.request.Sec.Service = o.Service
	s, err := diag.Repeat(ctx, e.Endpoint, e.request, count, func(done int) { a.drawProgress(int64(done), int64(count), false) })
	r := &soakReport{
		PID: o.PID, Service: o.Service.String(), Count: count, Attempts: s.Attempts, Successes: len(s.Latencies),
		SuccessRate: float64(len(s.Latencies)) / float64(max(s.Attempts, 1)), Retransmissions: s.Retransmissions, histogram: s.Histogram(8),
	}
	at := func(percent float64) float64 { return milliseconds(s.Percentile(percent)) }
	r.Latency = latencyReport{Min: at(0), P50: at(50), P90: at(90), P99: at(99), Max: at(100)}
	if s.LastErr != nil {
		r.LastError = s.LastErr.Error()
		err = cmp.Or[error](err, statusError(explain.ExitOther))
	}
	return r, err
}
