package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/config"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

var credentialFlags = []string{"psk-file", "cert", "key", "passphrase-file", "ca", "crl", "ocsp", "peer-name", "ttp", "ttp-cert", "ttp-policy"}

func (a *app) warnIfExposed(path string) {
	if pki.Exposed(path) {
		a.warn("other users can read the secret file %s; run: chmod 600 %s", path, quoted(path))
	}
}

// passphrase takes it from --passphrase-file, or else asks.
func (a *app) passphrase(ctx context.Context) pki.Passphrase {
	return func(path string) (passphrase string, err error) {
		if passphrase, known := a.passphrases[path]; known {
			return passphrase, nil
		}
		if a.cfg.PassphraseFile != "" {
			a.warnIfExposed(a.cfg.PassphraseFile)
			passphrase, err = pki.LoadPassphrase(a.cfg.PassphraseFile)
		} else if passphrase, err = a.ask(ctx, "Passphrase for "+path); errors.Is(err, errNoTerminal) {
			err = fmt.Errorf("it is encrypted, and %w; give the passphrase with --passphrase-file", err)
		}
		a.passphrases = map[string]string{path: passphrase}
		return passphrase, err
	}
}

func (a *app) identity(ctx context.Context) (*pki.Identity, error) {
	id, err := pki.LoadIdentity(a.cfg.Cert, a.cfg.Key, a.passphrase(ctx))
	if err != nil {
		return nil, err
	}
	a.warnIfExposed(cmp.Or(a.cfg.Key, a.cfg.Cert))
	if err := pki.CheckDates(id.Cert, time.Now()); err != nil {
		a.warn("this end's certificate is %v", err)
	}
	return id, nil
}

func (a *app) hasCert() bool { return a.cfg.Cert != "" || a.cfg.Key != "" }

// pids returns the PIDs that were named, or else those that the credentials call for.
func (a *app) pids() []pdu.PID {
	if a.cfg.PIDs != nil {
		return a.cfg.PIDs
	}
	var pids []pdu.PID
	if a.cfg.PSKFile != "" {
		pids = append(pids, pdu.PID4)
	}
	if a.hasCert() {
		pids = append(pids, pdu.PID3)
	}
	if pids == nil {
		return []pdu.PID{pdu.PID2}
	}
	return pids
}

// checkIntent keeps a setting that only PID 03 honours from being ignored in silence.
func (a *app) checkIntent(pids []pdu.PID) error {
	other := slices.IndexFunc(pids, func(pid pdu.PID) bool { return pid != pdu.PID3 })
	for _, key := range []string{"peer-name", "ttp-cert", "ttp", "ca", "crl"} {
		switch {
		case other < 0 || a.cfg.Source(key) == config.FromDefault:
		case a.cfg.PIDs != nil || a.cfg.PSKFile != "" && (key == "ca" || key == "crl"):
			if key == "peer-name" || key == "ttp-cert" {
				a.warn("--%s is not checked under %v", key, pids[other])
			}
		case a.hasCert():
			return usagef("--%s holds only under PID 03, and a PSK is set too; choose with --pid", key)
		default:
			return usagef("--%s holds only under PID 03, which needs --cert and --key", key)
		}
	}
	if other >= 0 && a.cfg.PIDs == nil && a.cfg.TTPPolicy == pdu.Require {
		return usagef("--ttp-policy require holds only under PID 03, which needs --cert and --key")
	}
	return nil
}

// security reads the credentials for these PIDs, before any reader is opened.
func (a *app) security(ctx context.Context, pids []pdu.PID, initiator bool) (cfg sec.Config, err error) {
	cfg = sec.Config{PIDs: pids, FixedStartVar: a.cfg.FixedStartVar}
	if cfg.FixedStartVar {
		a.warn("--startvar fixed repeats the GCM nonce: a listener learns the XOR of any two messages, and can forge tags")
	}
	if slices.Contains(pids, pdu.PID4) {
		if a.cfg.PSKFile == "" {
			return cfg, usagef(`PID 04 needs --psk-file; "nfcsec keys psk" makes one`)
		}
		if cfg.PSK, err = pki.LoadPSK(a.cfg.PSKFile); err != nil {
			return cfg, err
		}
		a.warnIfExposed(a.cfg.PSKFile)
	}
	if slices.Contains(pids, pdu.PID3) {
		cfg.Certs, err = a.certs(ctx, initiator)
	}
	return cfg, err
}

func (a *app) certs(ctx context.Context, initiator bool) (*sec.Certs, error) {
	c := a.cfg
	if !a.hasCert() {
		return nil, usagef(`PID 03 needs --cert and --key; "nfcsec keys issue" makes them`)
	}
	id, err := a.identity(ctx)
	if err != nil {
		return nil, err
	}
	certs := &sec.Certs{Cert: id.Cert, Key: id.Key, Policy: c.TTPPolicy}
	reachable := c.TTPCert != "" && (len(c.TTPs) > 0 || !initiator)
	switch {
	case c.TTPCert == "" && (c.TTPPolicy == pdu.Require || len(c.TTPs) > 0 && c.Source("ttp-policy") == config.FromDefault):
		return nil, usagef("the TTP's answers cannot be checked without --ttp-cert")
	case c.TTPPolicy == pdu.Require && !reachable:
		return nil, usagef("the TTP is required, so the Initiator needs its address in --ttp")
	case len(c.CAs) == 0 && (c.TTPPolicy == pdu.Never || !reachable):
		return nil, usagef("without a TTP, PID 03 needs --ca to validate the peer")
	case len(c.CAs) == 0 && (len(c.CRLs) > 0 || c.OCSP):
		return nil, usagef("--crl and --ocsp need --ca")
	}
	if c.OCSP && c.TTPPolicy != pdu.Never {
		a.warn("--ocsp is not asked in sessions that use the TTP")
	}
	if c.TTPCert != "" {
		if certs.TTPCert, err = a.pinnedTTP(); err != nil {
			return nil, err
		}
	}
	trust, err := pki.Watch(c.CAs, c.CRLs, func(_ *pki.Trust, err error) {
		if err != nil {
			a.warn("keeping the old CAs and CRLs: %v", err)
		}
	})
	if err != nil {
		return nil, err
	}
	certs.Pin = func(peer *x509.Certificate) error {
		// This end's own CRL may be newer than the TTP's.
		if c.TTPCert != "" && len(c.CRLs) > 0 {
			if _, err := trust.Current().Validate(peer, time.Now()); errors.Is(err, pki.ErrRevoked) {
				return err
			}
		}
		if c.PeerName != "" {
			return pki.CheckName(peer, c.PeerName)
		}
		return nil
	}
	if len(c.CAs) > 0 {
		certs.Validate = func(ctx context.Context, peer *x509.Certificate, now time.Time) error {
			verdict, err := trust.Current().Validate(peer, now)
			if err == nil && c.OCSP {
				err = verdict.AskOCSP(ctx, now)
			}
			return err
		}
	}
	return certs, nil
}

func (a *app) pinnedTTP() (*x509.Certificate, error) {
	cert, err := pki.LoadCert(a.cfg.TTPCert, nil)
	if err != nil {
		return nil, err
	}
	if err := pki.CheckDates(cert, time.Now()); err != nil {
		return nil, fmt.Errorf("%w: %s: %w", pki.ErrFile, a.cfg.TTPCert, err)
	}
	return cert, nil
}
