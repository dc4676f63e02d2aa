package pki

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"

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

func checkP256(key crypto.PublicKey) error {
	if k, ok := key.(*ecdsa.PublicKey); !ok || k.Curve != elliptic.P256() {
		return fmt.Errorf("the key is %s, and NFC-SEC needs ECDSA P-256", KeyType(key))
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
	certPath, keyPath = cmp.Or(certPath, keyPath), cmp.Or(keyPath, certPath)
	keys, err := Load(keyPath, ask)
	certs := keys
	if err == nil && certPath != keyPath {
		certs, err = Load(certPath, ask)
	}
	switch {
	case err != nil:
		return nil, err
	case len(certs.Certs) == 0:
		return nil, fileError(certPath, "it holds no certificate; name the certificate with --cert")
	case len(keys.Keys) == 0:
		return nil, fileError(keyPath, "it holds no private key; name the key with --key")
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
	if err := checkP256(leaves(certs.Certs)[0].PublicKey); err != nil {
		return nil, fileError(certPath, "%w", err)
	}
	return nil, fileError(keyPath, "the key does not match the certificate in %s", certPath)
}

// leaves returns the certificates that issued none of the others, and all if each did.
func leaves(certs []*x509.Certificate) []*x509.Certificate {
	found := slices.DeleteFunc(slices.Clone(certs), func(c *x509.Certificate) bool {
		return slices.ContainsFunc(certs, func(child *x509.Certificate) bool { return !child.Equal(c) && issued(c, child) })
	})
	if len(found) == 0 {
		return certs
	}
	return found
}

func issued(parent, child *x509.Certificate) bool {
	return string(parent.RawSubject) == string(child.RawIssuer) &&
		parent.CheckSignature(child.SignatureAlgorithm, child.RawTBSCertificate, child.Signature) == nil
}

// LoadCert reads one P-256 certificate, which may come with its chain and key. It asks for a
// passphrase only if the certificate itself is encrypted, as in PKCS#12.
func LoadCert(path string, ask Passphrase) (*x509.Certificate, error) {
	b, err := Load(path, nil)
	if err == nil && len(b.Certs) == 0 && ask != nil {
		b, err = Load(path, ask)
	}
	if err != nil {
		return nil, err
	}
	found := leaves(b.Certs)
	if len(found) != 1 {
		return nil, fileError(path, "it must hold one certificate besides its CAs, and holds %d", len(found))
	}
	if err := checkFit(found[0]); err != nil {
		return nil, fileError(path, "%w", err)
	}
	return found[0], nil
}

// Names lists a certificate's common name and alternative names.
func Names(cert *x509.Certificate) []string {
	names := slices.Concat([]string{cert.Subject.CommonName}, cert.DNSNames, cert.EmailAddresses)
	for _, ip := range cert.IPAddresses {
		names = append(names, ip.String())
	}
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	return slices.Compact(slices.DeleteFunc(names, func(name string) bool { return name == "" }))
}

// CheckName fails with ErrName unless one of Names is name. Only ASCII case is ignored, and there
// are no wildcards.
func CheckName(cert *x509.Certificate, name string) error {
	fold := func(s string) string {
		return strings.Map(func(r rune) rune {
			if 'A' <= r && r <= 'Z' {
				r += 'a' - 'A'
			}
			return r
		}, s)
	}
	if !slices.ContainsFunc(Names(cert), func(n string) bool { return fold(n) == fold(name) }) {
		return fmt.Errorf("%w: it is for %q, not %q", ErrName, Names(cert), name)
	}
	return nil
}
