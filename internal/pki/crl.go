package pki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"time"
)

// CRL is a revocation list of version 1 or 2. It uses the deprecated API because the new one
// refuses version 1, which "openssl ca -gencrl" writes by default.
type CRL struct {
	Issuer     string
	NextUpdate time.Time // zero if it never expires
	Revoked    map[string]time.Time

	der  []byte
	list *pkix.CertificateList
}

func parseCRL(der []byte) (*CRL, error) {
	list, err := x509.ParseDERCRL(der) //nolint:staticcheck // see CRL
	if err != nil {
		return nil, err
	}
	tbs := list.TBSCertList
	crl := &CRL{Issuer: tbs.Issuer.String(), NextUpdate: tbs.NextUpdate, Revoked: map[string]time.Time{}, der: der, list: list}
	for _, entry := range tbs.RevokedCertificates {
		crl.Revoked[entry.SerialNumber.Text(16)] = entry.RevocationTime
	}
	return crl, nil
}

func (c *CRL) signedBy(ca *x509.Certificate) bool {
	maySign := ca.KeyUsage == 0 || ca.KeyUsage&x509.KeyUsageCRLSign != 0
	return maySign && ca.CheckCRLSignature(c.list) == nil //nolint:staticcheck // see CRL
}
