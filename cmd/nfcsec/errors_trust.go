package main

import (
	"errors"

	"nfcsec/internal/diag"
	"nfcsec/internal/pki"
	"nfcsec/internal/ttp"
)

var trustErrors = []knownError{
	{pki.ErrFile, diagnosis{exitUsage, "credentials", `"nfcsec keys show FILE" tells what a file holds, and "nfcsec keys --help" how to make new ones`}},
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
	if _, ok := errors.AsType[pki.SettingsError](err); ok {
		return usagef("%w", err)
	}
	if errors.Is(err, pki.ErrTTPCert) {
		d := a.diagnose(err)
		d.hint = `check this machine's clock; if it is right, the TTP needs a new certificate, as from "nfcsec keys issue --ttp", and each end needs it in --ttp-cert`
		return explainedError{err, d}
	}
	return err
}
