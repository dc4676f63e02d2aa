package pki

import (
	"fmt"
	"slices"

	"nfcsec/internal/pdu"
)

// Settings say who this end is, and whom it trusts.
type Settings struct {
	PSKFile, Cert, Key string
	CAs, CRLs          []string
	OCSP               bool
	PeerName           string
	TTPs               []string
	TTPCert            string
	TTPPolicy          pdu.Policy
	// PolicyGiven tells a TTPPolicy that the user chose from the default.
	PolicyGiven bool
}

// A SettingsError is a set of Settings that cannot work, or of which one would be ignored.
type SettingsError string

func (e SettingsError) Error() string { return string(e) }

func settingsError(format string, args ...any) error {
	return SettingsError(fmt.Sprintf(format, args...))
}

// HasCert reports whether this end has a certificate to show.
func (s Settings) HasCert() bool { return s.Cert != "" || s.Key != "" }

// PIDs returns the PIDs that were named, or else those that the credentials call for.
func (l Loader) PIDs() []pdu.PID {
	if l.Named != nil {
		return l.Named
	}
	var pids []pdu.PID
	if l.PSKFile != "" {
		pids = append(pids, pdu.PID4)
	}
	if l.HasCert() {
		pids = append(pids, pdu.PID3)
	}
	if pids == nil {
		return []pdu.PID{pdu.PID2}
	}
	return pids
}

// CheckIntent keeps a setting that only PID 03 honours from being ignored in silence.
func (l Loader) CheckIntent(pids []pdu.PID) error {
	other := slices.IndexFunc(pids, func(pid pdu.PID) bool { return pid != pdu.PID3 })
	given := map[string]bool{"peer-name": l.PeerName != "", "ttp-cert": l.TTPCert != "", "ttp": l.TTPs != nil, "ca": l.CAs != nil, "crl": l.CRLs != nil}
	for _, key := range []string{"peer-name", "ttp-cert", "ttp", "ca", "crl"} {
		switch {
		case other < 0 || !given[key]:
		case l.Named != nil || l.PSKFile != "" && (key == "ca" || key == "crl"):
			if key == "peer-name" || key == "ttp-cert" {
				l.warnf("--%s is not checked under %v", key, pids[other])
			}
		case l.HasCert():
			return settingsError("--%s holds only under PID 03, and a PSK is set too; choose with --pid", key)
		default:
			return settingsError("--%s holds only under PID 03, which needs --cert and --key", key)
		}
	}
	if other >= 0 && l.Named == nil && l.TTPPolicy == pdu.Require {
		return settingsError("--ttp-policy require holds only under PID 03, which needs --cert and --key")
	}
	return nil
}

// checkCertSettings fails unless the settings leave some way to validate a peer.
func (s Settings) checkCertSettings(initiator bool) error {
	reachable := s.TTPCert != "" && (len(s.TTPs) > 0 || !initiator)
	switch {
	case s.TTPCert == "" && (s.TTPPolicy == pdu.Require || len(s.TTPs) > 0 && !s.PolicyGiven):
		return settingsError("the TTP's answers cannot be checked without --ttp-cert")
	case s.TTPPolicy == pdu.Require && !reachable:
		return settingsError("the TTP is required, so the Initiator needs its address in --ttp")
	case len(s.CAs) == 0 && (s.TTPPolicy == pdu.Never || !reachable):
		return settingsError("without a TTP, PID 03 needs --ca to validate the peer")
	case len(s.CAs) == 0 && (len(s.CRLs) > 0 || s.OCSP):
		return settingsError("--crl and --ocsp need --ca")
	}
	return nil
}
