package config

import (
	"fmt"
	"slices"

	"nfcsec/internal/credential"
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
func (c *Config) PIDNamed() bool { return c.PIDs != nil && !c.pidReplaced }

func (c Credentials) isFlag(key string) bool { return c.values[key].Source == FromFlag }

// credentialFor returns the strongest setting that names a credential for PID 03 or PID 04.
func (c Credentials) credentialFor(pid pdu.PID) Value {
	switch {
	case pid == pdu.PID4:
		return c.values["psk-file"]
	case c.Peer != "":
		return c.values["peer"]
	case c.Paired:
		return c.values["paired"]
	case c.values["key"].Source.beats(c.values["cert"].Source):
		return c.values["key"]
	}
	return c.values["cert"]
}

// CredentialPIDs returns the PIDs for which a credential is named, that of the stronger source first.
func (c Credentials) CredentialPIDs() (pids []pdu.PID) {
	if c.PSKFile != "" {
		pids = append(pids, pdu.PID4)
	}
	if c.HasCert() || c.Pairing() {
		pids = append(pids, pdu.PID3)
	}
	if c.credentialFor(pdu.PID3).Source.beats(c.credentialFor(pdu.PID4).Source) {
		slices.Reverse(pids)
	}
	return pids
}

// PIDs returns the PIDs that were named, or else those that the credentials call for.
func (l *Loader) PIDs() []pdu.PID {
	switch {
	case l.NamedPIDs != nil:
		return l.NamedPIDs
	case l.CredentialNamed():
		return l.CredentialPIDs()
	}
	return credential.None().PIDs
}

func isNotPID3(pid pdu.PID) bool { return pid != pdu.PID3 }

func isOpen(pid pdu.PID) bool { return !credential.Authenticates(pid) }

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

const needsCert = "%s holds only under PID 03, which needs --cert and --key"

// CheckIntent keeps what the user asked for from being ignored in silence, in sessions under these
// PIDs. Each credential is used, or else there is an error or a warning that names it.
func (l *Loader) CheckIntent(pids []pdu.PID) error {
	var conflict error
	if l.Pairing() {
		conflict = l.checkPairing(slices.Concat(pids, l.NamedPIDs))
	} else {
		conflict = l.checkPID3Settings(pids)
	}
	if conflict != nil {
		return conflict
	}
	return l.checkUse(pids)
}

// CheckSurvey is CheckIntent for a command that tries each PID by itself, so that no credential
// stands in for another.
func (l *Loader) CheckSurvey() error {
	if !l.meetsPeer {
		return nil
	}
	return l.checkUse(l.PIDs())
}

// checkUse reports every setting that has no effect under these PIDs.
func (l *Loader) checkUse(pids []pdu.PID) error {
	if err := l.checkLoneFlags(); err != nil {
		return err
	}
	if err := l.reportOmissions(credential.AllAuthenticate(pids)); err != nil {
		return err
	}
	l.warnOfCredentials(pids)
	l.warnOfPID3Settings(pids)
	return nil
}

// checkLoneFlags fails for a flag of PID 03 with no credential and no --pid beside it. Its user
// expects authentication, and would get none.
func (l *Loader) checkLoneFlags() error {
	if l.CredentialNamed() || l.isFlag("pid") {
		return nil
	}
	for _, key := range l.pid3Settings() {
		if l.isFlag(key) {
			return settingsError(needsCert, l.values[key].name())
		}
	}
	return nil
}

// checkPID3Settings fails for a setting of PID 03 that another PID would bypass. A settings file may
// serve several PIDs, so a choice of PID sets them all aside. A PSK sets aside those that only say
// how to check a certificate.
func (l *Loader) checkPID3Settings(pids []pdu.PID) error {
	if l.NamedPIDs != nil || !slices.ContainsFunc(pids, isNotPID3) {
		return nil
	}
	for _, key := range l.pid3Settings() {
		requiresTTP := key == "ttp-policy" && l.TTPPolicy == pdu.Require
		namesAParty := key == "peer-name" || key == "ttp-cert" || key == "ttp" || requiresTTP
		if l.PSKFile != "" && !namesAParty {
			continue
		}
		if l.HasCert() {
			return settingsError("%s holds only under PID 03, and a PSK is set too; choose with --pid", l.values[key].name())
		}
		return settingsError(needsCert, l.values[key].name())
	}
	return nil
}

// warnOfCredentials warns of a credential that a stranger can do without, and of a flag for one that
// is not used. A stored one may be meant for other sessions.
func (l *Loader) warnOfCredentials(pids []pdu.PID) {
	open := slices.IndexFunc(pids, isOpen)
	for _, pid := range l.CredentialPIDs() {
		named := l.credentialFor(pid)
		switch {
		case open >= 0:
			l.warnOnce("%s is not used under %v, which %s allows; that peer is not authenticated", named.name(), pids[open], l.values["pid"].name())
		case named.Source == FromFlag && !slices.Contains(pids, pid):
			l.warnOnce("%s is not used under %v", named.name(), pids[0])
		}
	}
}

// warnOfPID3Settings warns of each setting of PID 03 that another PID does not check, unless it is
// stored for other sessions and no peer gets in for the lack of it.
func (l *Loader) warnOfPID3Settings(pids []pdu.PID) {
	other := slices.IndexFunc(pids, isNotPID3)
	if other < 0 {
		return
	}
	for _, key := range l.pid3Settings() {
		namesAParty := key == "peer-name" || key == "ttp-cert"
		unusedFlag := l.isFlag(key) && !slices.Contains(pids, pdu.PID3)
		onlySignOfIntent := !l.CredentialNamed()
		if namesAParty || unusedFlag || onlySignOfIntent {
			l.warnOnce("%s is not checked under %v", l.values[key].name(), pids[other])
		}
	}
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
