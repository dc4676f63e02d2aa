package sec

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"nfcsec/internal/pdu"
)

// Sign returns r || s over the parts, joined: ECDSA on P-256 with SHA-256 (ECMA-410, 9.2.3).
func Sign(key crypto.Signer, parts ...[]byte) ([]byte, error) {
	digest := sha256.Sum256(slices.Concat(parts...))
	der, err := key.Sign(rand.Reader, digest[:], crypto.SHA256)
	if err != nil {
		return nil, fmt.Errorf("signing: %w", err)
	}
	var r, s []byte
	var pair cryptobyte.String
	in := cryptobyte.String(der)
	isECDSA := in.ReadASN1(&pair, asn1.SEQUENCE) && pair.ReadASN1Integer(&r) && pair.ReadASN1Integer(&s)
	fitsP256 := len(r) <= p256Size && len(s) <= p256Size
	if !isECDSA || !fitsP256 {
		return nil, errors.New("signing: the key is not ECDSA on P-256")
	}
	sig := make([]byte, pdu.SigSize)
	copy(sig[p256Size-len(r):], r)
	copy(sig[pdu.SigSize-len(s):], s)
	return sig, nil
}

// Verify checks a signature as Sign makes it.
func Verify(signer *x509.Certificate, sig []byte, parts ...[]byte) bool {
	key := publicKey(signer)
	if key == nil || len(sig) != pdu.SigSize {
		return false
	}
	digest := sha256.Sum256(slices.Concat(parts...))
	r := new(big.Int).SetBytes(sig[:p256Size])
	s := new(big.Int).SetBytes(sig[p256Size:])
	return ecdsa.Verify(key, digest[:], r, s)
}

// publicKey returns a certificate's key if it is on P-256.
func publicKey(cert *x509.Certificate) *ecdsa.PublicKey {
	if key, ok := cert.PublicKey.(*ecdsa.PublicKey); ok && key.Curve == elliptic.P256() {
		return key
	}
	return nil
}
