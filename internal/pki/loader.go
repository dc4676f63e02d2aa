package pki

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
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

	judge *Judge
}

func (l *Loader) warnf(format string, args ...any) { l.Warn(fmt.Sprintf(format, args...)) }

// Identity reads this end's certificate and key.
func (l *Loader) Identity() (*Identity, error) {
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
func (l *Loader) Security(pids []pdu.PID, initiator bool) (cfg sec.Config, err error) {
	if cfg.PIDs = pids; !slices.Contains(pids, pdu.PID3) {
		if err := l.checkFlags(); err != nil {
			return cfg, err
		}
	}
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

func (l *Loader) certs(initiator bool) (*sec.Certs, error) {
	if l.Pairing() {
		return l.pairedCerts()
	}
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
	if l.OCSP && l.TTPPolicy != pdu.Never {
		l.warnf("--ocsp is not asked in sessions that use the TTP")
	}
	j, err := l.Judge()
	if err == nil && j.TTP != nil && l.TTPPolicy != pdu.Never {
		_, err = j.Decide(context.Background(), j.TTP, AsTTP, time.Now()) // no need to wait for a peer to learn this
	}
	if err != nil {
		return nil, err
	}
	return j.certs(id, l.TTPPolicy, len(l.CAs) > 0), nil
}

func (l *Loader) pairedCerts() (*sec.Certs, error) {
	store := Store{Dir: l.PeersDir}
	self, err := store.Load()
	switch err = cmp.Or(l.checkPairing(nil), err); {
	case err != nil:
	case l.Peer != "":
		_, err = self.Find(l.Peer)
	case len(self.Peers) == 0:
		err = fmt.Errorf("%w is in %s", ErrNoSuchPeer, store.Dir)
	}
	if err != nil {
		return nil, err
	}
	l.Secret(store.Path())
	return Judge{Name: l.Peer, Device: store.Load}.PairedCerts(self)
}

// PairedCerts wraps a device's key in the self-signed certificate that PID 03 needs. That crosses the
// air in the clear, so it has no name of the device's, and it never expires.
func (j Judge) PairedCerts(self Device) (*sec.Certs, error) {
	signer := &Identity{Cert: new(x509.Certificate), Key: self.Key}
	id, err := sign(signer, Request{Name: "nfcsec", From: time.Unix(0, 0), To: never, Key: &self.Key.PublicKey}, signer.Cert)
	if err != nil {
		return nil, err
	}
	return &sec.Certs{Cert: id.Cert, Key: self.Key, Paired: func(ctx context.Context, peer *x509.Certificate) (string, error) {
		v, err := j.Decide(ctx, peer, AsPaired, time.Time{})
		return v.Peer.Name, err
	}}, nil
}

// certs has a handshake put its every question to the judge.
func (j Judge) certs(id *Identity, policy pdu.Policy, hasCAs bool) *sec.Certs {
	on := func(basis Basis) sec.Validator {
		return func(ctx context.Context, cert *x509.Certificate, now time.Time) error {
			_, err := j.Decide(ctx, cert, basis, now)
			return err
		}
	}
	certs := &sec.Certs{Cert: id.Cert, Key: id.Key, Policy: policy, TTPCert: j.TTP, Vouched: on(OnTTPsWord)}
	if hasCAs {
		certs.Validate, certs.Explain = on(AsPeer), on(ForOthers)
	}
	return certs
}

// Judge reads the CAs, the CRLs and the TTP's certificate, once.
func (l *Loader) Judge() (j Judge, err error) {
	if l.judge != nil {
		return *l.judge, nil
	}
	if j.Name, j.OCSP = l.PeerName, l.OCSP; l.TTPCert != "" {
		if j.TTP, err = LoadCert(l.TTPCert, l.Ask); err != nil {
			return j, err
		}
		if err := CheckDates(j.TTP, time.Now()); err != nil {
			return j, fileError(l.TTPCert, "%w", err)
		}
	}
	loaded := func(t *Trust, err error) {
		if err != nil {
			l.warnf("keeping the old CAs and CRLs: %v", err)
			return
		}
		for _, warning := range t.Warnings {
			l.Warn(warning)
		}
	}
	if j.Watcher, err = Watch(l.CAs, l.CRLs, l.Ask, loaded); err != nil {
		return j, err
	}
	loaded(j.Current(), nil)
	l.judge = &j
	return j, nil
}

// OpenCA opens a CA folder whose certificate is still valid.
func (l *Loader) OpenCA(dir string) (*CA, error) {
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
	j := Judge{Watcher: &Watcher{trust: newTrust(&Bundle{Certs: []*x509.Certificate{ca.Cert}})}}
	for i, name := range []string{"A", "B"} {
		id, err := ca.Issue(NewRequest("device "+name, time.Now(), 1))
		if err != nil {
			return ends, err
		}
		ends[i] = sec.Config{PSK: psk, Certs: j.certs(id, pdu.Never, true)}
	}
	return ends, nil
}
