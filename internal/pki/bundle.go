// Package pki reads credentials as users have them, validates certificates, and keeps a small CA.
package pki

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/youmark/pkcs8"
	"software.sslmate.com/src/go-pkcs12"

	"nfcsec/internal/text"
)

// MaxFile is the size of the largest credential file. Revocation lists are the large ones.
const MaxFile = 8 << 20

// ErrFile is wrapped by every error about a credential file.
var ErrFile = errors.New("unusable credentials")

// ErrFormat means that a file is of no kind that Load knows.
var ErrFormat = errors.New("it is neither PEM nor whole DER or PKCS#12")

func fileError(path, format string, args ...any) error {
	return fmt.Errorf("%w: %s: %w", ErrFile, path, fmt.Errorf(format, args...))
}

// Passphrase is asked for the passphrase of an encrypted file. If it is nil, encrypted keys are
// passed over.
type Passphrase func(path string) (string, error)

var errPassphrase = errors.New("the passphrase is wrong, or the file is damaged")

// Bundle is all that one file holds.
type Bundle struct {
	Certs []*x509.Certificate
	Keys  []crypto.PrivateKey
	CRLs  []*CRL

	path string
	ask  Passphrase
}

// Load reads PEM or DER certificates, keys and CRLs, or PKCS#12.
func Load(path string, ask Passphrase) (*Bundle, error) {
	data, err := text.ReadBytes(path, MaxFile)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrFile, err)
	}
	b := &Bundle{path: path, ask: ask}
	if err := b.add(data); err != nil {
		return nil, fileError(path, "%w", err)
	}
	return b, nil
}

var (
	pemBegin = regexp.MustCompile(`(?i)-{4,5} ?BEGIN ([A-Z0-9 #]+?) ?-{4,5}`)
	pemEnd   = regexp.MustCompile(`(?i)-{4,5} ?END [A-Z0-9 #]+-{4,5}`)
	dekInfo  = regexp.MustCompile(`(?s)^.*DEK-Info: *(\S+)`)
)

// add finds PEM blocks itself: encoding/pem silently skips one that is indented, on one line,
// damaged or cut off.
func (b *Bundle) add(data []byte) error {
	content, notText := text.Decode(data)
	var der asn1.RawValue
	if _, err := asn1.Unmarshal(data, &der); notText != nil && err == nil && data[0] == 0x30 {
		return b.addDER(der.FullBytes)
	} else if notText != nil {
		content = string(data) // the text around the blocks may be in any code page
	}
	begins := pemBegin.FindAllStringSubmatchIndex(content, -1)
	if begins == nil {
		return ErrFormat
	}
	for _, at := range begins {
		label, rest := strings.ToUpper(content[at[2]:at[3]]), content[at[1]:]
		err := errors.New("it is cut off")
		if end := pemEnd.FindStringIndex(rest); end != nil {
			err = b.addPEM(label, rest[:end[0]])
		}
		if err != nil {
			return fmt.Errorf("the %s at line %d: %w", label, 1+strings.Count(content[:at[0]], "\n"), err)
		}
	}
	return nil
}

func (b *Bundle) addPEM(label, body string) error {
	switch {
	case label == "EC PARAMETERS", strings.HasSuffix(label, "REQUEST"), strings.HasSuffix(label, "PUBLIC KEY"):
		return nil
	case label == "OPENSSH PRIVATE KEY":
		return errors.New(`convert it with "ssh-keygen -p -m PKCS8 -f FILE"`)
	case label == "PKCS7":
		return errors.New(`convert it with "openssl pkcs7 -print_certs -in FILE"`)
	}
	header := dekInfo.FindStringSubmatch(body)
	if header != nil {
		body = body[len(header[0]):]
	}
	data, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(body), ""))
	if err != nil {
		return errors.New("its base64 is damaged")
	}
	if header != nil {
		return b.unlock(func(passphrase string) error {
			block := &pem.Block{Headers: map[string]string{"DEK-Info": header[1]}, Bytes: data}
			der, err := x509.DecryptPEMBlock(block, []byte(passphrase)) //nolint:staticcheck // "openssl ec" still writes these
			if err != nil || !b.addKey(der) {
				return errPassphrase
			}
			return nil
		})
	}
	var der asn1.RawValue // a TRUSTED CERTIFICATE has more after it
	if _, err := asn1.Unmarshal(data, &der); err != nil {
		return errors.New("its content is damaged")
	}
	return b.addDER(der.FullBytes)
}

func (b *Bundle) addDER(der []byte) error {
	cert, certErr := x509.ParseCertificate(der)
	if certErr == nil {
		b.Certs = append(b.Certs, cert)
		return nil
	}
	if crl, err := parseCRL(der); err == nil {
		b.CRLs = append(b.CRLs, crl)
		return nil
	}
	var encrypted struct {
		Algorithm pkix.AlgorithmIdentifier
		Data      []byte
	}
	var versioned struct{ Version int }
	_, notEncrypted := asn1.Unmarshal(der, &encrypted)
	_, notVersioned := asn1.Unmarshal(der, &versioned)
	switch {
	case b.addKey(der):
		return nil
	case notEncrypted == nil:
		return b.unlock(func(passphrase string) error { return b.addEncryptedKey(der, passphrase) })
	case notVersioned != nil:
		return fmt.Errorf("it is not a certificate, key or CRL that can be read (%w)", certErr)
	case versioned.Version != 3:
		return errors.New("its key is damaged or on an unknown curve; NFC-SEC needs ECDSA on the named curve P-256")
	case b.addPKCS12(der, "") == nil:
		return nil
	}
	return b.unlock(func(passphrase string) error { return b.addPKCS12(der, passphrase) })
}

func (b *Bundle) addKey(der []byte) bool {
	key, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		key, err = x509.ParseECPrivateKey(der)
	}
	if err != nil {
		key, err = x509.ParsePKCS1PrivateKey(der)
	}
	if err == nil {
		b.Keys = append(b.Keys, key)
	}
	return err == nil
}

func (b *Bundle) unlock(decrypt func(passphrase string) error) (err error) {
	if b.ask == nil {
		return nil
	}
	passphrase, err := b.ask(b.path)
	if err != nil {
		return err
	}
	defer func() {
		if recover() != nil { // the libraries pass a damaged IV or length on to crypto/cipher
			err = errPassphrase
		}
	}()
	// Windows's echo, and some editors, add a space.
	if err = decrypt(passphrase); err != nil && passphrase != strings.TrimSpace(passphrase) {
		return decrypt(strings.TrimSpace(passphrase))
	}
	return err
}

func (b *Bundle) addEncryptedKey(der []byte, passphrase string) error {
	key, err := pkcs8.ParsePKCS8PrivateKey(der, []byte(passphrase))
	switch {
	case err == nil:
		b.Keys = append(b.Keys, key)
		return nil
	case passphrase != "" && strings.Contains(err.Error(), "supported"):
		return fmt.Errorf(`%w; encrypt it again with "openssl pkcs8 -topk8 -v2 aes-256-cbc"`, err)
	}
	return errPassphrase
}

func (b *Bundle) addPKCS12(der []byte, passphrase string) error {
	key, leaf, chain, err := pkcs12.DecodeChain(der, passphrase)
	if errors.Is(err, pkcs12.ErrIncorrectPassword) {
		return errPassphrase
	} else if err != nil {
		return err
	}
	b.Keys, b.Certs = append(b.Keys, key), append(append(b.Certs, leaf), chain...)
	return nil
}
