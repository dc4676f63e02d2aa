package pki

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"math/big"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"software.sslmate.com/src/go-pkcs12"

	"nfcsec/internal/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func write(t *testing.T, name string, parts ...[]byte) string {
	t.Helper()
	if err := os.WriteFile(name, bytes.Join(parts, nil), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

// openssl runs commands in the current folder, one on each line.
func openssl(t *testing.T, commands string) string {
	t.Helper()
	var all []byte
	for command := range strings.Lines(strings.TrimSpace(commands)) {
		out, err := exec.Command(testenv.Need(t, "openssl"), strings.Fields(command)...).CombinedOutput()
		all = append(all, out...)
		if err != nil && !strings.HasPrefix(command, "verify") {
			t.Fatalf("openssl %s: %v\n%s", command, err, out)
		}
	}
	return string(all)
}

// verifyPeer verifies a peer by a Trust that has no files.
func verifyPeer(trust *Trust, cert *x509.Certificate, now time.Time) error {
	_, err := Verifier{Watcher: &Watcher{trust: trust}}.Verify(context.Background(), cert, AsPeer, now)
	return err
}

func passphrase(p string) Passphrase { return func(string) (string, error) { return p, nil } }

// opensslPKI makes an RSA root, an intermediate under it, and a device under that.
func opensslPKI(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "ca.ext", []byte("basicConstraints=critical,CA:true\nkeyUsage=keyCertSign,cRLSign"))
	write(t, "dev.ext", []byte("subjectAltName=DNS:Gate.example,email:gate@example.org,IP:192.0.2.7"))
	openssl(t, `
req -x509 -newkey rsa:2048 -nodes -keyout root.key -out root.pem -subj /CN=root
req -newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes -keyout mid.key -out mid.csr -subj /CN=mid
x509 -req -in mid.csr -CA root.pem -CAkey root.key -extfile ca.ext -out mid.pem
ecparam -name prime256v1 -genkey -out dev.key
req -new -key dev.key -out dev.csr -subj /CN=device
x509 -req -in dev.csr -CA mid.pem -CAkey mid.key -extfile dev.ext -out dev.pem -text`)
}

func TestLoadIdentityAsOpenSSLAndEditorsSaveIt(t *testing.T) {
	opensslPKI(t)
	openssl(t, `
x509 -in dev.pem -outform DER -out dev.cer
x509 -in dev.pem -trustout -addtrust clientAuth -out trusted.pem
ec -in dev.key -outform DER -out sec1.der
ec -in dev.key -aes256 -passout pass:pässword -out legacy.key
pkcs8 -topk8 -in dev.key -nocrypt -out p8.key
pkcs8 -topk8 -in dev.key -nocrypt -outform DER -out p8.der
pkcs8 -topk8 -in dev.key -passout pass:pässword -out p8e.key
pkcs8 -topk8 -in dev.key -scrypt -passout pass:pässword -outform DER -out p8e.der
pkcs12 -export -in dev.pem -inkey dev.key -certfile mid.pem -passout pass:pässword -out dev.p12
pkcs12 -export -in dev.pem -inkey dev.key -passout pass: -out open.p12
pkcs12 -export -in dev.pem -inkey dev.key -keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1 -passout pass:pässword -out old.pfx`)
	cert, key, mid := must(os.ReadFile("dev.pem")), must(os.ReadFile("dev.key")), must(os.ReadFile("mid.pem"))
	all := string(bytes.Join([][]byte{mid, key, cert}, nil))
	for name, content := range map[string]string{
		"all": all, "crlf": "\ufeff" + strings.ReplaceAll(all, "\n", "\r\n"), "indented": strings.ReplaceAll(all, "\n", "  \n    "),
		"one-line": strings.ReplaceAll(all, "\n", " "), "glued": strings.ReplaceAll(all, "-----\n-----", "----------"), "latin-1": "caf\xe9\n" + all,
		"utf-16": "\xff\xfe" + strings.Join(strings.Split(all, ""), "\x00") + "\x00",
	} {
		write(t, name, []byte(content))
	}
	want := must(LoadCert("dev.cer", nil))
	for _, files := range [][2]string{
		{"dev.pem", "dev.key"}, {"dev.cer", "sec1.der"}, {"trusted.pem", "p8.key"}, {"dev.pem", "p8.der"}, {"dev.pem", "p8e.key"}, {"dev.pem", "p8e.der"},
		{"dev.pem", "legacy.key"}, {"dev.p12"}, {"open.p12"}, {"", "old.pfx"}, {"all"}, {"crlf"}, {"indented"}, {"one-line"}, {"glued"}, {"latin-1"}, {"utf-16"},
	} {
		for _, typed := range []string{"pässword", "pässword "} {
			if id, err := LoadIdentity(files[0], files[1], passphrase(typed)); err != nil || !id.Cert.Equal(want) {
				t.Errorf("%v with %q: %v", files, typed, err)
			}
		}
	}

	openssl(t, "ecparam -name prime256v1 -genkey -out other.key\necparam -name secp256k1 -genkey -out k1.key\ngenpkey -algorithm ed25519 -out ed.key")
	write(t, "cut.pem", mid[:200])
	write(t, "huge.pem", make([]byte, MaxFile+1))
	for files, want := range map[[2]string]string{
		{"root.pem", "root.key"}: "root.key: the key is RSA 2048", {"mid.pem", "mid.key"}: "mid.key: the key is ECDSA P-384", {"dev.pem", "ed.key"}: "Ed25519",
		{"dev.pem", "k1.key"}: "unknown curve", {"root.pem", "dev.key"}: "root.pem: the key is RSA", {"dev.pem", "other.key"}: "other.key: the key does not match",
		{"dev.pem"}: "no private key", {"dev.key"}: "no certificate", {"dev.ext"}: "neither PEM", {"gone"}: "gone: no such file",
		{"dev.p12"}: "passphrase is wrong", {"dev.pem", "p8e.key"}: "passphrase is wrong", {"dev.pem", "legacy.key"}: "passphrase is wrong",
		{"cut.pem"}: "at line 1: it is cut off", {"huge.pem"}: "too large",
	} {
		if _, err := LoadIdentity(files[0], files[1], passphrase("wrong")); !errors.Is(err, ErrFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %s", files, err, want)
		}
	}
}

func TestVerifyChainsAndCRLsFromOpenSSL(t *testing.T) {
	opensslPKI(t)
	write(t, "index.txt")
	write(t, "ca.cnf", []byte("[ca]\ndefault_ca=c\n[c]\ndatabase=index.txt\ndefault_md=sha256\ndefault_crl_days=7"))
	openssl(t, `
ca -config ca.cnf -cert mid.pem -keyfile mid.key -gencrl -out empty.crl
ca -config ca.cnf -cert mid.pem -keyfile mid.key -revoke dev.pem
ca -config ca.cnf -cert mid.pem -keyfile mid.key -revoke mid.pem
ca -config ca.cnf -cert mid.pem -keyfile mid.key -gencrl -out dev.crl
ca -config ca.cnf -cert root.pem -keyfile root.key -gencrl -out mid.crl
crl -in dev.crl -outform DER -out dev.der
req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout fake.key -out fake.pem -subj /CN=mid`)
	device := must(LoadCert("dev.pem", nil))
	for _, tc := range []struct {
		cas, crls string
		days      int
		want      error
	}{
		{"root.pem mid.pem", "", 0, nil}, {"mid.pem", "empty.crl", 0, nil},
		{"root.pem", "", 0, ErrUnknownCA}, {"fake.pem", "", 0, ErrUnknownCA}, {"fake.pem mid.pem", "", 0, ErrUnknownCA},
		{"mid.pem root.pem", "", 40, ErrDates}, {"mid.pem root.pem", "", -1, ErrDates},
		{"root.pem mid.pem", "empty.crl dev.der", 0, ErrRevoked}, {"root.pem mid.pem", "mid.crl", 0, ErrRevoked},
		{"root.pem mid.pem", "empty.crl", 8, ErrStaleCRL}, {"fake.pem", "dev.crl", 0, ErrFile}, {"dev.pem", "", 0, ErrFile},
	} {
		trust, err := LoadTrust(strings.Fields(tc.cas), strings.Fields(tc.crls), nil)
		if err == nil {
			err = verifyPeer(trust, device, time.Now().AddDate(0, 0, tc.days))
		}
		if !errors.Is(err, tc.want) {
			t.Errorf("%+v: got %v", tc, err)
		}
	}
	for name, want := range map[string]error{"device": nil, "gate.EXAMPLE": nil, "gate@example.org": nil, "192.0.2.7": nil, "gate": ErrName, "*.example": ErrName} {
		if err := CheckName(device, name); !errors.Is(err, want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCAOutputPassesOpenSSL(t *testing.T) {
	t.Chdir(t.TempDir())
	now := time.Now()
	ca := must(CreateCA("ca", NewRequest("test CA", now, 10), now, now.AddDate(0, 0, 1)))
	for _, name := range []string{"a", "b"} {
		id := must(ca.Issue(NewRequest(name, now, 1)))
		if err := CreateAll(NewFile{Path: name + ".pem", Data: id.CertPEM()}, ca.Record(id)); err != nil {
			t.Fatal(err)
		}
	}
	must(ca.Revoke(must(ca.Find("b")), now, now.AddDate(0, 0, 1)))
	if listed := must(ca.Revoke(must(ca.Find("b.pem")), now, now.AddDate(0, 0, 1))); listed != 1 {
		t.Errorf("%d entries for one certificate", listed)
	}
	out := openssl(t, "verify -x509_strict -CAfile ca/ca.pem -crl_check -CRLfile ca/crl.pem a.pem b.pem")
	if !strings.Contains(out, "a.pem: OK") || !strings.Contains(out, "certificate revoked") || strings.Contains(out, "b.pem: OK") {
		t.Error(out)
	}
}

func TestVerifyAcceptsOnlyDeviceCertificates(t *testing.T) {
	ca := must(NewRoot(NewRequest("CA", time.Now(), 1)))
	request := NewRequest("x", time.Now(), 1)
	request.TTP = true
	for _, cert := range []*x509.Certificate{
		ca.Cert, must(ca.Issue(request)).Cert, must(sign(ca, request, &x509.Certificate{KeyUsage: x509.KeyUsageKeyAgreement})).Cert,
	} {
		if err := verifyPeer(newTrust(&Bundle{Certs: []*x509.Certificate{ca.Cert}}), cert, time.Now()); !errors.Is(err, ErrUsage) {
			t.Errorf("%v: %v", cert.Subject, err)
		}
	}
}

// These names are version 1 of the CA folder, and must keep opening.
func TestCAFolderVersion1(t *testing.T) {
	t.Chdir(t.TempDir())
	now := time.Now()
	root := must(NewRoot(NewRequest("CA", now, 1)))
	device := must(root.Issue(NewRequest("device", now, 1)))
	if err := CreateAll(
		NewFile{Path: "format", Data: []byte("nfcsec-ca 1\r\n")}, NewFile{Path: "ca.pem", Data: root.CertPEM()}, NewFile{Path: "ca.key", Data: root.KeyPEM()},
		NewFile{Path: "crl.pem", Data: must(root.NewCRL(big.NewInt(1), nil, now, now))}, NewFile{Path: "issued/1.pem", Data: device.CertPEM()},
	); err != nil {
		t.Fatal(err)
	}
	if ca := must(OpenCA(".", nil)); must(ca.Revoke(must(ca.Find("device")), now, now)) != 1 {
		t.Error("nothing was revoked")
	}
	write(t, "format", []byte("nfcsec-ca 2"))
	if _, err := OpenCA(".", nil); !errors.Is(err, ErrFile) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a later format: %v", err)
	}
}

func TestRevokeNeverReplacesADamagedCRL(t *testing.T) {
	now := time.Now()
	ca := must(CreateCA(t.TempDir(), NewRequest("CA", now, 1), now, now))
	other := must(must(NewRoot(NewRequest("CA", now, 1))).NewCRL(big.NewInt(1), nil, now, now))
	for _, content := range [][]byte{nil, other} {
		write(t, ca.Path(CRLFile), content)
		if _, err := ca.Revoke(nil, now, now); !errors.Is(err, ErrFile) || !bytes.Equal(must(os.ReadFile(ca.Path(CRLFile))), content) {
			t.Error(err)
		}
	}
}

func TestWatcherRetriesAFailedReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		now := time.Now()
		ca := must(CreateCA(t.TempDir(), NewRequest("CA", now, 1), now, now.AddDate(0, 0, 1)))
		device, path := must(ca.Issue(NewRequest("device", now, 1))).Cert, ca.Path(CRLFile)
		var outcomes []error
		w := must(Watch([]string{ca.Path(CAFile)}, []string{path}, nil, func(_ *Trust, err error) { outcomes = append(outcomes, err) }))
		must(ca.Revoke([]*x509.Certificate{device}, now, now.AddDate(0, 0, 1)))
		good := must(os.ReadFile(path))
		// The file is unreadable and then not, with no change to its size or time.
		for _, content := range [][]byte{make([]byte, len(good)), make([]byte, len(good)), good} {
			_ = os.Chtimes(write(t, path, content), now, now)
			time.Sleep(retryAfter)
			w.Current()
		}
		if err := verifyPeer(w.Current(), device, now); !errors.Is(err, ErrRevoked) || len(outcomes) != 2 {
			t.Errorf("%v, after %v", err, outcomes)
		}
	})
}

func TestLoadTrustWithoutARootAnchorsOnlyTheTopCA(t *testing.T) {
	t.Chdir(t.TempDir())
	now := time.Now()
	under := func(parent *Identity, name string) *Identity {
		ca := must(sign(parent, NewRequest(name, now, 1), &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign}))
		write(t, name, ca.CertPEM())
		return ca
	}
	top := under(under(nil, "root"), "top")
	middle := under(top, "middle")
	write(t, "crl", must(top.NewCRL(big.NewInt(1), []x509.RevocationListEntry{{SerialNumber: middle.Cert.SerialNumber, RevocationTime: now}}, now, now.Add(time.Hour))))
	device := must(middle.Issue(NewRequest("device", now, 1))).Cert
	if err := verifyPeer(must(LoadTrust([]string{"middle", "top"}, []string{"crl"}, nil)), device, now); !errors.Is(err, ErrRevoked) {
		t.Error(err)
	}
}

func TestPSK(t *testing.T) {
	t.Chdir(t.TempDir())
	const half = "00 11 22 33 44 55 66 aB"
	for _, content := range []string{half + half, "# Schl\xfcssel\n" + half + half, "\ufeff# team\r\n0X" + strings.ReplaceAll(half, " ", "") + "\r\n" + strings.ReplaceAll(half, " ", ":") + "\r\n"} {
		if psk, err := LoadPSK(write(t, "k", []byte(content))); err != nil || string(psk) != strings.Repeat("\x00\x11\x22\x33\x44\x55\x66\xab", 2) {
			t.Errorf("%q: %x, %v", content, psk, err)
		}
	}
	for content, want := range map[string]string{half: "it has 8 bytes", "correct horse battery staple": "never a password", strings.Repeat("00", maxSecretFile): "too large"} {
		if _, err := LoadPSK(write(t, "k", []byte(content))); !errors.Is(err, ErrFile) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "horse") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzBundle(f *testing.F) {
	ca := must(NewRoot(NewRequest("CA", time.Now(), 1)))
	f.Add(slices.Concat(ca.KeyPEM(), ca.CertPEM(), must(ca.NewCRL(big.NewInt(1), nil, time.Now(), time.Now()))))
	f.Add(ca.Cert.Raw)
	f.Add(slices.Concat(ca.Cert.Raw, encode(trustMarks{Rejected: []asn1.ObjectIdentifier{anyUse}}).FullBytes))
	f.Add(must(pkcs12.Passwordless.EncodeTrustStore([]*x509.Certificate{ca.Cert}, "")))
	f.Add(revoking(ca, crlOptions{number: 2, ext: []pkix.Extension{deltaOf(1), scoped(scope{Point: at("http://a/")})}}, ca))
	f.Add(must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, ca.Key)))
	f.Fuzz(func(t *testing.T, data []byte) {
		b := new(Bundle)
		_ = b.add(data)
		for _, cert := range b.Certs {
			_ = verifyPeer(newTrust(b), cert, cert.NotBefore)
		}
		for _, key := range b.Keys {
			if Public(key) == nil {
				t.Errorf("a %T has no public half", key)
			}
		}
	})
}
