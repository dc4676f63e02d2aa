package main

import (
	"crypto/x509/pkix"
	"fmt"
	"slices"
	"strings"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
)

var pidNames = map[pdu.PID]string{
	pdu.PID1: "P-192, AES-XCBC, AES-CTR", pdu.PID2: "P-256, AES-CMAC, AES-GCM",
	pdu.PID3: "certificates, P-256, AES-GCM", pdu.PID4: "pre-shared key, AES-GCM",
}

// sessionReport is what every result of a session begins with.
type sessionReport struct {
	PID           pdu.PID       `json:"pid"`
	Service       string        `json:"service"`
	Role          link.Role     `json:"role"`
	Carriage      link.Carriage `json:"carriage"`
	Bitrate       link.Rate     `json:"bitrate"`
	Reader        string        `json:"reader"`
	Route         reader.Route  `json:"route"`
	LocalID       hexBytes      `json:"local_id"`
	PeerID        hexBytes      `json:"peer_id"`
	Authenticated bool          `json:"authenticated"`
	Fingerprint   hexBytes      `json:"fingerprint"`
	PeerSubject   string        `json:"peer_subject,omitempty"`
	PeerNames     []string      `json:"peer_names,omitempty"`
	TTP           *bool         `json:"ttp,omitempty"`
	Peer          string        `json:"peer,omitempty"`

	peerName string
	// subjectUnproved is set if the subject holds a common name that is not among PeerNames.
	subjectUnproved bool
}

func describe(s *session.Session) sessionReport {
	l := s.Link()
	r := sessionReport{
		PID: s.PID, Service: s.Service.String(), Role: s.Role, Carriage: l.Carriage, Bitrate: l.Rate, Reader: s.Reader, Route: s.Route,
		LocalID: l.LocalID[:], PeerID: l.PeerID[:], Authenticated: s.Authenticated, Fingerprint: s.Fingerprint[:],
		PeerNames: s.PeerNames, peerName: s.PeerName(),
	}
	if s.PeerCert != nil {
		r.PeerSubject = s.PeerCert.Subject.String()
		commonName := s.PeerCert.Subject.CommonName
		r.subjectUnproved = commonName != "" && !slices.Contains(s.PeerNames, commonName)
		r.TTP = &s.ViaTTP
	}
	if s.PairedAs != "" { // it wrote its own certificate, so no name there counts
		r.Peer = s.PairedAs
		r.PeerSubject = pkix.Name{CommonName: r.Peer}.String()
	}
	return r
}

// peer says who the peer is, as far as the session shows.
func (r sessionReport) peer() string {
	switch {
	case !r.Authenticated:
		return "not authenticated"
	case r.Peer != "":
		return fmt.Sprintf("authenticated as the paired device %q", r.Peer)
	case r.TTP == nil:
		return "authenticated by the pre-shared key"
	}
	validation := "without a TTP"
	if *r.TTP {
		validation = "validated by the TTP"
	}
	who := r.PeerSubject
	if who == "" || r.subjectUnproved {
		who = strings.Join(r.PeerNames, ", ")
	}
	if who == "" {
		return "authenticated by a certificate that proves no name, " + validation
	}
	return fmt.Sprintf("authenticated as %q, %s", who, validation)
}

func (r sessionReport) link() string {
	if r.Route == reader.APDU {
		return speed(r.Bitrate) + ", apdu route"
	}
	return fmt.Sprintf("%s, %s PDUs, %s route", speed(r.Bitrate), r.Carriage, r.Route)
}

func (r sessionReport) rows() [][]string {
	return [][]string{
		row("pid", fmt.Sprintf("%02d (%s)", uint16(r.PID), pidNames[r.PID])),
		row("service", r.Service),
		row("role", string(r.Role)),
		row("link", r.link()),
		row("local ID", r.LocalID.String()),
		row("peer ID", r.PeerID.String()),
		row("peer", r.peer()),
		row("fingerprint", r.Fingerprint.String()),
	}
}

// caution gives the notices that a new session calls for.
func (a *app) caution(r sessionReport) {
	if a.cfg.Carriage == link.Auto && r.Carriage == link.Information {
		a.notice("one end cannot announce NFC-SEC, so its PDUs travel in information PDUs; the cryptography is the same")
	}
	if !r.Authenticated {
		a.notice(`the peer is not authenticated: check that the %s shows this whole fingerprint too, or run "nfcsec pair" once and then use --peer`, r.Role.Peer())
	}
}
