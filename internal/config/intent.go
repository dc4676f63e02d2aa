package config

import (
	"fmt"
	"slices"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
)

// settingsError reports settings that cannot work together, or of which one would be ignored.
func settingsError(format string, args ...any) error {
	return pki.ArgumentError(fmt.Sprintf(format, args...))
}

// HasCert reports whether a certificate is set.
func (c Credentials) HasCert() bool { return c.Cert != "" || c.Key != "" }

// Pairing reports whether sessions are with paired devices only.
func (c Credentials) Pairing() bool { return c.Paired || c.Peer != "" }

// CredentialNamed reports whether a PSK, a certificate or the paired devices are set.
func (c Credentials) CredentialNamed() bool { return c.PSKFile != "" || c.HasCert() || c.Pairing() }

// PIDNamed reports whether the user chose the PIDs, in any source.
func (c *Config) PIDNamed() bool { return c.PIDs != nil }

func (c Credentials) isFlag(key string) bool { return slices.Contains(c.Flags, key) }

// PIDs returns the PIDs that were named, or else those that the credentials call for.
func (l *Loader) PIDs() []pdu.PID {
	if l.NamedPIDs != nil {
		return l.NamedPIDs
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

func isNotPID3(pid pdu.PID) bool { return pid != pdu.PID3 }

// pid3Settings lists the settings in use that only PID 03 honours.
func (c Credentials) pid3Settings() (keys []string) {
	requiresTTP := c.TTPPolicy == pdu.Require
	flagAllowsTTP := c.TTPPolicy == pdu.Any && c.isFlag("ttp-policy")
	candidates := []struct {
		key   string
		inUse bool
	}{
		{"peer-name", c.PeerName != ""},
		{"ttp-cert", c.TTPCert != ""},
		{"ttp", c.TTPs != nil},
		{"ca", c.CAs != nil},
		{"crl", c.CRLs != nil},
		{"ocsp", c.OCSP},
		{"ttp-policy", c.PolicyGiven && (requiresTTP || flagAllowsTTP)},
		{"passphrase-file", !c.HasCert() && c.isFlag("passphrase-file")},
	}
	for _, candidate := range candidates {
		if candidate.inUse {
			keys = append(keys, candidate.key)
		}
	}
	return keys
}

const needsCert = "--%s holds only under PID 03, which needs --cert and --key"

// checkFlags fails for a flag of PID 03 without a certificate, whatever PID was asked for.
func (c Credentials) checkFlags() error {
	if c.HasCert() {
		return nil
	}
	for _, key := range c.pid3Settings() {
		if c.isFlag(key) {
			return settingsError(needsCert, key)
		}
	}
	return nil
}

// CheckIntent keeps a setting that only PID 03 honours from being ignored in silence. A settings
// file may serve several PIDs, so a choice of another one sets it aside.
func (l *Loader) CheckIntent(pids []pdu.PID) error {
	if l.Pairing() {
		return l.checkPairing(slices.Concat(pids, l.NamedPIDs))
	}
	if err := l.checkFlags(); err != nil {
		return err
	}
	other := slices.IndexFunc(pids, isNotPID3)
	if other < 0 {
		return nil
	}
	for _, key := range l.pid3Settings() {
		validatesChains := key == "ca" || key == "crl" || key == "ocsp"
		setAsideByPSK := l.PSKFile != "" && validatesChains
		setAside := l.NamedPIDs != nil || setAsideByPSK
		if !setAside {
			if l.HasCert() {
				return settingsError("--%s holds only under PID 03, and a PSK is set too; choose with --pid", key)
			}
			return settingsError(needsCert, key)
		}
		namesAParty := key == "peer-name" || key == "ttp-cert"
		unusedFlag := l.isFlag(key) && !slices.Contains(pids, pdu.PID3)
		if namesAParty || unusedFlag {
			l.warnf("--%s is not checked under %v", key, pids[other])
		}
	}
	return nil
}

// checkPairing fails for anything that would let in a device that is not paired, or would be ignored.
func (c Credentials) checkPairing(pids []pdu.PID) error {
	keys := c.pid3Settings()
	var conflict string
	switch {
	case c.PSKFile != "":
		conflict = "psk-file"
	case c.HasCert():
		conflict = "cert or --key"
	case keys != nil:
		conflict = keys[0]
	case slices.ContainsFunc(pids, isNotPID3):
		conflict = "pid other than 3"
	default:
		return nil
	}
	return settingsError("--%s cannot go with --peer or --paired, which allow only paired devices; --paired=false turns off a stored one", conflict)
}

// checkCertSettings fails unless the settings leave some way to validate a peer.
func (c Credentials) checkCertSettings(initiator bool) error {
	required := c.TTPPolicy == pdu.Require
	impliedByAddress := len(c.TTPs) > 0 && !c.PolicyGiven
	wantsTTP := required || impliedByAddress
	lacksAddress := initiator && len(c.TTPs) == 0 // only the Initiator asks the TTP
	reachable := c.TTPCert != "" && !lacksAddress
	canUseTTP := reachable && c.TTPPolicy != pdu.Never
	checksRevocation := len(c.CRLs) > 0 || c.OCSP
	switch {
	case wantsTTP && c.TTPCert == "":
		return settingsError("the TTP's answers cannot be checked without --ttp-cert")
	case required && !reachable:
		return settingsError("the TTP is required, so the Initiator needs its address in --ttp")
	case len(c.CAs) == 0 && !canUseTTP:
		return settingsError("without a TTP, PID 03 needs --ca to validate the peer")
	case len(c.CAs) == 0 && checksRevocation:
		return settingsError("--crl and --ocsp need --ca")
	}
	return nil
}
