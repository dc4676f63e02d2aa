package pki

import (
	"crypto/x509"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"nfcsec/internal/safefile"
)

// Find returns, for each argument, the certificate in that file, or else all that the CA issued under
// that name or serial number.
func (ca *CA) Find(args ...string) (found []*x509.Certificate, err error) {
	records := sync.OnceValues(ca.records)
	for _, what := range args {
		if info, err := os.Stat(what); err == nil && info.Mode().IsRegular() {
			cert, err := LoadCert(what, nil)
			if err != nil {
				return nil, err
			}
			if cert.Equal(ca.Cert) || !issued(ca.Cert, cert) {
				return nil, fileError(what, "the CA in %s did not issue it", ca.Dir)
			}
			found = append(found, cert)
			continue
		}
		all, err := records()
		if err != nil {
			return nil, err
		}
		certs := all[fold(what)]
		if certs == nil { // a serial number as other tools print it
			certs = all[strings.TrimPrefix(strings.ReplaceAll(fold(what), ":", ""), "0x")]
		}
		if certs == nil {
			return nil, fileError(what, "it is neither a file, nor a name or serial number that the CA in %s has issued", ca.Dir)
		}
		found = append(found, certs...)
	}
	return found, nil
}

// records returns what the CA has issued, by folded name and by serial number.
func (ca *CA) records() (map[string][]*x509.Certificate, error) {
	all := map[string][]*x509.Certificate{}
	files, _ := os.ReadDir(ca.Path(issuedDir))
	for _, file := range files {
		if filepath.Ext(file.Name()) != ".pem" {
			continue
		}
		cert, err := LoadCert(filepath.Join(ca.Path(issuedDir), file.Name()), nil)
		if err != nil {
			return nil, err
		}
		for _, name := range append(Names(cert), cert.SerialNumber.Text(16)) {
			all[fold(name)] = append(all[fold(name)], cert)
		}
	}
	return all, nil
}

// Revoke adds certificates to the CRL and signs it afresh. It returns how many the CRL then lists.
func (ca *CA) Revoke(certs []*x509.Certificate, now, next time.Time) (int, error) {
	path := ca.Path(CRLFile)
	target, err := safefile.Resolve(path)
	if err != nil {
		return 0, fileError(path, "%w", safefile.Cause(err))
	}
	// Two writers at once would lose a revocation, whichever links they came by.
	lock := target + ".lock"
	err = safefile.Create(lock, nil, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return 0, fileError(lock, "another revocation is under way; if none is, remove this file")
	}
	if err != nil {
		return 0, err
	}
	defer os.Remove(lock)

	// A list that cannot be read must not be replaced: that would undo every revocation on it.
	b, err := Load(path, nil)
	if err != nil {
		return 0, err
	}
	if len(b.CRLs) != 1 || b.CRLs[0].checkSigner(ca.Cert) != nil {
		return 0, fileError(path, "it is not this CA's CRL; restore it from a copy")
	}
	current := b.CRLs[0]
	old, err := x509.ParseRevocationList(current.der)
	numbered := err == nil && old.Number != nil
	ordinary := current.Scope() == nil && current.Unsupported == nil
	if !numbered || !ordinary {
		return 0, fileError(path, "it was not written by nfcsec; restore it from a copy")
	}
	entries := old.RevokedCertificateEntries
	for _, cert := range certs {
		serial := cert.SerialNumber.Text(16)
		if _, listed := current.Revoked[serial]; listed {
			continue
		}
		current.Revoked[serial] = now
		entries = append(entries, x509.RevocationListEntry{SerialNumber: cert.SerialNumber, RevocationTime: now})
	}
	number := new(big.Int).Add(old.Number, big.NewInt(1))
	crl, err := ca.NewCRL(number, entries, now, next)
	if err != nil {
		return 0, err
	}
	if len(crl) > MaxFile {
		return 0, fileError(path, "nothing was revoked: with %d entries it would pass the %d MiB that nfcsec can read; move the devices to a new CA", len(entries), MaxFile>>20)
	}
	return len(entries), safefile.Replace(path, crl, 0o644)
}
