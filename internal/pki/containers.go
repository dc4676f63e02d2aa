package pki

import (
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/youmark/pkcs8"
	"software.sslmate.com/src/go-pkcs12"
)

var (
	oidData       = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 1}
	oidSignedData = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 2}
	oidPBKDF2     = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 12}
	oidPBMAC1     = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 14}
	oidHMACSHA256 = asn1.ObjectIdentifier{1, 2, 840, 113549, 2, 9}
)

type contentInfo struct {
	Type    asn1.ObjectIdentifier
	Content asn1.RawValue `asn1:"explicit,tag:0"`
}

// addPKCS7 opens the container itself, since the libraries give up on all of it for one odd certificate.
func (b *Bundle) addPKCS7(container contentInfo) error {
	var signed struct {
		Version          int
		Digests, Content asn1.RawValue
		Certs            []asn1.RawValue `asn1:"optional,tag:0"`
		CRLs             []asn1.RawValue `asn1:"optional,tag:1"`
		Signers          []asn1.RawValue `asn1:"set"`
	}
	if !container.Type.Equal(oidSignedData) || !fits(container.Content.Bytes, &signed) {
		return errors.New(`it is PKCS#7, but no list of certificates in DER; try "openssl pkcs7 -print_certs"`)
	}
	for _, cert := range signed.Certs {
		if !b.addCert(cert.FullBytes) {
			b.Unusable = append(b.Unusable, Unusable{Err: errors.New("a certificate in it is damaged")})
		}
	}
	for _, crl := range signed.CRLs {
		if !b.addCRL(crl.FullBytes) {
			return errors.New("a CRL in it is damaged")
		}
	}
	return nil
}

func (b *Bundle) unlock(decrypt func(passphrase string) error) error {
	b.locked = true
	if b.ask == nil {
		return nil
	}
	passphrase, err := b.ask(b.path)
	if err != nil {
		return err
	}
	err = decrypt(passphrase)
	// Windows's echo, and some editors, add a space.
	if trimmed := strings.TrimSpace(passphrase); err != nil && trimmed != passphrase {
		return decrypt(trimmed)
	}
	return err
}

// recoverDamaged is deferred around the libraries, which pass a damaged IV or length on to crypto/cipher.
func recoverDamaged(err *error) {
	if recover() != nil {
		*err = errPassphrase
	}
}

func (b *Bundle) addLegacyKey(dekInfo string, data []byte, passphrase string) (err error) {
	defer recoverDamaged(&err)
	block := &pem.Block{Headers: map[string]string{"DEK-Info": dekInfo}, Bytes: data}
	der, err := x509.DecryptPEMBlock(block, []byte(passphrase)) //nolint:staticcheck // "openssl ec" still writes these
	switch {
	case err != nil && strings.Contains(err.Error(), "unknown encryption"):
		return fmt.Errorf("its cipher is not supported; %s", encryptAgain)
	case err != nil || !fits(der, &struct{ Version int }{}):
		return errPassphrase
	case !b.addKey(der):
		return whyNoKey(der)
	}
	return nil
}

const encryptAgain = `encrypt it again with "openssl pkcs8 -topk8 -v2 aes-256-cbc"`

type encryptedKey struct {
	Algorithm pkix.AlgorithmIdentifier
	Data      []byte
}

func (b *Bundle) addEncryptedKey(der []byte, passphrase string) (err error) {
	defer recoverDamaged(&err)
	key, err := pkcs8.ParsePKCS8PrivateKey(der, []byte(passphrase))
	switch {
	case err == nil:
		b.Keys = append(b.Keys, key)
		return nil
	case passphrase != "" && strings.Contains(err.Error(), "supported"):
		return fmt.Errorf("%w; %s", err, encryptAgain)
	}
	return fmt.Errorf("%w, or its key is not on the named curve P-256", errPassphrase) // the library does not say which
}

// addPKCS12 tries each shape that the library knows: a key with its chain, a Java trust store, and
// two parts that hold anything.
func (b *Bundle) addPKCS12(der []byte, passphrase string) (err error) {
	defer recoverDamaged(&err)
	key, leaf, chain, err := pkcs12.DecodeChain(der, passphrase)
	switch {
	case err == nil:
		b.Keys = append(b.Keys, key)
		b.Certs = append(b.Certs, leaf)
		b.Certs = append(b.Certs, chain...)
		return nil
	case errors.Is(err, pkcs12.ErrIncorrectPassword), errors.Is(err, pkcs12.ErrDecryption):
		return errPassphrase
	}
	if certs, err := pkcs12.DecodeTrustStore(der, passphrase); err == nil {
		b.Certs = append(b.Certs, certs...)
		return nil
	}
	blocks, partsErr := pkcs12.ToPEM(der, passphrase) //nolint:staticcheck // its flaw is in the labels, which are not used
	// The library counts the parts only once it has verified the MAC.
	if partsErr != nil && strings.HasSuffix(partsErr.Error(), "this file has 1") {
		blocks, partsErr = pkcs12.ToPEM(withEmptyPart(der, passphrase), passphrase) //nolint:staticcheck // as above
	}
	if partsErr != nil {
		return fmt.Errorf(`it is PKCS#12 of a kind that cannot be read (%w); convert it with "openssl pkcs12 -in FILE -out NEW.pem"`, err)
	}
	for _, block := range blocks {
		if !b.addCert(block.Bytes) && !b.addKey(block.Bytes) {
			return errors.New("a certificate in it is damaged")
		}
	}
	return nil
}

// withEmptyPart repacks a PKCS#12 file of one part, as "openssl pkcs12 -export -nokeys" writes it,
// into the two that the library requires. It returns nil if it cannot.
func withEmptyPart(der []byte, passphrase string) []byte {
	type data struct {
		Type    asn1.ObjectIdentifier
		Content []byte `asn1:"explicit,tag:0"`
	}
	var file struct {
		Version int
		Parts   data
		MAC     struct {
			Digest struct {
				Algorithm pkix.AlgorithmIdentifier
				Value     []byte
			}
			Salt []byte
		} `asn1:"optional"`
	}
	var parts []asn1.RawValue
	if !fits(der, &file) || !fits(file.Parts.Content, &parts) {
		return nil
	}
	emptyPart := encode(data{Type: oidData, Content: []byte{derSequence, 0}})
	file.Parts.Content = encode(append(parts, emptyPart)).FullBytes

	// The new MAC protects nothing, so it is the one that the standard library can make (RFC 9579).
	salt := make([]byte, 16)
	sha := pkix.AlgorithmIdentifier{Algorithm: oidHMACSHA256}
	key, _ := pbkdf2.Key(sha256.New, passphrase, salt, 1, sha256.Size)
	mac := hmac.New(sha256.New, key)
	mac.Write(file.Parts.Content)
	kdf := pkix.AlgorithmIdentifier{Algorithm: oidPBKDF2, Parameters: encode(struct {
		Salt               []byte
		Iterations, Length int
		PRF                pkix.AlgorithmIdentifier
	}{salt, 1, sha256.Size, sha})}
	file.MAC.Digest.Algorithm = pkix.AlgorithmIdentifier{Algorithm: oidPBMAC1, Parameters: encode([]pkix.AlgorithmIdentifier{kdf, sha})}
	file.MAC.Digest.Value = mac.Sum(nil)
	return encode(file).FullBytes
}

func encode[T any](structure T) asn1.RawValue {
	der, _ := asn1.Marshal(structure) // whoever reads the result fails on an empty one
	return asn1.RawValue{FullBytes: der}
}
