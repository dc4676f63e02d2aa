package pki

import (
	"bytes"
	"strings"
	"testing"
)

func TestPairedCertIsShortAndValid(t *testing.T) {
	t.Chdir(t.TempDir())
	cert := must(pairedCert(must(NewDevice()).Key))
	if len(cert.Raw) != 257 {
		t.Errorf("it has %d bytes", len(cert.Raw))
	}
	write(t, "cert", (&Identity{Cert: cert}).CertPEM())
	out := openssl(t, "x509 -in cert -noout -text\nverify -check_ss_sig -no_check_time -CAfile cert cert")
	if !strings.Contains(out, "cert: OK") {
		t.Error(out)
	}
}

func TestPairedCertIdentifiesOnlyTheKey(t *testing.T) {
	withoutKey := func() []byte {
		cert := must(pairedCert(must(NewDevice()).Key))
		return bytes.Replace(cert.RawTBSCertificate, cert.RawSubjectPublicKeyInfo, nil, 1)
	}
	if one, other := withoutKey(), withoutKey(); !bytes.Equal(one, other) {
		t.Errorf("two devices send %x and %x", one, other)
	}
}
