package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/diag"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
)

const maxCount = 1_000_000

func (a *app) probeCommand() *cobra.Command {
	var count int
	cmd := &cobra.Command{
		Use:   "probe",
		Short: "Report what is in the field, and what it accepts",
		Long: `Activates a Target, and offers it each PID and service on a link of its own; --pid and
--service narrow that. A peer that is nfcsec needs --keep-listening to answer more than one.

With --count it then repeats one handshake that worked, and exits 1 unless all succeed.`,
		Example: "  nfcsec probe\n  nfcsec probe --pid 2 --service sch --count 100 --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if count < 0 || count > maxCount || count == 0 && cmd.Flags().Changed("count") {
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
	pids := a.pids()
	for _, pid := range []pdu.PID{pdu.PID2, pdu.PID1} {
		if a.cfg.PIDs == nil && !slices.Contains(pids, pid) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// services are the one that was named, or else both.
func (a *app) services() []pdu.Service {
	if a.cfg.Source("service") == config.FromDefault {
		return []pdu.Service{pdu.SCH, pdu.SSE}
	}
	return []pdu.Service{a.cfg.Service}
}

func (a *app) probe(ctx context.Context, count int) error {
	pids := a.equippedPIDs()
	// A PID without its credentials can still be asked for.
	equipped := slices.DeleteFunc(slices.Clone(pids), func(pid pdu.PID) bool {
		return pid == pdu.PID3 && !a.cfg.HasCert() && !a.cfg.Pairing() || pid == pdu.PID4 && a.cfg.PSKFile == ""
	})
	settings, request, err := a.prepareSession(ctx, link.Initiator, pdu.SCH, equipped)
	if err != nil {
		return err
	}
	for _, pid := range pdu.PIDs() {
		if a.cfg.PIDs == nil && !slices.Contains(pids, pid) {
			pids = append(pids, pid)
		}
	}
	var offers []diag.Offer
	for _, pid := range pids {
		for _, service := range a.services() {
			offers = append(offers, diag.Offer{PID: pid, Service: service})
		}
	}
	settings.Opened = func(info reader.Info, _ link.Role) { a.notice("looking for a Target on %q", info.Name) }
	looking, found := context.WithCancelCause(ctx)
	defer found(nil)
	settings.NotPeer = found
	e, err := a.openEndpoint(ctx, settings, request)
	if err != nil {
		return err
	}
	survey, err := diag.Probe(looking, e.Endpoint, e.request, offers)
	if notPeer, ok := errors.AsType[*link.NotPeerError](context.Cause(looking)); ok {
		result(a.console, struct {
			DEP    bool   `json:"dep"`
			Device string `json:"device"`
		}{false, notPeer.What}, row("device", notPeer.What), row("NFC-DEP", "no"))
		return notPeer
	} else if err != nil {
		return err
	}
	report := describeSurvey(survey)
	if slices.ContainsFunc(survey.Offers, func(o diag.Offer) bool { return o.Answer == diag.NotTried }) && !report.LLCP {
		a.notice("the peer stopped coming back before all was asked; if it is nfcsec, give it --keep-listening")
	}
	if count > 0 {
		report.Handshakes, err = a.soak(ctx, e, survey, count)
	}
	result(a.console, report, report.rows()...)
	return err
}

type offerReport struct {
	PID     pdu.PID     `json:"pid"`
	Service string      `json:"service"`
	Answer  diag.Answer `json:"answer"`
	Detail  string      `json:"detail,omitempty"`
}

type probeReport struct {
	DEP          bool              `json:"dep"`
	Route        reader.Route      `json:"route,omitempty"`
	Technology   string            `json:"technology"`
	NFCID3       hexBytes          `json:"nfcid3"`
	Rates        []link.Rate       `json:"rates"`
	LR           int               `json:"lr"`
	WT           int               `json:"wt"`
	RWT          float64           `json:"rwt_ms"`
	GeneralBytes hexBytes          `json:"general_bytes"`
	LLCP         bool              `json:"llcp"`
	Announced    bool              `json:"nfc_sec"`
	PIDs         []pdu.PID         `json:"pids"`
	Services     []string          `json:"services"`
	Offers       []offerReport     `json:"offers"`
	Certificate  *credentialReport `json:"certificate,omitempty"`
	Handshakes   *soakReport       `json:"handshakes,omitempty"`
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func describeSurvey(s *diag.Survey) probeReport {
	peer := s.ATR
	r := probeReport{
		DEP: true, Technology: "NFC-F", NFCID3: peer.ID[:], Rates: s.Rates, LR: peer.LR, WT: peer.WT, RWT: milliseconds(s.Link.ResponseTime),
		GeneralBytes: peer.General, LLCP: peer.LLCP(), Announced: peer.Secure, PIDs: []pdu.PID{}, Services: []string{},
	}
	if s.Link.FoundAt == link.Rate106 {
		r.Technology = "NFC-A"
	}
	if s.Link.Carriage == link.APDUs {
		r.DEP, r.Technology, r.Route, r.Announced, r.NFCID3, r.LR = false, "ISO-DEP", reader.APDU, true, s.Link.PeerID[:], s.Link.FrameSize
	}
	for _, o := range s.Offers {
		report := offerReport{PID: o.PID, Service: o.Service.String(), Answer: o.Answer}
		if refusal, ok := errors.AsType[*sec.PeerError](o.Err); ok && o.Answer == diag.Refused {
			report.Detail = fmt.Sprintf("%.100q", refusal.Text)
		} else if o.Err != nil {
			report.Detail = o.Err.Error()
		}
		if r.Offers = append(r.Offers, report); o.Answer == diag.Confirmed || o.Answer == diag.Accepted {
			r.PIDs, r.Services = append(r.PIDs, o.PID), append(r.Services, report.Service)
		}
	}
	slices.SortStableFunc(r.Offers, func(a, b offerReport) int { return cmp.Compare(a.PID, b.PID) })
	slices.Sort(r.PIDs)
	slices.Sort(r.Services)
	r.PIDs, r.Services = slices.Compact(r.PIDs), slices.Compact(r.Services)
	if s.Cert != nil {
		r.Certificate = new(describeCert(s.Cert))
	}
	return r
}

func (r probeReport) rows() [][]string {
	general := cmp.Or(r.GeneralBytes.String(), "none")
	if r.LLCP {
		general += " (LLCP, as a phone offers)"
	}
	rows := [][]string{
		row("technology", r.Technology+", NFC-DEP"), row("NFCID3", r.NFCID3.String()), row("rates", join(r.Rates)+" kbit/s"),
		row("LR", strconv.Itoa(r.LR)), row("waiting time", fmt.Sprintf("%.1f ms (WT %d)", r.RWT, r.WT)),
		row("general bytes", general), row("announces NFC-SEC", yesNo(r.Announced)),
	}
	if !r.DEP {
		rows = [][]string{row("technology", "ISO-DEP, by the apdu route"), row("ID", r.NFCID3.String()), row("longest command", fmt.Sprint(r.LR, " bytes"))}
	}
	for _, o := range r.Offers {
		rows = append(rows, row(fmt.Sprintf("%v %s", o.PID, o.Service), strings.TrimSuffix(fmt.Sprintf("%s: %s", o.Answer, o.Detail), ": ")))
	}
	if r.Certificate != nil {
		rows = append(append(rows, row("certificate", "as the peer sent it")), r.Certificate.rows()...)
	}
	if r.Handshakes != nil {
		rows = append(rows, r.Handshakes.rows()...)
	}
	return rows
}

type soakReport struct {
	PID             pdu.PID `json:"pid"`
	Service         string  `json:"service"`
	Count           int     `json:"count"`
	Attempts        int     `json:"attempts"`
	Successes       int     `json:"successes"`
	SuccessRate     float64 `json:"success_rate"`
	Retransmissions int     `json:"retransmissions"`
	Latency         struct {
		Min float64 `json:"min"`
		P50 float64 `json:"p50"`
		P90 float64 `json:"p90"`
		P99 float64 `json:"p99"`
		Max float64 `json:"max"`
	} `json:"latency_ms"`
	LastError string `json:"last_error,omitempty"`

	histogram []diag.Bucket
}

func (a *app) soak(ctx context.Context, e endpoint, survey *diag.Survey, count int) (*soakReport, error) {
	i := slices.IndexFunc(survey.Offers, func(o diag.Offer) bool { return o.Answer == diag.Confirmed })
	if i < 0 {
		a.warn("no handshake succeeded, so there is none to repeat")
		return nil, statusError(exitOther)
	}
	o := survey.Offers[i]
	e.request.Sec.PIDs = []pdu.PID{o.PID}
	e.request.Sec.Service = o.Service
	s, err := diag.Repeat(ctx, e.Endpoint, e.request, count, func(done int) { a.drawProgress(int64(done), int64(count), false) })
	r := &soakReport{
		PID: o.PID, Service: o.Service.String(), Count: count, Attempts: s.Attempts, Successes: len(s.Latencies),
		SuccessRate: float64(len(s.Latencies)) / float64(max(s.Attempts, 1)), Retransmissions: s.Retransmissions, histogram: s.Histogram(8),
	}
	at := func(percent float64) float64 { return milliseconds(s.Percentile(percent)) }
	r.Latency.Min, r.Latency.P50, r.Latency.P90, r.Latency.P99, r.Latency.Max = at(0), at(50), at(90), at(99), at(100)
	if s.LastErr != nil {
		r.LastError, err = s.LastErr.Error(), cmp.Or[error](err, statusError(exitOther))
	}
	return r, err
}

func (r *soakReport) rows() [][]string {
	const width = 30
	l := r.Latency
	rows := [][]string{
		row("handshakes", fmt.Sprintf("%d of %d succeeded (%.1f%%), with %v %s", r.Successes, r.Attempts, 100*r.SuccessRate, r.PID, r.Service)),
		row("retransmissions", strconv.Itoa(r.Retransmissions)),
		row("latency in ms", fmt.Sprintf("min %.2f, p50 %.2f, p90 %.2f, p99 %.2f, max %.2f", l.Min, l.P50, l.P90, l.P99, l.Max)),
	}
	for _, b := range r.histogram {
		bar := strings.Repeat("#", (b.Count*width+r.Successes-1)/r.Successes)
		rows = append(rows, row(fmt.Sprintf("  up to %.2f", milliseconds(b.UpTo)), strings.TrimSpace(fmt.Sprint(bar, " ", b.Count))))
	}
	if r.LastError != "" {
		rows = append(rows, row("last failure", r.LastError))
	}
	return rows
}
