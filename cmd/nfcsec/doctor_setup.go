package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pki"
	"nfcsec/internal/ttp"
)

// renewalNotice is how long before their end certificates and CRLs draw a warning.
const renewalNotice = 30 * 24 * time.Hour

// setup checks what the user has configured.
func (d *doctor) setup(ctx context.Context) {
	c := d.cfg
	if d.cfgErr != nil {
		d.fail("settings", d.cfgErr)
		return
	}
	d.pass("settings", cmp.Or(c.File, "no settings file; flags, variables and defaults apply"))
	d.onWarning = func(message string) { d.say("warn", "credentials", message, "") }
	pids := d.pids()
	cfg, err := d.security(ctx, pids, c.Role != link.Target && len(c.TTPs) > 0)
	switch err = cmp.Or(err, d.checkIntent(pids)); {
	case err != nil:
		d.fail("credentials", err)
	case cfg.Certs == nil && cfg.PSK == nil:
		d.pass("credentials", fmt.Sprintf("none are set, so sessions use %s and the peer is not authenticated", join(pids)))
	case cfg.PSK != nil:
		d.pass("credentials", fmt.Sprintf("%s is a PSK of %d bytes", c.PSKFile, len(cfg.PSK)))
	}
	var own *x509.Certificate
	if cfg.Certs != nil {
		own = cfg.Certs.Cert
		d.lifetimes(own, cfg.Certs.TTPCert)
	}
	if len(c.TTPs) > 0 && c.TTPCert != "" {
		d.thirdParty(ctx, own)
	}
}

func (d *doctor) lifetime(what string, from, until time.Time, fix string) {
	const clock = "check this machine's clock; if it is right, "
	switch now := time.Now(); {
	case now.Before(from):
		d.say("fail", "credentials", fmt.Sprintf("%s is not valid before %s", what, pki.Stamp(from)), clock+"wait")
	case now.After(until):
		d.say("fail", "credentials", fmt.Sprintf("%s expired on %s", what, pki.Stamp(until)), clock+fix)
	case now.Add(renewalNotice).After(until):
		d.say("warn", "credentials", fmt.Sprintf("%s expires on %s", what, pki.Stamp(until)), fix)
	default:
		d.pass("credentials", fmt.Sprintf("%s is valid until %s", what, pki.Stamp(until)))
	}
}

func (d *doctor) lifetimes(own, pinned *x509.Certificate) {
	trust, err := pki.LoadTrust(d.cfg.CAs, d.cfg.CRLs)
	if err != nil {
		d.fail("credentials", err)
		return
	}
	for _, cert := range append([]*x509.Certificate{own, pinned}, trust.CAs...) {
		if cert != nil {
			d.lifetime(fmt.Sprintf("the certificate %q", cert.Subject), cert.NotBefore, cert.NotAfter, `get a new one, as from "nfcsec keys issue"`)
		}
	}
	for _, crl := range trust.CRLs {
		if !crl.NextUpdate.IsZero() {
			d.lifetime(fmt.Sprintf("the CRL of %q", crl.Issuer), time.Time{}, crl.NextUpdate, `get a new one, as from "nfcsec keys revoke --renew"`)
		}
	}
	// Peers may trust other CAs than this end does, so only a revocation or a bad usage is certain.
	if _, err := trust.Validate(own, time.Now()); errors.Is(err, pki.ErrRevoked) || errors.Is(err, pki.ErrUsage) {
		d.say("fail", "credentials", "this end's certificate: "+err.Error(), `get a new one, as from "nfcsec keys issue"`)
	}
}

// thirdParty asks about own, or if that is nil only whether the TTP answers.
func (d *doctor) thirdParty(ctx context.Context, own *x509.Certificate) {
	pinned, err := d.pinnedTTP()
	if err != nil {
		d.fail("ttp", err)
		return
	}
	for _, address := range d.cfg.TTPs {
		client := &ttp.Client{Addresses: []string{address}, Wait: 3 * time.Second}
		switch valid, err := client.Check(ctx, pinned, cmp.Or(own, pinned)); {
		case err != nil:
			d.fail("ttp", err)
		case own == nil:
			d.pass("ttp", address+" answers")
		case !valid:
			d.say("fail", "ttp", address+" rejects this end's certificate", "the TTP's log gives the reason")
		default:
			d.pass("ttp", address+" answers, and accepts this end's certificate")
		}
	}
}
