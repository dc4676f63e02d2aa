package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"nfcsec/internal/diag"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
)

type offerReport struct {
	PID     pdu.PID     `json:"pid"`
	Service string      `json:"service"`
	Answer  diag.Answer `json:"answer"`
	Detail  string      `json:"detail,omitempty"`
}

// maxRefusalText is how many characters of a peer's ERROR are shown.
const maxRefusalText = 100

func describeOffer(o diag.Offer) offerReport {
	r := offerReport{PID: o.PID, Service: o.Service.String(), Answer: o.Answer}
	refusal, fromPeer := errors.AsType[*sec.PeerError](o.Err)
	if fromPeer && o.Answer == diag.Refused {
		r.Detail = fmt.Sprintf("%.*q", maxRefusalText, refusal.Text)
	} else if o.Err != nil {
		r.Detail = o.Err.Error()
	}
	return r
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
		r.DEP = false
		r.Technology = "ISO-DEP"
		r.Route = reader.APDU
		r.Announced = true
		r.NFCID3 = s.Link.PeerID[:]
		r.LR = s.Link.FrameSize
	}
	for _, o := range s.Offers {
		r.Offers = append(r.Offers, describeOffer(o))
		if o.Answer == diag.Confirmed || o.Answer == diag.Accepted {
			r.PIDs = append(r.PIDs, o.PID)
			r.Services = append(r.Services, o.Service.String())
		}
	}
	slices.SortStableFunc(r.Offers, func(a, b offerReport) int { return cmp.Compare(a.PID, b.PID) })
	slices.Sort(r.PIDs)
	r.PIDs = slices.Compact(r.PIDs)
	slices.Sort(r.Services)
	r.Services = slices.Compact(r.Services)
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
		answer := strings.TrimSuffix(fmt.Sprintf("%s: %s", o.Answer, o.Detail), ": ")
		rows = append(rows, row(fmt.Sprintf("%v %s", o.PID, o.Service), answer))
	}
	if r.Certificate != nil {
		rows = append(rows, row("certificate", "as the peer sent it"))
		rows = append(rows, r.Certificate.rows()...)
	}
	if r.Handshakes != nil {
		rows = append(rows, r.Handshakes.rows()...)
	}
	return rows
}

type latencyReport struct {
	Min float64 `json:"min"`
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
	Max float64 `json:"max"`
}

type soakReport struct {
	PID             pdu.PID       `json:"pid"`
	Service         string        `json:"service"`
	Count           int           `json:"count"`
	Attempts        int           `json:"attempts"`
	Successes       int           `json:"successes"`
	SuccessRate     float64       `json:"success_rate"`
	Retransmissions int           `json:"retransmissions"`
	Latency         latencyReport `json:"latency_ms"`
	LastError       string        `json:"last_error,omitempty"`

	histogram []diag.Bucket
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
		length := (b.Count*width + r.Successes - 1) / r.Successes // rounded up, so that one handshake shows
		bar := strings.Repeat("#", length)
		rows = append(rows, row(fmt.Sprintf("  up to %.2f", milliseconds(b.UpTo)), strings.TrimSpace(fmt.Sprint(bar, " ", b.Count))))
	}
	if r.LastError != "" {
		rows = append(rows, row("last failure", r.LastError))
	}
	return rows
}
