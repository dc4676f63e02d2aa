package pki

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"

	"nfcsec/internal/pdu"
)

// Identity is a certificate and its key, on P-256.
type Identity struct {
	Cert *x509.Certificate
	Key  *ecdsa.PrivateKey
}

// KeyType names a public key's algorithm.
func KeyType(key crypto.PublicKey) string {
	switch k := key.(type) {
	case *ecdsa.PublicKey:
		return "ECDSA " + k.Curve.Params().Name
	case *rsa.PublicKey:
		return fmt.Sprintf("RSA %d", k.N.BitLen())
	case ed25519.PublicKey:
		return "Ed25519"
	case *ecdh.PublicKey:
		return "X25519"
	}
	return "of an unknown type"
}

// Public returns the public half of a key that Load found.
func Public(key crypto.PrivateKey) crypto.PublicKey {
	if k, ok := key.(interface{ Public() crypto.PublicKey }); ok {
		return k.Public()
	}
	return nil
}

// sameKey compares two SubjectPublicKeyInfos by the keys in them, since one key can be wrapped in more than one way.
func sameKey(a, b []byte) bool {
	var one, other publicKeyInfo
	if fits(a, &one) && fits(b, &other) {
		return bytes.Equal(one.Key.RightAlign(), other.Key.RightAlign())
	}
	return bytes.Equal(a, b)
}

func checkP256(key crypto.PublicKey) error {
	if k, ok := key.(*ecdsa.PublicKey); !ok || k.Curve != elliptic.P256() {
		return fmt.Errorf("the key is %s, and NFC-SEC needs ECDSA P-256; "+newKey, KeyType(key))
	}
	return nil
}

// checkFit fails for a certificate that NFC-SEC cannot carry or use.
func checkFit(cert *x509.Certificate) error {
	if len(cert.Raw) > pdu.MaxCert {
		return fmt.Errorf("the certificate has %d bytes, and the limit is %d", len(cert.Raw), pdu.MaxCert)
	}
	return checkP256(cert.PublicKey)
}

// LoadIdentity reads a key and picks its certificate from a file that may hold a chain in any
// order. If one path is empty, the other file has both.
func LoadIdentity(certPath, keyPath string, ask Passphrase) (*Identity, error) {
	certPath = cmp.Or(certPath, keyPath)
	keyPath = cmp.Or(keyPath, certPath)
	keys, err := Load(keyPath, ask)
	if err != nil {
		return nil, err
	}
	certs := keys
	if certPath != keyPath {
		certs, err = Load(certPath, ask)
		if err != nil {
			return nil, err
		}
	}
	switch {
	case len(certs.Certs) == 0:
		return nil, certs.lacks(ErrNoCertificate)
	case len(keys.Keys) == 0:
		return nil, fileError(keyPath, "%w", ErrNoPrivateKey)
	}
	for _, key := range keys.Keys {
		if err := checkP256(Public(key)); err != nil {
			return nil, fileError(keyPath, "%w", err)
		}
		private := key.(*ecdsa.PrivateKey)
		for _, cert := range certs.Certs {
			if !private.PublicKey.Equal(cert.PublicKey) {
				continue
			}
			if err := checkFit(cert); err != nil {
				return nil, fileError(certPath, "%w", err)
			}
			return &Identity{Cert: cert, Key: private}, nil
		}
	}
	if len(certs.Unusable) > 0 {
		return nil, certs.lacks(ErrNoCertificate)
	}
	if err := checkP256(leaves(certs.Certs)[0].PublicKey); err != nil {
		return nil, fileError(certPath, "%w", err)
	}
	return nil, fileError(keyPath, "the key does not match the certificate in %s", certPath)
}

// leaves returns the certificates that issued none of the others, and all if each did.
func leaves(certs []*x509.Certificate) []*x509.Certificate {
	if len(certs) < 2 {
		return certs
	}
	all := newIndex(certs)
	isParent := map[*x509.Certificate]bool{}
	for _, child := range certs {
		for _, parent := range all.issuers(child) {
			if !parent.Equal(child) {
				isParent[parent] = true
			}
		}
	}
	found := slices.DeleteFunc(slices.Clone(certs), func(c *x509.Certificate) bool { return isParent[c] })
	if len(found) == 0 {
		return certs
	}
	return found
}

// LoadCert reads one P-256 certificate, which may come with its chain and key.
func LoadCert(path string, ask Passphrase) (*x509.Certificate, error) {
	b, err := loadCerts(path, ask)
	if err != nil {
		return nil, err
	}
	found := leaves(b.Certs)
	if len(found) == 0 {
		return nil, b.Lacks("certificate")
	}
	// If only a CA could be read, the certificate that was meant is the unusable one.
	if found[0].IsCA && len(b.Unusable) > 0 {
		return nil, b.Lacks("certificate")
	}
	if len(found) > 1 {
		return nil, fileError(path, "it must hold one certificate besides its CAs, and holds %d", len(found))
	}
	if err := checkFit(found[0]); err != nil {
		return nil, fileError(path, "%w", err)
	}
	return found[0], nil
}
