package diag

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
	"nfcsec/internal/ttp"
)

// renewalNotice is how long before their end certificates and CRLs draw a warning.
const renewalNotice = 30 * 24 * time.Hour

// What a Check of credentials may find.
var (
	ErrTooEarly    = errors.New("it is not valid yet")
	ErrCertExpired = errors.New("the certificate has expired")
	ErrNeedsCert   = errors.New("a new certificate is needed")
	ErrNeedsCRL    = errors.New("a new CRL is needed")
)

// A Loader reads credentials as it would for a session. config.Loader is one.
type Loader interface {
	Sources() pki.Sources
	PIDs() []pdu.PID
	Security(pids []pdu.PID, role link.Role) (sec.Config, error)
	CheckIntent(pids []pdu.PID) error
	Admits(pids []pdu.PID) string
	Verifier() (pki.Verifier, error)
}

// Credentials is what a user has set up for sessions.
type Credentials struct {
	Loader
	Role link.Role // empty if each command picks its own
	// Report is given each finding as it is made, since a TTP may take seconds.
	Report func(Check)
}

// Check loads the credentials as a session would, and then asks each TTP.
func (c Credentials) Check(ctx context.Context) {
	pids := c.PIDs()
	if c.Role == link.Initiator {
		pids = pids[:1]
	}
	sources := c.Sources()
	// Without an address, only what a Target needs is checked: it never asks the TTP.
	role := link.Target
	if c.Role != link.Target && len(sources.TTPs) > 0 {
		role = link.Initiator
	}
	cfg, loadErr := c.Security(c.PIDs(), role)
	intentErr := c.CheckIntent(pids) // it has warnings to give, even if loading failed
	if err := cmp.Or(loadErr, intentErr); err != nil {
		c.Report(Failed("credentials", err))
	} else {
		c.found(Pass, nil, "%s", c.Admits(pids))
	}
	if cfg.PSK != nil {
		c.found(Pass, nil, "%s is a PSK of %d bytes", sources.PSKFile, len(cfg.PSK))
	}
	var own *x509.Certificate
	if cfg.Certs != nil && sources.Paired {
		c.found(Pass, nil, "sessions are only with paired devices, of which %s has the keys", pki.Store{Dir: sources.PeersDir}.Path())
	} else if cfg.Certs != nil {
		own = cfg.Certs.Cert
		c.checkCertificates(ctx, own)
	}
	if len(sources.TTPs) > 0 && sources.TTPCert != "" {
		c.checkTTPs(ctx, own)
	}
}

func (c Credentials) found(status Status, cause error, format string, args ...any) {
	c.Report(Check{Name: "credentials", Status: status, Detail: fmt.Sprintf(format, args...), Err: cause})
}

func (c Credentials) checkLifetime(what string, from, until time.Time, expired, expiring error) {
	switch now := time.Now(); {
	case now.Before(from):
		c.found(Fail, ErrTooEarly, "%s is not valid before %s", what, pki.Stamp(from))
	case now.After(until):
		c.found(Fail, expired, "%s expired on %s", what, pki.Stamp(until))
	case now.Add(renewalNotice).After(until):
		c.found(Warn, expiring, "%s expires on %s", what, pki.Stamp(until))
	default:
		c.found(Pass, nil, "%s is valid until %s", what, pki.Stamp(until))
	}
}

func (c Credentials) checkCertificates(ctx context.Context, own *x509.Certificate) {
	verifier, _ := c.Verifier() // it has been read already
	trust := verifier.Current()
	for _, cert := range append([]*x509.Certificate{own, verifier.TTP}, trust.CAs...) {
		if cert != nil {
			c.checkLifetime(fmt.Sprintf("the certificate %q", cert.Subject), cert.NotBefore, cert.NotAfter, ErrCertExpired, ErrNeedsCert)
		}
	}
	for _, crl := range trust.CRLs {
		if !crl.NextUpdate.IsZero() {
			c.checkLifetime(fmt.Sprintf("the CRL of %q", crl.Issuer), time.Time{}, crl.NextUpdate, pki.ErrStaleCRL, ErrNeedsCRL)
		}
	}
	_, err := verifier.Verify(ctx, own, pki.ForOthers, time.Now())
	reportedAbove := errors.Is(err, pki.ErrDates) || errors.Is(err, pki.ErrStaleCRL)
	// An unknown CA is no fault: peers may trust other CAs than this end does.
	if err == nil || reportedAbove || errors.Is(err, pki.ErrUnknownCA) {
		return
	}
	switch {
	case errors.Is(err, pki.ErrNoCRL), errors.Is(err, pki.ErrRejected):
		c.found(Warn, err, "a peer with these CAs and CRLs would refuse this end: %v", err)
	default:
		c.found(Fail, ErrNeedsCert, "this end's certificate: %v", err)
	}
}

// checkTTPs asks about own, or if that is nil only whether the TTP answers.
func (c Credentials) checkTTPs(ctx context.Context, own *x509.Certificate) {
	verifier, err := c.Verifier()
	if err != nil {
		c.Report(Failed("ttp", err))
		return
	}
	for _, address := range c.Sources().TTPs {
		client := &ttp.Client{Addresses: []string{address}, Wait: 3 * time.Second}
		refusal, err := client.Verify(ctx, verifier, cmp.Or(own, verifier.TTP))
		switch {
		case err != nil:
			c.Report(Failed("ttp", err))
		case own == nil:
			c.Report(passed("ttp", address+" answers"))
		case errors.Is(refusal, ttp.ErrRejected):
			c.Report(Check{Name: "ttp", Status: Fail, Detail: address + " rejects this end's certificate", Err: refusal})
		case refusal != nil:
			c.Report(warned("ttp", fmt.Errorf("%s accepts this end's certificate, and this end's own files do not: %w", address, refusal)))
		default:
			c.Report(passed("ttp", address+" answers, and accepts this end's certificate"))
		}
	}
}
