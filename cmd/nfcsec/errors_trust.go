package main

import (
	"errors"
	"strings"

	"nfcsec/internal/diag"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/pki/pairing"
	"nfcsec/internal/sec"
	"nfcsec/internal/ttp"
)

var trustErrors = []knownError{
	{pki.ErrFile, diagnosis{exitUsage, "credentials", `"nfcsec keys show FILE" tells what a file holds, and "nfcsec keys --help" how to make new ones`}},
	{pki.ErrNotPaired, diagnosis{exitSecurity, "not_paired", `if that device should be trusted, run "nfcsec pair" on both; "nfcsec peers" lists those that are`}},
	{pki.ErrWrongPeer, diagnosis{exitSecurity, "wrong_name", "this is not the device that --peer asks for; --paired allows any paired device"}},
	{pki.ErrNoSuchPeer, diagnosis{exitUsage, "no_such_peer", `"nfcsec peers" lists the paired devices, and "nfcsec pair" adds one`}},
	{pki.ErrPeersFile, diagnosis{exitUsage, "credentials", "fix that, or name another folder with --peers-dir; a damaged file can be restored from a copy, or removed to pair afresh"}},
	{pki.ErrOwnKey, diagnosis{exitSecurity, "own_key", "on one machine, give each end its own --peers-dir; on a cloned one, remove paired.json from that folder"}},
	{pairing.ErrOtherCommand, diagnosis{exitSecurity, "not_pairing", `run "nfcsec pair" there too`}},
	{pairing.ErrProtocol, diagnosis{exitSecurity, "pairing", "nothing was stored; someone may be interfering, so look around before you pair again"}},
	{errNotConfirmed, diagnosis{exitSecurity, "not_confirmed", `if the codes differed, another device took part; if the other end said yes, undo that there with "nfcsec peers forget"`}},
	{pki.ErrUnknownCA, diagnosis{exitSecurity, "unknown_ca", "add the peer's CA and any intermediates with --ca, if you trust them"}},
	{pki.ErrRejected, diagnosis{exitSecurity, "unknown_ca", "if you trust that CA after all, give its plain certificate in --ca, and leave out the marked one"}},
	{pki.ErrConstraint, diagnosis{exitSecurity, "certificate", "that device needs a certificate within its CA's limits, and --peer-name a name within them"}},
	{pki.ErrUnsupported, diagnosis{exitSecurity, "certificate", `"nfcsec keys issue" makes certificates that work`}},
	{pki.ErrNoCRL, diagnosis{exitSecurity, "crl_missing", "add the CA's current full CRL with --crl"}},
	{pki.ErrDates, diagnosis{exitSecurity, "expired", "check this machine's clock; if it is right, issue a new certificate"}},
	{pki.ErrRevoked, diagnosis{exitSecurity, "revoked", "that device needs a new certificate from its CA"}},
	{pki.ErrStaleCRL, diagnosis{exitSecurity, "crl_expired", `check this machine's clock; if it is right, get a new CRL, as from "nfcsec keys revoke --renew"`}},
	{pki.ErrName, diagnosis{exitSecurity, "wrong_name", "this is not the device that --peer-name asks for"}},
	{pki.ErrUsage, diagnosis{exitSecurity, "key_usage", "the peer needs a device certificate on P-256 that may make digital signatures"}},
	{pki.ErrOCSP, diagnosis{exitSecurity, "ocsp", "check the responder and the network, or use --crl in place of --ocsp"}},
	{ttp.ErrForged, diagnosis{exitSecurity, "ttp_answer", "check that --ttp-cert is the certificate of the TTP at that address"}},
	{ttp.ErrSilent, diagnosis{exitNoPeer, "ttp_silent", `check that "nfcsec ttp serve" runs there and that UDP gets through; "nfcsec ttp check" tests it`}},

	// Only doctor finds these.
	{diag.ErrTooEarly, diagnosis{hint: "check this machine's clock; if it is right, wait"}},
	{diag.ErrCertExpired, diagnosis{hint: `check this machine's clock; if it is right, get a new one, as from "nfcsec keys issue"`}},
	{diag.ErrNeedsCert, diagnosis{hint: `get a new one, as from "nfcsec keys issue"`}},
	{diag.ErrNeedsCRL, diagnosis{hint: `get a new one, as from "nfcsec keys revoke --renew"`}},
	{ttp.ErrRejected, diagnosis{hint: "the TTP's log gives the reason"}},
}

// explainTrust gives an error the diagnosis that depends on the command or its settings.
func (a *app) explainTrust(err error) error {
	if _, explained := errors.AsType[explainedError](err); explained || err == nil {
		return err
	}
	if _, ok := errors.AsType[pki.SettingsError](err); ok {
		return usagef("%w", err)
	}
	if conflict, ok := errors.AsType[*pki.ConflictError](err); ok {
		return explainedError{err, diagnosis{exitSecurity, "peer_conflict",
			"to replace it, run this and pair again: nfcsec peers forget " + quoted(conflict.Known.Name) + "; or else give the other end another --name"}}
	}
	switch {
	case errors.Is(err, pki.ErrTTPCert):
		return a.withHint(err, `check this machine's clock; if it is right, the TTP needs a new certificate, as from "nfcsec keys issue --ttp", and each end needs it in --ttp-cert`)
	case a.cfg != nil && a.cfg.Pairing() && refusedHandshake(err):
		return a.withHint(err, `both ends need --peer or --paired, and "nfcsec peers" on each must list the other; the peer's own message gives its side`)
	case a.diagnose(err).hint == checkHints[sec.CheckPID]:
		return a.withHint(err, checkHints[sec.CheckPID]+"; paired devices both need --peer or --paired")
	}
	return err
}

// refusedHandshake reports whether the peer refused one, or this end did for the peer's choice of credentials.
func refusedHandshake(err error) bool {
	e, byPeer := errors.AsType[*sec.PeerError](err)
	return byPeer && e.After != pdu.Enc && !strings.HasPrefix(e.Text, "service") || sec.Failed(err, sec.CheckPID) || sec.Failed(err, sec.CheckPolicy)
}

// explainPairing replaces hints about flags that pair does not have.
func (a *app) explainPairing(err error) error {
	_, byPeer := errors.AsType[*sec.PeerError](err)
	switch {
	case byPeer, sec.Failed(err, sec.CheckPID), sec.Failed(err, sec.CheckService):
		return a.withHint(err, `nothing was stored; the other end must run "nfcsec pair" too, and if it does, its own message says why it refused`)
	case a.diagnose(err).code == "link_lost":
		return a.withHint(err, "nothing was stored, and a pairing never tries again by itself: run it on both ends once more; if the link keeps breaking, add --frame-size 64 --bitrate 106")
	case a.diagnose(err).code == "no_peer":
		return a.withHint(err, strings.Replace(a.diagnose(err).hint, hintNoPeer, `run "nfcsec pair" on the other end too, and hold the readers flat together; --timeout 0 waits for ever`, 1))
	}
	return err
}

func (a *app) withHint(err error, hint string) error {
	d := a.diagnose(err)
	d.hint = hint
	return explainedError{err, d}
}
