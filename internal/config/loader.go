package config

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sec"
)

// A Loader checks the credential settings, and reads the files that they name.
// Its errors and warnings name flags.
type Loader struct {
	Credentials
	NamedPIDs []pdu.PID // those that the user asked for, if any
	Ask       pki.Passphrase
	// Warn is told of what works and is unwise, also during later handshakes.
	Warn func(message string)
	// ReadSecret is told of each file from which a secret was read.
	ReadSecret func(path string)

	verifier *pki.Verifier
}

func (l *Loader) warnf(format string, args ...any) { l.Warn(fmt.Sprintf(format, args...)) }

// Identity reads this end's certificate and key.
func (l *Loader) Identity() (*pki.Identity, error) {
	id, err := pki.LoadIdentity(l.Cert, l.Key, l.Ask)
	if err != nil {
		return nil, NameFlags(err)
	}
	l.ReadSecret(cmp.Or(l.Key, l.Cert))
	if err := pki.CheckDates(id.Cert, time.Now()); err != nil {
		l.warnf("this end's certificate is %v", err)
	}
	return id, nil
}

// Security reads the credentials for these PIDs.
func (l *Loader) Security(pids []pdu.PID, initiator bool) (cfg sec.Config, err error) {
	cfg.PIDs = pids
	usesCerts := slices.Contains(pids, pdu.PID3)
	if !usesCerts {
		if err := l.checkFlags(); err != nil {
			return cfg, err
		}
	}
	if slices.Contains(pids, pdu.PID4) {
		if l.PSKFile == "" {
			return cfg, settingsError(`PID 04 needs --psk-file; "nfcsec keys psk" makes one`)
		}
		cfg.PSK, err = pki.LoadPSK(l.PSKFile)
		if err != nil {
			return cfg, err
		}
		l.ReadSecret(l.PSKFile)
	}
	if !usesCerts {
		return cfg, nil
	}
	if l.Pairing() {
		cfg.Certs, err = l.pairedCerts()
	} else {
		cfg.Certs, err = l.issuedCerts(initiator)
	}
	return cfg, err
}

func (l *Loader) issuedCerts(initiator bool) (*sec.Certs, error) {
	if !l.HasCert() {
		return nil, settingsError(`PID 03 needs --peer or --paired, or else --cert and --key; "nfcsec keys issue" makes those`)
	}
	id, err := l.Identity()
	if err != nil {
		return nil, err
	}
	if err := l.checkCertSettings(initiator); err != nil {
		return nil, err
	}
	mayUseTTP := l.TTPPolicy != pdu.Never
	if l.OCSP && mayUseTTP {
		l.warnf("--ocsp is not asked in sessions that use the TTP")
	}
	verifier, err := l.Verifier()
	if err != nil {
		return nil, err
	}
	// A fault in the TTP's certificate can be reported without waiting for a peer.
	if mayUseTTP && verifier.TTP != nil {
		if _, err := verifier.Verify(context.Background(), verifier.TTP, pki.AsTTP, time.Now()); err != nil {
			return nil, err
		}
	}
	return verifier.Certs(id, l.TTPPolicy, len(l.CAs) > 0), nil
}

func (l *Loader) pairedCerts() (*sec.Certs, error) {
	if err := l.checkPairing(nil); err != nil {
		return nil, err
	}
	store := pki.Store{Dir: l.PeersDir}
	self, err := store.Load()
	if err != nil {
		return nil, NameFlags(err)
	}
	if l.Peer != "" {
		if _, err := self.Find(l.Peer); err != nil {
			return nil, err
		}
	}
	if len(self.Peers) == 0 {
		return nil, fmt.Errorf("%w is in %s", pki.ErrNoSuchPeer, store.Dir)
	}
	l.ReadSecret(store.Path())
	verifier := pki.Verifier{Name: l.Peer, Device: store.Load}
	return verifier.PairedCerts(self)
}

// Verifier reads the CAs, the CRLs and the TTP's certificate, once.
func (l *Loader) Verifier() (verifier pki.Verifier, err error) {
	if l.verifier != nil {
		return *l.verifier, nil
	}
	verifier = pki.Verifier{Name: l.PeerName, OCSP: l.OCSP, Reword: NameFlags}
	if l.TTPCert != "" {
		verifier.TTP, err = pki.LoadCert(l.TTPCert, l.Ask)
		if err != nil {
			return verifier, err
		}
		if err := checkFileDates(l.TTPCert, verifier.TTP); err != nil {
			return verifier, err
		}
	}
	verifier.Watcher, err = pki.Watch(l.CAs, l.CRLs, l.Ask, l.reportLoad)
	if err != nil {
		return verifier, NameFlags(err)
	}
	l.reportLoad(verifier.Current(), nil)
	l.verifier = &verifier
	return verifier, nil
}

// reportLoad warns of what went wrong in one reading of the CAs and CRLs.
func (l *Loader) reportLoad(trust *pki.Trust, err error) {
	if err != nil {
		l.warnf("keeping the old CAs and CRLs: %v", NameFlags(err))
		return
	}
	for _, warning := range trust.Warnings {
		l.warnf("%v", NameFlags(warning))
	}
}

// OpenCA opens a CA folder whose certificate is still valid.
func (l *Loader) OpenCA(dir string) (*pki.CA, error) {
	ca, err := pki.OpenCA(dir, l.Ask)
	if err != nil {
		return nil, NameFlags(err)
	}
	l.ReadSecret(ca.KeyPath())
	if err := checkFileDates(ca.Path(pki.CAFile), ca.Cert); err != nil {
		return nil, err
	}
	return ca, nil
}

func checkFileDates(path string, cert *x509.Certificate) error {
	if err := pki.CheckDates(cert, time.Now()); err != nil {
		return fmt.Errorf("%w: %s: %w", pki.ErrFile, path, err)
	}
	return nil
}

// Sources says where the credentials are, for a report on them.
func (l *Loader) Sources() pki.Sources {
	return pki.Sources{PSKFile: l.PSKFile, Paired: l.Pairing(), PeersDir: l.PeersDir, TTPs: l.TTPs, TTPCert: l.TTPCert}
}
