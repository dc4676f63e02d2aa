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
	// Paired allows only paired devices, and Peer only the one of that name.
	Paired         bool
	Peer, PeersDir string
	// PolicyGiven tells a TTPPolicy that the user chose from the default.
	PolicyGiven bool
	// Flags are the settings that were given on the command line, and so are meant for this very session.
	Flags []string
}

// A SettingsError is a set of Settings that cannot work, or of which one would be ignored.
type SettingsError string

func (e SettingsError) Error() string { return string(e) }

func settingsError(format string, args ...any) error {
	return SettingsError(fmt.Sprintf(format, args...))
}

// HasCert reports whether a certificate is set.
func (s Settings) HasCert() bool { return s.Cert != "" || s.Key != "" }

// Pairing reports whether sessions are with paired devices only.
func (s Settings) Pairing() bool { return s.Paired || s.Peer != "" }

// PIDs returns the PIDs that were named, or else those that the credentials call for.
func (l *Loader) PIDs() []pdu.PID {
	if l.Named != nil {
		return l.Named
	}
	var pids []pdu.PID
	if l.PSKFile != "" {
		pids = append(pids, pdu.PID4)
	}
	if l.HasCert() || l.Pairing() {
		pids = append(pids, pdu.PID3)
	}
	if pids == nil {
		return []pdu.PID{pdu.PID2}
	}
	return pids
}

// pid3Settings lists those in use that only PID 03 honours.
func (s Settings) pid3Settings() (keys []string) {
	for _, setting := range []struct {
		key string
		set bool
	}{
		{"peer-name", s.PeerName != ""}, {"ttp-cert", s.TTPCert != ""}, {"ttp", s.TTPs != nil}, {"ca", s.CAs != nil}, {"crl", s.CRLs != nil},
		{"ocsp", s.OCSP}, {"ttp-policy", s.PolicyGiven && (s.TTPPolicy == pdu.Require || s.TTPPolicy == pdu.Any && slices.Contains(s.Flags, "ttp-policy"))},
		{"passphrase-file", !s.HasCert() && slices.Contains(s.Flags, "passphrase-file")},
	} {
		if setting.set {
			keys = append(keys, setting.key)
		}
	}
	return keys
}

const needsCert = "--%s holds only under PID 03, which needs --cert and --key"

// checkFlags fails for a flag of PID 03 without a certificate, whatever PID was asked for.
func (s Settings) checkFlags() error {
	for _, key := range s.pid3Settings() {
		if !s.HasCert() && slices.Contains(s.Flags, key) {
			return settingsError(needsCert, key)
		}
	}
	return nil
}

// CheckIntent keeps a setting that only PID 03 honours from being ignored in silence. A settings
// file may serve several PIDs, so a choice of another one sets it aside.
func (l *Loader) CheckIntent(pids []pdu.PID) error {
	other := slices.IndexFunc(pids, func(pid pdu.PID) bool { return pid != pdu.PID3 })
	if l.Pairing() {
		return l.checkPairing(slices.Concat(pids, l.Named))
	}
	if err := l.checkFlags(); err != nil || other < 0 {
		return err
	}
	for _, key := range l.pid3Settings() {
		switch {
		case l.Named != nil || l.PSKFile != "" && (key == "ca" || key == "crl" || key == "ocsp"):
			if key == "peer-name" || key == "ttp-cert" || slices.Contains(l.Flags, key) && !slices.Contains(pids, pdu.PID3) {
				l.warnf("--%s is not checked under %v", key, pids[other])
			}
		case l.HasCert():
			return settingsError("--%s holds only under PID 03, and a PSK is set too; choose with --pid", key)
		default:
			return settingsError(needsCert, key)
		}
	}
	return nil
}

// checkPairing fails for anything that would let in a device that is not paired, or would be ignored.
func (s Settings) checkPairing(pids []pdu.PID) error {
	var other string
	switch keys := s.pid3Settings(); {
	case s.PSKFile != "":
		other = "psk-file"
	case s.HasCert():
		other = "cert or --key"
	case keys != nil:
		other = keys[0]
	case slices.ContainsFunc(pids, func(pid pdu.PID) bool { return pid != pdu.PID3 }):
		other = "pid other than 3"
	default:
		return nil
	}
	return settingsError("--%s cannot go with --peer or --paired, which allow only paired devices; --paired=false turns off a stored one", other)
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
