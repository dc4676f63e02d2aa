package pki

import (
	"crypto/x509"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"nfcsec/internal/safefile"
)

// Find returns the certificate in a file, or else all that the CA issued under a name or serial number.
func (ca *CA) Find(what string) ([]*x509.Certificate, error) {
	if info, err := os.Stat(what); err == nil && info.Mode().IsRegular() {
		cert, err := LoadCert(what, nil)
		if err == nil && (cert.Equal(ca.Cert) || !issued(ca.Cert, cert)) {
			err = fileError(what, "the CA in %s did not issue it", ca.Dir)
		}
		return []*x509.Certificate{cert}, err
	}
	var found []*x509.Certificate
	records, _ := os.ReadDir(ca.Path(issuedDir))
	for _, record := range records {
		if filepath.Ext(record.Name()) != ".pem" {
			continue
		}
		cert, err := LoadCert(filepath.Join(ca.Path(issuedDir), record.Name()), nil)
		if err != nil {
			return nil, err
		}
		if CheckName(cert, what) == nil || strings.EqualFold(cert.SerialNumber.Text(16), what) {
			found = append(found, cert)
		}
	}
	if found == nil {
		return nil, fileError(what, "it is neither a file, nor a name or serial number that the CA in %s has issued", ca.Dir)
	}
	return found, nil
}

// Revoke adds certificates to the CRL and signs it afresh. It returns how many the CRL then lists.
func (ca *CA) Revoke(certs []*x509.Certificate, now, next time.Time) (int, error) {
	path := ca.Path(CRLFile)
	// Two writers at once would lose a revocation.
	lock := path + ".lock"
	if err := safefile.Create(lock, nil, 0o644); errors.Is(err, fs.ErrExist) {
		return 0, fileError(lock, "another revocation is under way; if none is, remove this file")
	} else if err != nil {
		return 0, err
	}
	defer os.Remove(lock)

	// A list that cannot be read must not be replaced: that would forgive everything on it.
	b, err := Load(path, nil)
	if err != nil {
		return 0, err
	}
	if len(b.CRLs) != 1 || !b.CRLs[0].signedBy(ca.Cert) {
		return 0, fileError(path, "it is not this CA's CRL; restore it from a copy")
	}
	old, err := x509.ParseRevocationList(b.CRLs[0].der)
	if err != nil || old.Number == nil {
		return 0, fileError(path, "it was not written by nfcsec; restore it from a copy")
	}
	entries := old.RevokedCertificateEntries
	for _, cert := range certs {
		if !slices.ContainsFunc(entries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(cert.SerialNumber) == 0 }) {
			entries = append(entries, x509.RevocationListEntry{SerialNumber: cert.SerialNumber, RevocationTime: now})
		}
	}
	crl, err := ca.NewCRL(old.Number.Add(old.Number, big.NewInt(1)), entries, now, next)
	if err != nil {
		return 0, err
	}
	return len(entries), safefile.Replace(path, crl, 0o644)
}
