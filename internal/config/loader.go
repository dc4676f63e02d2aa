package config

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/credential"
	"nfcsec/internal/link"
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

// warnOnce warns of the settings themselves, which a listener may check again while it waits.
func (l *Loader) warnOnce(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	if l.warned[message] {
		return
	}
	if l.warned != nil {
		l.warned[message] = true
	}
	l.Warn(message)
}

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

// Security reads the credentials for these PIDs, for an end in that role.
func (l *Loader) Security(pids []pdu.PID, role link.Role) (sec.Config, error) {
	// A survey lists PIDs that need no credential beside those of any credential.
	authenticating := slices.DeleteFunc(slices.Clone(pids), isOpen)
	if len(authenticating) == 0 {
		return sec.Config{PIDs: pids}, nil
	}
	choice, err := l.choice(authenticating)
	if err != nil {
		return sec.Config{}, err
	}
	cfg, err := choice.Config(role)
	if err != nil {
		return sec.Config{}, NameFlags(err)
	}
	if choice.Paired != nil {
		l.ReadSecret(pki.Store{Dir: l.PeersDir}.Path())
	}
	cfg.PIDs = pids
	return cfg, nil
}

// choice turns the settings, and the files that these PIDs need, into the choice of credential.
func (l *Loader) choice(pids []pdu.PID) (choice credential.Choice, err error) {
	choice.PIDs = pids
	if err := l.checkEquipped(pids); err != nil {
		return choice, err
	}
	if slices.Contains(pids, pdu.PID4) {
		choice.PSK, err = pki.LoadPSK(l.PSKFile)
		if err != nil {
			return choice, err
		}
		l.ReadSecret(l.PSKFile)
	}
	if !slices.Contains(pids, pdu.PID3) {
		return choice, nil
	}
	if l.Pairing() {
		choice.Paired = &credential.Paired{Dir: l.PeersDir, Name: l.Peer}
		return choice, l.checkPairing(nil)
	}
	choice.Certificate, err = l.certificate()
	return choice, err
}

func (l *Loader) certificate() (*credential.Certificate, error) {
	id, err := l.Identity()
	if err != nil {
		return nil, err
	}
	verifier, err := l.Verifier()
	if err != nil {
		return nil, err
	}
	if l.OCSP && l.TTPPolicy != pdu.Never {
		l.warnOnce("--ocsp is not asked in sessions that use the TTP")
	}
	certificate := &credential.Certificate{
		Cert:     id.Cert,
		Key:      id.Key,
		OCSP:     l.OCSP,
		TTP:      &credential.TTP{Cert: verifier.TTP, Addresses: l.TTPs, Policy: l.TTPPolicy},
		PeerName: l.PeerName,
		Reword:   NameFlags,
	}
	if l.CAs != nil {
		certificate.CAs = verifier.Watcher
	}
	return certificate, nil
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
	ttpCert := verifier.TTP
	report := func(trust *pki.Trust, err error) { l.reportLoad(trust, ttpCert, err) }
	verifier.Watcher, err = pki.Watch(l.CAs, l.CRLs, l.Ask, report)
	if err != nil {
		return verifier, NameFlags(err)
	}
	report(verifier.Current(), nil)
	l.verifier = &verifier
	return verifier, nil
}

// reportLoad warns of what went wrong in one reading of the CAs and CRLs. ttpCert may be nil.
func (l *Loader) reportLoad(trust *pki.Trust, ttpCert *x509.Certificate, err error) {
	if err != nil {
		l.warnf("keeping the old CAs and CRLs: %v", NameFlags(err))
		return
	}
	for _, warning := range trust.Warnings {
		l.warnf("%v", NameFlags(warning))
	}
	if ttpCert == nil {
		return
	}
	if ca := trust.CAWithKeyOf(ttpCert); ca != nil {
		l.warnf("--ttp-cert has the key of the CA %q, so what that CA signed counts only if the TTP validates it; a TTP signs for anyone who asks, so %v",
			ca.Subject, NameFlags(pki.ErrNeedsTTPCert))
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
