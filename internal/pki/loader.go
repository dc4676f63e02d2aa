package pki

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
)

// A Loader turns Settings into what a handshake needs.
type Loader struct {
	Settings
	Named []pdu.PID // the PIDs that the user asked for, if any
	Ask   Passphrase
	// Warn is told of what works and is unwise, also during later handshakes.
	Warn func(message string)
	// Secret is told of each file from which a secret was read.
	Secret func(path string)
}

func (l Loader) warnf(format string, args ...any) { l.Warn(fmt.Sprintf(format, args...)) }

// Identity reads this end's certificate and key.
func (l Loader) Identity() (*Identity, error) {
	id, err := LoadIdentity(l.Cert, l.Key, l.Ask)
	if err != nil {
		return nil, err
	}
	l.Secret(cmp.Or(l.Key, l.Cert))
	if err := CheckDates(id.Cert, time.Now()); err != nil {
		l.warnf("this end's certificate is %v", err)
	}
	return id, nil
}

// Security reads the credentials for these PIDs.
func (l Loader) Security(pids []pdu.PID, initiator bool) (cfg sec.Config, err error) {
	cfg.PIDs = pids
	if slices.Contains(pids, pdu.PID4) {
		if l.PSKFile == "" {
			return cfg, settingsError(`PID 04 needs --psk-file; "nfcsec keys psk" makes one`)
		}
		if cfg.PSK, err = LoadPSK(l.PSKFile); err != nil {
			return cfg, err
		}
		l.Secret(l.PSKFile)
	}
	if slices.Contains(pids, pdu.PID3) {
		cfg.Certs, err = l.certs(initiator)
	}
	return cfg, err
}

func (l Loader) certs(initiator bool) (*sec.Certs, error) {
	if !l.HasCert() {
		return nil, settingsError(`PID 03 needs --cert and --key; "nfcsec keys issue" makes them`)
	}
	id, err := l.Identity()
	if err != nil {
		return nil, err
	}
	if err := l.checkCertSettings(initiator); err != nil {
		return nil, err
	}
	certs := &sec.Certs{Cert: id.Cert, Key: id.Key, Policy: l.TTPPolicy}
	if l.OCSP && l.TTPPolicy != pdu.Never {
		l.warnf("--ocsp is not asked in sessions that use the TTP")
	}
	if l.TTPCert != "" {
		if certs.TTPCert, err = l.PinnedTTP(); err != nil {
			return nil, err
		}
	}
	trust, err := Watch(l.CAs, l.CRLs, func(_ *Trust, err error) {
		if err != nil {
			l.warnf("keeping the old CAs and CRLs: %v", err)
		}
	})
	if err != nil {
		return nil, err
	}
	certs.Pin = func(peer *x509.Certificate) error {
		// This end's own CRL may be newer than the TTP's.
		if l.TTPCert != "" && len(l.CRLs) > 0 {
			if _, err := trust.Current().Validate(peer, time.Now()); errors.Is(err, ErrRevoked) {
				return err
			}
		}
		if l.PeerName != "" {
			return CheckName(peer, l.PeerName)
		}
		return nil
	}
	if len(l.CAs) > 0 {
		certs.Validate = func(ctx context.Context, peer *x509.Certificate, now time.Time) error {
			verdict, err := trust.Current().Validate(peer, now)
			if err == nil && l.OCSP {
				err = verdict.AskOCSP(ctx, now)
			}
			return err
		}
	}
	return certs, nil
}

// PinnedTTP reads the TTP's certificate.
func (l Loader) PinnedTTP() (*x509.Certificate, error) {
	cert, err := LoadCert(l.TTPCert, nil)
	if err != nil {
		return nil, err
	}
	if err := CheckDates(cert, time.Now()); err != nil {
		return nil, fileError(l.TTPCert, "%w", err)
	}
	return cert, nil
}

// OpenCA opens a CA folder whose certificate is still valid.
func (l Loader) OpenCA(dir string) (*CA, error) {
	ca, err := OpenCA(dir, l.Ask)
	if err != nil {
		return nil, err
	}
	l.Secret(ca.KeyPath())
	if err := CheckDates(ca.Cert, time.Now()); err != nil {
		return nil, fileError(ca.Path(CAFile), "%w", err)
	}
	return ca, nil
}

// Throwaway makes credentials for two ends, "device A" and "device B", that trust each other under
// every PID. They are kept only in memory.
func Throwaway() (ends [2]sec.Config, err error) {
	psk := make([]byte, 32)
	rand.Read(psk)
	ca, err := NewRoot(NewRequest("demo CA", time.Now(), 1))
	if err != nil {
		return ends, err
	}
	trust := NewTrust([]*x509.Certificate{ca.Cert})
	for i, name := range []string{"A", "B"} {
		id, err := ca.Issue(NewRequest("device "+name, time.Now(), 1))
		if err != nil {
			return ends, err
		}
		ends[i] = sec.Config{PSK: psk, Certs: &sec.Certs{
			Cert: id.Cert, Key: id.Key, Policy: pdu.Never,
			Validate: func(_ context.Context, peer *x509.Certificate, now time.Time) error {
				_, err := trust.Validate(peer, now)
				return err
			},
		}}
	}
	return ends, nil
}
