package pki

import (
	"bytes"
	"cmp"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Unusable is a certificate that cannot be read, or a CA whose signatures cannot be checked.
type Unusable struct {
	Err error
	// subject and issuer are as from nameKey, and empty if it is too damaged to tell.
	subject, issuer string
}

const newKey = `"nfcsec keys issue" or "openssl ecparam -name prime256v1 -genkey" makes one`

// foreignFormats are what users take for credential files, by how they begin.
var foreignFormats = []struct {
	starts []string
	what   string
}{
	{[]string{"\xfe\xed\xfe\xed", "\xce\xce\xce\xce"},
		`a Java key store; convert it with "keytool -importkeystore -srckeystore FILE -destkeystore NEW.p12 -deststoretype PKCS12"`},
	{[]string{"\x30\x80\x06"}, `PKCS#7 in BER; convert it with "openssl pkcs7 -inform DER -print_certs -in FILE -out NEW.pem"`},
	{[]string{"\x30\x80\x02\x01\x03"}, `PKCS#12 in BER; convert it with "openssl pkcs12 -in FILE -out NEW.pem"`},
	{[]string{"\x30\x80"}, `BER, and not DER; convert a certificate with "openssl x509 -inform DER -in FILE -out NEW.pem"`},
	{[]string{"\x00\x00\x00\x00CERT"}, "a Windows certificate store (.sst); export it again as .p7b"},
	{[]string{"SQLite format 3"}, `a database, perhaps of NSS; export from it with "pk12util -o NEW.p12" or "certutil -L -a"`},
	{[]string{"PuTTY-User-Key"}, `a PuTTY key; convert it with "puttygen FILE -O private-openssh -o NEW.key"`},
	{[]string{"ssh-", "ecdsa-sha2-"}, `an SSH public key, and NFC-SEC needs an X.509 certificate; "nfcsec keys issue" makes one`},
	{[]string{"PK\x03\x04", "\x1f\x8b"}, "a compressed archive; unpack it first"},
}

func foreignFormat(data []byte) error {
	for _, f := range foreignFormats {
		if slices.ContainsFunc(f.starts, func(start string) bool { return bytes.HasPrefix(data, []byte(start)) }) {
			return errors.New("it is " + f.what)
		}
	}
	return nil
}

type publicKeyInfo struct {
	Algorithm pkix.AlgorithmIdentifier
	Key       asn1.BitString
}

// certOutline is as much of a certificate as is needed to say what is odd about it.
type certOutline struct {
	Body struct {
		Version int `asn1:"optional,explicit,tag:0"`
		Serial  asn1.RawValue
		Scheme  pkix.AlgorithmIdentifier
		Issuer  asn1.RawValue
		Dates   struct{ From, To asn1.RawValue }
		Subject asn1.RawValue
		Key     publicKeyInfo
	}
}

type requestOutline struct {
	Body struct {
		Version int
		Subject asn1.RawValue
		Key     publicKeyInfo
	}
}

var curveNames = map[string]string{
	"1.2.840.10045.3.1.7": "P-256", "1.3.132.0.33": "P-224", "1.3.132.0.34": "P-384", "1.3.132.0.35": "P-521",
	"1.2.840.10045.3.1.1": "P-192", "1.3.132.0.10": "secp256k1", "1.2.156.10197.1.301": "SM2",
	"1.3.36.3.3.2.8.1.1.7": "brainpoolP256r1", "1.3.36.3.3.2.8.1.1.11": "brainpoolP384r1", "1.3.36.3.3.2.8.1.1.13": "brainpoolP512r1",
}

// The algorithms that get a message of their own.
const (
	algECKey           = "1.2.840.10045.2.1"
	algRSAPSS          = "1.2.840.113549.1.1.10"
	algDSA             = "1.2.840.10040.4.1"
	algEd448           = "1.3.101.113"
	algRSAWithSHA224   = "1.2.840.113549.1.1.14"
	algECDSAWithSHA224 = "1.2.840.10045.4.3.1"
)

// checkEncoding says what keeps an elliptic-curve key from being read, if it can tell.
func (k publicKeyInfo) checkEncoding() error {
	const certifyAgain = `convert the private key with "openssl ec -in KEY %s -out NEW.key", and have it certified again`
	if k.Algorithm.Algorithm.String() != algECKey {
		return nil
	}
	var curve asn1.ObjectIdentifier
	if !fits(k.Algorithm.Parameters.FullBytes, &curve) {
		return fmt.Errorf("its key has explicit curve parameters; "+certifyAgain, "-param_enc named_curve")
	}
	name := cmp.Or(curveNames[curve.String()], curve.String())
	if !slices.Contains([]string{"P-224", "P-256", "P-384", "P-521"}, name) {
		return fmt.Errorf("its key is on the curve %s, which nfcsec lacks; it needs a new key, on P-256", name)
	}
	const uncompressed = 4
	if !bytes.HasPrefix(k.Key.Bytes, []byte{uncompressed}) {
		return fmt.Errorf("its key is a compressed or hybrid point; "+certifyAgain, "-conv_form uncompressed")
	}
	return nil
}

// describeUnusable explains why der does not parse, if it is a certificate at all.
func describeUnusable(der []byte, why error) (Unusable, bool) {
	var c certOutline
	if !fits(der, &c) {
		return Unusable{}, false
	}
	if serial := c.Body.Serial.Bytes; len(serial) > 0 && serial[0] >= 0x80 {
		why = errors.New("its serial number is negative, which RFC 5280 forbids; have it issued again")
	}
	if err := c.Body.Key.checkEncoding(); err != nil {
		why = err
	}
	return unusable(c.Body.Subject.FullBytes, c.Body.Issuer.FullBytes, why), true
}

func unusable(subject, issuer []byte, why error) Unusable {
	return Unusable{
		Err:     fmt.Errorf("%q: %w", parseName(subject), why),
		subject: nameKey(subject),
		issuer:  nameKey(issuer),
	}
}

// whyNoKey explains a private key that does not parse.
func whyNoKey(der []byte) error {
	if primeField := encode(asn1.ObjectIdentifier{1, 2, 840, 10045, 1, 1}); bytes.Contains(der, primeField.FullBytes) {
		return errors.New(`its key has explicit curve parameters; convert it with "openssl ec -in FILE -param_enc named_curve -out NEW.key"`)
	}
	return errors.New("its key is damaged or on an unknown curve, and NFC-SEC needs ECDSA on the named curve P-256; " + newKey)
}

// checkCAKey fails for a CA none of whose signatures can be checked.
func checkCAKey(ca *x509.Certificate) error {
	switch key := ca.PublicKey.(type) {
	case *ecdsa.PublicKey, ed25519.PublicKey:
		return nil
	case *rsa.PublicKey:
		if key.N.BitLen() >= 1024 {
			return nil
		}
	}
	var key publicKeyInfo
	fits(ca.RawSubjectPublicKeyInfo, &key)
	kind := KeyType(ca.PublicKey)
	switch key.Algorithm.Algorithm.String() {
	case algRSAPSS:
		kind = "RSA-PSS"
	case algDSA:
		kind = "DSA"
	case algEd448:
		kind = "Ed448"
	}
	return fmt.Errorf("its key is %s, and a CA needs ECDSA, Ed25519, or plain RSA of 1024 bits or more", kind)
}

// schemeName names the algorithm of a signed certificate, CRL or request that Go cannot verify, or will not.
func schemeName(known x509.SignatureAlgorithm, der []byte) string {
	var signed struct {
		Body   asn1.RawValue
		Scheme pkix.AlgorithmIdentifier
	}
	fits(der, &signed)
	switch oid := signed.Scheme.Algorithm.String(); {
	case known != x509.UnknownSignatureAlgorithm:
		return strings.Replace(known.String(), "SHA1", "SHA-1", 1)
	case oid == algRSAPSS:
		return "RSA-PSS with a salt that is not as long as its hash, or a hash that is not SHA-256, -384 or -512"
	case oid == algRSAWithSHA224, oid == algECDSAWithSHA224:
		return "SHA-224"
	default:
		return "the algorithm " + oid
	}
}

// checkScheme fails with ErrUnsupported if no chain can rest on a certificate's signature.
func checkScheme(cert *x509.Certificate) error {
	switch cert.SignatureAlgorithm {
	case x509.UnknownSignatureAlgorithm, x509.MD5WithRSA, x509.SHA1WithRSA, x509.ECDSAWithSHA1, x509.DSAWithSHA1, x509.DSAWithSHA256:
		return fmt.Errorf(`%w: the signature algorithm of %q is %s; have its CA sign it again, as with "openssl x509 -req -sha256"`,
			ErrUnsupported, cert.Subject, schemeName(cert.SignatureAlgorithm, cert.Raw))
	default:
		return nil
	}
}
