package pki

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"time"
)

var oidECDSAWithSHA256 = asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}

// shortSignature is the size of a P-256 signature in DER when neither number needs a sign byte,
// as in one of four.
const shortSignature = 70

// pairedCert wraps a key in a self-signed certificate. It crosses the air in the clear at every
// touch, so it holds the least that RFC 5280 allows, and only its key and signature differ from
// another device's. It is of version 1, which crypto/x509 cannot write.
func pairedCert(key *ecdsa.PrivateKey) (*x509.Certificate, error) {
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	var body struct {
		Serial  int
		Scheme  pkix.AlgorithmIdentifier
		Issuer  pkix.RDNSequence
		Dates   struct{ From, To time.Time }
		Subject pkix.RDNSequence
		Key     asn1.RawValue
	}
	body.Serial = 1
	body.Scheme.Algorithm = oidECDSAWithSHA256
	body.Issuer = pkix.Name{CommonName: "n"}.ToRDNSequence() // an issuer's name may not be empty
	body.Subject = body.Issuer
	body.Key.FullBytes = public
	// No end checks these dates. A later one would take two more bytes.
	body.Dates.From = time.Unix(0, 0).UTC()
	body.Dates.To = time.Date(2049, 12, 31, 23, 59, 59, 0, time.UTC)

	signed := encode(body)
	digest := sha256.Sum256(signed.FullBytes)
	var signature []byte
	for len(signature) != shortSignature {
		signature, err = ecdsa.SignASN1(rand.Reader, key, digest[:])
		if err != nil {
			return nil, err
		}
	}
	cert := encode(struct {
		Body      asn1.RawValue
		Scheme    pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}{signed, body.Scheme, asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}})
	return x509.ParseCertificate(cert.FullBytes)
}
