package diag

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pki"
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

// Credentials is what a user has set up for sessions.
type Credentials struct {
	*pki.Loader
	Role link.Role // empty if each command picks its own
	// Report is given each finding as it is made, since a TTP may take seconds.
	Report func(Check)
}

// Check loads the credentials as a session would, and then asks each TTP.
func (c Credentials) Check(ctx context.Context) {
	pids := c.PIDs()
	cfg, err := c.Security(pids, c.Role != link.Target && len(c.TTPs) > 0)
	switch err = cmp.Or(err, c.CheckIntent(pids)); {
	case err != nil:
		c.Report(Failed("credentials", err))
	case cfg.Certs == nil && cfg.PSK == nil:
		var names []string
		for _, pid := range pids {
			names = append(names, pid.String())
		}
		c.found(Pass, nil, "none are set, so sessions use %s and the peer is not authenticated", strings.Join(names, ", "))
	case cfg.PSK != nil:
		c.found(Pass, nil, "%s is a PSK of %d bytes", c.PSKFile, len(cfg.PSK))
	}
	var own *x509.Certificate
	if cfg.Certs != nil && c.Pairing() {
		c.found(Pass, nil, "sessions are only with paired devices, of which %s has the keys", pki.Store{Dir: c.PeersDir}.Path())
	} else if cfg.Certs != nil {
		own = cfg.Certs.Cert
		c.certificates(ctx, own)
	}
	if len(c.TTPs) > 0 && c.TTPCert != "" {
		c.thirdParty(ctx, own)
	}
}

func (c Credentials) found(status Status, trouble error, format string, args ...any) {
	c.Report(Check{Name: "credentials", Status: status, Detail: fmt.Sprintf(format, args...), Err: trouble})
}

func (c Credentials) lifetime(what string, from, until time.Time, expired, expiring error) {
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

func (c Credentials) certificates(ctx context.Context, own *x509.Certificate) {
	j, _ := c.Judge() // it has been read already
	trust := j.Current()
	for _, cert := range append([]*x509.Certificate{own, j.TTP}, trust.CAs...) {
		if cert != nil {
			c.lifetime(fmt.Sprintf("the certificate %q", cert.Subject), cert.NotBefore, cert.NotAfter, ErrCertExpired, ErrNeedsCert)
		}
	}
	for _, crl := range trust.CRLs {
		if !crl.NextUpdate.IsZero() {
			c.lifetime(fmt.Sprintf("the CRL of %q", crl.Issuer), time.Time{}, crl.NextUpdate, pki.ErrStaleCRL, ErrNeedsCRL)
		}
	}
	switch _, err := j.Decide(ctx, own, pki.ForOthers, time.Now()); {
	// Peers may trust other CAs than this end does, and dates have had their lines.
	case err == nil, errors.Is(err, pki.ErrUnknownCA), errors.Is(err, pki.ErrDates), errors.Is(err, pki.ErrStaleCRL):
	case errors.Is(err, pki.ErrNoCRL), errors.Is(err, pki.ErrRejected):
		c.found(Warn, err, "a peer with these CAs and CRLs would refuse this end: %v", err)
	default:
		c.found(Fail, ErrNeedsCert, "this end's certificate: %v", err)
	}
}

// thirdParty asks about own, or if that is nil only whether the TTP answers.
func (c Credentials) thirdParty(ctx context.Context, own *x509.Certificate) {
	j, err := c.Judge()
	if err != nil {
		c.Report(Failed("ttp", err))
		return
	}
	for _, address := range c.TTPs {
		client := &ttp.Client{Addresses: []string{address}, Wait: 3 * time.Second}
		switch refusal, err := client.Decide(ctx, j, cmp.Or(own, j.TTP)); {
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
