package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"nfcsec/internal/credential"
	"nfcsec/internal/pdu"
)

// Admits says in one sentence whom an end with these PIDs admits, and which source decided that.
// It reads no file, and so assumes that the credentials in them can be used.
func (l *Loader) Admits(pids []pdu.PID) string {
	silent := *l
	silent.Warn = func(string) {}
	silent.warned = nil
	if err := cmp.Or(silent.CheckIntent(pids), l.checkEquipped(pids)); err != nil {
		return fmt.Sprintf("this end admits nobody: %v", err)
	}
	if !credential.AllAuthenticate(pids) {
		open := slices.DeleteFunc(slices.Clone(pids), credential.Authenticates)
		reason := "no credential is set"
		if l.NamedPIDs != nil {
			reason = l.values["pid"].name() + " says so"
		}
		return fmt.Sprintf("this end admits anyone, under %v, which does not authenticate the peer, because %s", open[0], reason)
	}
	var groups, sources []string
	for _, pid := range pids {
		groups = append(groups, l.admitted(pid))
		sources = append(sources, l.credentialFor(pid).name())
	}
	if pid := l.values["pid"]; l.NamedPIDs != nil && !l.pidReplaced {
		sources = append(sources, pid.name())
	}
	return fmt.Sprintf("this end admits only %s, because of %s", strings.Join(groups, " or "), strings.Join(sources, " and "))
}

// admitted describes the peers that pass under PID 03 or PID 04.
func (c Credentials) admitted(pid pdu.PID) string {
	switch {
	case pid == pdu.PID4:
		return "a device that has the PSK in " + c.PSKFile
	case c.Peer != "":
		return fmt.Sprintf("the paired device %q", c.Peer)
	case c.Paired:
		return "a paired device"
	}
	var validators []string
	if c.CAs != nil && c.TTPPolicy != pdu.Require {
		validators = append(validators, "a CA in "+strings.Join(c.CAs, ", "))
	}
	if c.TTPCert != "" && c.TTPPolicy != pdu.Never {
		validators = append(validators, "the TTP of "+c.TTPCert)
	}
	device := "a device"
	if c.PeerName != "" {
		device = fmt.Sprintf("the device %q", c.PeerName)
	}
	return fmt.Sprintf("%s with a certificate that %s validates", device, strings.Join(validators, " or "))
}

// checkEquipped fails for a PID that lacks a setting which it needs.
func (c Credentials) checkEquipped(pids []pdu.PID) error {
	if slices.Contains(pids, pdu.PID4) && c.PSKFile == "" {
		return NameFlags(credential.ErrNoPSK)
	}
	if !slices.Contains(pids, pdu.PID3) || c.Pairing() {
		return nil
	}
	addressWantsTTP := c.TTPs != nil && !c.PolicyGiven
	wantsTTP := c.TTPPolicy == pdu.Require || addressWantsTTP
	mayUseTTP := c.TTPCert != "" && c.TTPPolicy != pdu.Never
	switch {
	case !c.HasCert():
		return NameFlags(credential.ErrNoCertificate)
	case wantsTTP && c.TTPCert == "":
		return NameFlags(credential.ErrNoTTPCert)
	case c.CAs == nil && !mayUseTTP:
		return NameFlags(credential.ErrNoVerifier)
	case c.CAs == nil && c.CRLs != nil:
		return NameFlags(credential.ErrOCSPNeedsCAs)
	}
	return nil
}
