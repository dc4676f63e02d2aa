package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"time"

	"nfcsec/internal/safefile"
	"nfcsec/internal/text"
)

// The files of a CA folder.
const (
	CAFile     = "ca.pem"
	CRLFile    = "crl.pem"
	caKeyFile  = "ca.key"
	issuedDir  = "issued"
	formatFile = "format"
	caFormat   = "nfcsec-ca 1"
)

const maxFormatFile = 100

// backdate lets a device whose clock is a little behind accept a new certificate.
const backdate = time.Hour

// Request describes a certificate to make.
type Request struct {
	Name     string
	TTP      bool // it signs verdicts, and cannot pass for a device
	From, To time.Time
	Key      *ecdsa.PublicKey // if the device has made its own
}

// NewRequest is for a certificate that is valid from now for so many days.
func NewRequest(name string, now time.Time, days int) Request {
	return Request{Name: name, From: now.Add(-backdate), To: now.AddDate(0, 0, days)}
}

func shortRandom() []byte {
	b := make([]byte, 8)
	rand.Read(b)
	b[0] = b[0]&0x3f | 0x40 // positive, and always 8 bytes
	return b
}

// NewRoot makes a self-signed CA in memory.
func NewRoot(r Request) (*Identity, error) {
	return sign(nil, r, &x509.Certificate{
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign, IsCA: true, BasicConstraintsValid: true, SubjectKeyId: shortRandom(),
	})
}

// Issue makes a certificate that holds only what validation needs, since each byte crosses the air.
// Unless the request brings a key, it makes that too.
func (id *Identity) Issue(r Request) (*Identity, error) {
	template := &x509.Certificate{KeyUsage: x509.KeyUsageDigitalSignature}
	if r.TTP {
		template.UnknownExtKeyUsage = []asn1.ObjectIdentifier{oidTTPPurpose}
	}
	r.To = earliest(r.To, id.Cert.NotAfter)
	return sign(id, r, template)
}

// sign completes the template from the request, and has ca sign it. Without a ca it is self-signed.
func sign(ca *Identity, r Request, template *x509.Certificate) (id *Identity, err error) {
	id = new(Identity)
	if r.Key == nil {
		id.Key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		if err != nil {
			return nil, err
		}
		r.Key = &id.Key.PublicKey
	}
	template.SerialNumber = new(big.Int).SetBytes(shortRandom())
	template.Subject = pkix.Name{CommonName: r.Name}
	template.NotBefore = r.From
	template.NotAfter = r.To
	if ca == nil {
		ca = &Identity{Cert: template, Key: id.Key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.Cert, r.Key, ca.Key)
	if err != nil {
		return nil, err
	}
	id.Cert, err = x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return id, checkFit(id.Cert)
}

// NewCRL signs a revocation list, in PEM.
func (id *Identity) NewCRL(number *big.Int, entries []x509.RevocationListEntry, now, next time.Time) ([]byte, error) {
	der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: number, RevokedCertificateEntries: entries, ThisUpdate: now.Add(-backdate), NextUpdate: next,
	}, id.Cert, id.Key)
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}), err
}

func (id *Identity) CertPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.Cert.Raw})
}

func (id *Identity) KeyPEM() []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(id.Key) // P-256 always encodes
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
}

// A NewFile is one of a set that CreateAll writes.
type NewFile struct {
	Path   string
	Data   []byte
	Secret bool

	// isRecord marks a CA's own copy, which must not shut the CA folder's owner out of its records.
	isRecord bool
}

// CreateAll writes every file or none, and overwrites nothing.
func CreateAll(files ...NewFile) error {
	for i, f := range files {
		if err := f.create(); err != nil {
			for _, written := range files[:i] {
				os.Remove(written.Path)
			}
			return err
		}
	}
	return nil
}

func (f NewFile) create() error {
	if f.isRecord {
		if err := safefile.MkdirAllForFolderOwner(filepath.Dir(f.Path), 0o755); err != nil {
			return err
		}
		return safefile.CreateForFolderOwner(f.Path, f.Data, 0o644)
	}
	if err := os.MkdirAll(filepath.Dir(f.Path), 0o755); err != nil {
		return err
	}
	if f.Secret {
		return safefile.Create(f.Path, f.Data, 0o600)
	}
	return safefile.Create(f.Path, f.Data, 0o644)
}

// CA is a folder with a CA's key, its CRL and a copy of each certificate that it issued.
type CA struct {
	*Identity
	Dir string
}

// CreateCA makes a CA folder with an empty CRL that lasts until crlEnd.
func CreateCA(dir string, r Request, now, crlEnd time.Time) (*CA, error) {
	root, err := NewRoot(r)
	if err != nil {
		return nil, err
	}
	ca := &CA{Identity: root, Dir: dir}
	crl, err := root.NewCRL(big.NewInt(1), nil, now, crlEnd)
	if err != nil {
		return nil, err
	}
	return ca, CreateAll(
		NewFile{Path: ca.KeyPath(), Data: root.KeyPEM(), Secret: true},
		NewFile{Path: ca.Path(CAFile), Data: root.CertPEM()},
		NewFile{Path: ca.Path(CRLFile), Data: crl},
		NewFile{Path: ca.Path(formatFile), Data: []byte(caFormat + "\n")},
	)
}

func OpenCA(dir string, ask Passphrase) (*CA, error) {
	ca := &CA{Dir: dir}
	format, err := text.ReadFile(ca.Path(formatFile), maxFormatFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fileError(dir, "%w", ErrNotCAFolder)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrFile, err)
	case strings.TrimSpace(format) != caFormat:
		return nil, fileError(dir, "its format is %q, and this release reads %q; upgrade nfcsec", strings.TrimSpace(format), caFormat)
	}
	ca.Identity, err = LoadIdentity(ca.Path(CAFile), ca.KeyPath(), ask)
	return ca, err
}

// Path returns the path of one of the folder's files.
func (ca *CA) Path(file string) string { return filepath.Join(ca.Dir, file) }

func (ca *CA) KeyPath() string { return ca.Path(caKeyFile) }

// Record is the CA's own copy of a certificate, by which Find knows it.
func (ca *CA) Record(id *Identity) NewFile {
	return NewFile{Path: filepath.Join(ca.Path(issuedDir), id.Cert.SerialNumber.Text(16)+".pem"), Data: id.CertPEM(), isRecord: true}
}
