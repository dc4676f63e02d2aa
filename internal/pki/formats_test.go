package pki

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"software.sslmate.com/src/go-pkcs12"
)

func read(name string) []byte { return must(os.ReadFile(name)) }

// unusableCAs makes, with OpenSSL, CAs that Go cannot use, and returns what each must be called.
func unusableCAs(t *testing.T) map[string]string {
	openssl(t, `
ecparam -name prime256v1 -genkey -noout -out p256.key
req -x509 -key p256.key -subj /CN=negative -set_serial -5 -out negative.pem
ecparam -name brainpoolP256r1 -genkey -noout -out brainpool.key
req -x509 -key brainpool.key -subj /CN=brainpool -out brainpool.pem
ec -in p256.key -conv_form compressed -out compressed.key
req -x509 -key compressed.key -subj /CN=compressed -out compressed.pem
ec -in p256.key -param_enc explicit -out explicit.key
req -x509 -key explicit.key -subj /CN=explicit -out explicit.pem
req -x509 -newkey ed448 -nodes -keyout ed448.key -subj /CN=ed448 -out ed448.pem`)
	write(t, "damaged.pem", bytes.Replace(read("negative.pem"), []byte("MII"), []byte("M?I"), 1))
	return map[string]string{
		"negative.pem": "serial number is negative", "brainpool.pem": "brainpoolP256r1", "compressed.pem": "-conv_form uncompressed",
		"explicit.pem": "-param_enc named_curve", "ed448.pem": "Ed448", "damaged.pem": "base64 is damaged",
	}
}

func TestLoadTrustReadsCAsInEveryContainer(t *testing.T) {
	opensslPKI(t)
	unusableCAs(t)
	write(t, "chain.pem", read("mid.pem"), read("root.pem"))
	write(t, "odd.pem", read("chain.pem"), read("brainpool.pem"))
	openssl(t, `
crl2pkcs7 -nocrl -certfile chain.pem -out pem.p7b
crl2pkcs7 -nocrl -certfile chain.pem -outform DER -out der.p7b
crl2pkcs7 -nocrl -certfile odd.pem -outform DER -out odd.p7b
pkcs12 -export -in dev.pem -inkey dev.key -certfile chain.pem -passout pass:pässword -out dev.p12
pkcs12 -export -in dev.pem -inkey dev.key -certfile odd.pem -passout pass:pässword -out odd.p12
pkcs12 -export -nokeys -in chain.pem -passout pass:pässword -out locked.p12
pkcs12 -export -nokeys -in chain.pem -passout pass: -out open.p12
pkcs12 -export -nokeys -in chain.pem -certpbe PBE-SHA1-3DES -macalg sha1 -passout pass:pässword -out old.p12
pkcs12 -export -nokeys -in chain.pem -certpbe NONE -nomac -passout pass: -out bare.p12
pkcs12 -export -nokeys -in chain.pem -certpbe NONE -passout pass:pässword -out signed.p12
pkcs12 -export -nokeys -in chain.pem -certpbe NONE -macalg sha224 -passout pass:pässword -out unchecked.p12
pkcs8 -topk8 -in root.key -passout pass:other -out locked.key`)
	chain := must(Load("chain.pem", nil)).Certs
	write(t, "windows.p7b", bytes.ReplaceAll(read("pem.p7b"), []byte("PKCS7"), []byte("CERTIFICATE")))
	write(t, "bare.p7b", []byte(base64.StdEncoding.EncodeToString(read("der.p7b"))+"\r\n"))
	write(t, "java.p12", must(pkcs12.Modern.EncodeTrustStore(chain, "pässword")))
	write(t, "cat.der", chain[0].Raw, chain[1].Raw, []byte("\n"))
	write(t, "json.pem", bytes.ReplaceAll(read("chain.pem"), []byte("\n"), []byte(`\n`)))
	write(t, "with-key.pem", read("locked.key"), read("chain.pem"))
	device := must(LoadCert("dev.pem", nil))
	for _, file := range strings.Fields(`pem.p7b der.p7b odd.p7b windows.p7b bare.p7b dev.p12 odd.p12 locked.p12 open.p12 old.p12 bare.p12 signed.p12
		java.p12 cat.der json.pem with-key.pem`) {
		trust, err := LoadTrust([]string{file}, nil, passphrase("pässword"))
		if err != nil || verifyPeer(trust, device, time.Now()) != nil || len(trust.CAs) != 2 || (trust.Warnings != nil) != strings.HasPrefix(file, "odd") {
			t.Errorf("%s: %v, %+v", file, err, trust)
		}
	}

	// Repacking a file must not pass over its own MAC.
	write(t, "altered.p12", bytes.Replace(read("signed.p12"), []byte("\x0c\x03mid"), []byte("\x0c\x03MID"), 1))
	for file, typed := range map[string]string{"locked.p12": "wrong", "signed.p12": "wrong", "altered.p12": "pässword"} {
		if _, err := LoadTrust([]string{file}, nil, passphrase(typed)); !errors.Is(err, errPassphrase) {
			t.Errorf("%s with %q: %v", file, typed, err)
		}
	}
	if _, err := LoadTrust([]string{"unchecked.p12"}, nil, passphrase("pässword")); !strings.Contains(fmt.Sprint(err), "openssl pkcs12 -in") {
		t.Errorf("a MAC that cannot be checked: %v", err)
	}
	asked := 0
	ask := func(string) (string, error) {
		asked++
		return "pässword", nil
	}
	w := must(Watch([]string{"locked.p12"}, nil, ask, func(_ *Trust, err error) {
		if err != nil {
			t.Error(err)
		}
	}))
	w.Reload()
	if asked != 1 {
		t.Errorf("the passphrase was asked for %d times", asked)
	}
}

func TestLoadTrustReadsCRLsInEveryContainer(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	dev := certify(root, "dev")
	write(t, "root.pem", pems(root))
	write(t, "empty.pem", revoking(root, crlOptions{}))
	write(t, "crl.pem", revoking(root, crlOptions{}, dev))
	openssl(t, "crl -in empty.pem -outform DER -out empty.der\ncrl -in crl.pem -outform DER -out crl.der\ncrl2pkcs7 -in crl.pem -certfile root.pem -out both.p7b")
	for _, file := range []string{"both.p7b", write(t, "cat.der", read("empty.der"), read("crl.der"))} {
		if err := verifyPeer(must(LoadTrust([]string{"root.pem"}, []string{file}, nil)), dev.Cert, time.Now()); !errors.Is(err, ErrRevoked) {
			t.Errorf("%s: %v", file, err)
		}
	}
	// Unlike a CA, a list that is passed over would let someone in.
	damaged := bytes.Replace(read("crl.pem"), []byte("MI"), []byte("M?"), 1)
	for _, content := range [][]byte{
		slices.Concat(read("empty.der"), read("crl.der")[:50]), slices.Concat(damaged, read("empty.pem")),
		slices.Concat(bytes.ReplaceAll(damaged, []byte("X509 CRL"), []byte("CERTIFICATE")), read("empty.pem")),
	} {
		if _, err := LoadTrust([]string{"root.pem"}, []string{write(t, "bad", content)}, nil); !errors.Is(err, ErrFile) {
			t.Errorf("%q: %v", content, err)
		}
	}
	if w := must(LoadTrust([]string{"both.p7b"}, nil, nil)).Warnings; len(w) != 1 || !errors.Is(w[0], ErrUnusedCRL) {
		t.Errorf("a CRL that does not count: %q", w)
	}
}

func TestLoadTrustSkipsAndNamesAnUnusableCA(t *testing.T) {
	t.Chdir(t.TempDir())
	root := certify(nil, "root", asCA)
	dev := certify(root, "dev").Cert
	for file, want := range unusableCAs(t) {
		trust, err := LoadTrust([]string{write(t, "bundle", read(file), pems(root))}, nil, nil)
		if err != nil || verifyPeer(trust, dev, time.Now()) != nil || len(trust.Warnings) != 1 || !strings.Contains(trust.Warnings[0].Error(), want) {
			t.Errorf("%s in a bundle: %v, %+v", file, err, trust)
		}
		if _, err := LoadTrust([]string{file}, nil, nil); !errors.Is(err, ErrFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s alone: %v", file, err)
		}
	}

	// What it issued is refused for that reason, and does not rise to be an anchor.
	write(t, "ca.ext", []byte("basicConstraints=critical,CA:true"))
	openssl(t, `
req -new -key p256.key -subj /CN=mid -out mid.csr
x509 -req -in mid.csr -CA brainpool.pem -CAkey brainpool.key -extfile ca.ext -out mid.pem`)
	trust := must(LoadTrust([]string{write(t, "bundle", read("brainpool.pem"), read("mid.pem"))}, nil, nil))
	deep := certify(must(LoadIdentity("mid.pem", "p256.key", nil)), "deep").Cert
	if err := verifyPeer(trust, deep, time.Now()); !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), "brainpool") {
		t.Error(err)
	}
	// Nor does any other, as none would beside a root that can be read.
	for _, file := range []string{"negative.pem", "damaged.pem"} {
		if err := verifyPeer(must(LoadTrust([]string{write(t, "bundle", read(file), read("mid.pem"))}, nil, nil)), deep, time.Now()); !errors.Is(err, ErrUnknownCA) {
			t.Errorf("beside %s: %v", file, err)
		}
	}
}

func TestLoadNamesWhatCannotBeUsed(t *testing.T) {
	opensslPKI(t)
	unusableCAs(t)
	write(t, "index.txt")
	write(t, "ca.cnf", []byte("[ca]\ndefault_ca=c\n[c]\ndatabase=index.txt\ndefault_crl_days=7"))
	const pss = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max"
	openssl(t, `
x509 -req -in dev.csr -CA root.pem -CAkey root.key -sha1 -out sha1.pem
x509 -req -in dev.csr -CA root.pem -CAkey root.key -sha224 -out sha224.pem
x509 -req -in dev.csr -CA root.pem -CAkey root.key -out pss.pem `+pss+`
ca -config ca.cnf -cert root.pem -keyfile root.key -gencrl -md sha256 -out pss.crl `+pss+`
ca -config ca.cnf -cert root.pem -keyfile root.key -gencrl -md md5 -out md5.crl
cms -sign -in dev.ext -signer dev.pem -inkey dev.key -stream -outform DER -out ber.p7b
pkey -in dev.key -pubout -outform DER -out public.der
req -in dev.csr -outform DER -out request.der`)
	write(t, "store.jks", []byte("\xfe\xed\xfe\xed\x00\x00\x00\x02"))
	for files, want := range map[[2]string]string{
		{"store.jks"}: "keytool -importkeystore", {"ber.p7b"}: "PKCS#7 in BER", {"public.der"}: "bare public key",
		{"dev.csr", "dev.key"}: "certificate request", {"request.der", "dev.key"}: "certificate request",
		{"compressed.pem", "compressed.key"}: "-conv_form uncompressed", {"dev.pem", "explicit.key"}: "-param_enc named_curve",
	} {
		if _, err := LoadIdentity(files[0], files[1], nil); !errors.Is(err, ErrFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %s", files, err, want)
		}
	}
	trust := must(LoadTrust([]string{"root.pem"}, nil, nil))
	for file, want := range map[string]string{"sha1.pem": "SHA-1", "sha224.pem": "SHA-224", "pss.pem": "RSA-PSS"} {
		if err := verifyPeer(trust, must(LoadCert(file, nil)), time.Now()); !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", file, err)
		}
	}
	for file, want := range map[string]string{"md5.crl": "MD5", "pss.crl": "RSA-PSS"} {
		if _, err := LoadTrust([]string{"root.pem"}, []string{file}, nil); !errors.Is(err, ErrFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", file, err)
		}
	}
}

func TestIssueAllFromRequests(t *testing.T) {
	t.Chdir(t.TempDir())
	now := time.Now()
	ca, like := must(CreateCA("ca", NewRequest("CA", now, 2), now, now.Add(time.Hour))), NewRequest("", now, 1)
	openssl(t, `
ecparam -name prime256v1 -genkey -noout -out own.key
req -new -key own.key -subj /CN=alice -out alice.csr
req -new -key own.key -subj /O=X/CN=bob -addext basicConstraints=CA:true -addext subjectAltName=DNS:alice -outform DER -out extras.REQ
req -new -key own.key -subj /CN=<script> -out name.csr
req -new -newkey ed25519 -nodes -keyout ed.key -subj /CN=ed -out ed.csr
ec -in own.key -conv_form compressed -out short.key
req -new -key short.key -subj /CN=short -out short.csr`)
	write(t, "altered.csr", bytes.Replace(read("extras.REQ"), []byte("bob"), []byte("eve"), 1))
	for word, want := range map[string]string{
		"missing.csr": "no such file", "altered.csr": "signature does not verify", "ed.csr": "Ed25519", "short.csr": "-conv_form uncompressed",
		"name.csr": "cannot be a name", "own.key": "one certificate request", "alice": "named twice",
	} {
		if _, err := ca.IssueAll([]string{"alice.csr", word}, like, "out"); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", word, err, want)
		}
	}
	all := must(ca.IssueAll([]string{"alice.csr", "extras.REQ"}, like, "out"))
	if files := must(os.ReadDir("out")); len(files) != 2 || all[0].Warnings != nil || len(all[1].Warnings) != 2 {
		t.Errorf("wrote %v: %+v", files, all)
	}
	extras := must(LoadIdentity("out/extras.pem", "own.key", nil)).Cert
	if extras.IsCA || !slices.Equal(Names(extras), []string{"bob"}) || !must(ca.Find("bob"))[0].Equal(extras) {
		t.Errorf("%v got more than a name, or is not on record", Names(extras))
	}
	if out := openssl(t, "verify -x509_strict -CAfile ca/ca.pem out/alice.pem"); !strings.Contains(out, "OK") {
		t.Error(out)
	}
}

func TestRevokeKeepsTheCRLReadable(t *testing.T) {
	now := time.Now()
	ca := must(CreateCA(t.TempDir(), NewRequest("CA", now, 1), now, now))
	before := read(ca.Path(CRLFile))
	var certs []*x509.Certificate
	for i := range 100 { // a few giant serial numbers fill it sooner than a quarter of a million
		certs = append(certs, &x509.Certificate{SerialNumber: new(big.Int).Lsh(big.NewInt(int64(i+1)), MaxFile/100*8)})
	}
	if _, err := ca.Revoke(certs, now, now); !errors.Is(err, ErrFile) || !bytes.Equal(read(ca.Path(CRLFile)), before) {
		t.Error(err)
	}
}

// manyCertificates returns a CA folder with n certificates, and a file of n CAs and their CRLs, all of one name.
func manyCertificates(t testing.TB, n int) (ca *CA, names []string, bundle string) {
	now := time.Now()
	ca = must(CreateCA(t.TempDir(), NewRequest("CA", now, 1), now, now))
	_ = os.Mkdir(ca.Path(issuedDir), 0o700)
	var content []byte
	for i := range n {
		names = append(names, fmt.Sprint("d", i))
		record, root := ca.Record(must(ca.Issue(NewRequest(names[i], now, 1)))), must(NewRoot(NewRequest("CA", now, 1)))
		_ = os.WriteFile(record.Path, record.Data, 0o600)
		content = append(append(content, root.CertPEM()...), revoking(root, crlOptions{})...)
	}
	_ = os.WriteFile(ca.Path("bundle"), content, 0o600)
	return ca, names, ca.Path("bundle")
}

// Allocations stand in for time, as they do not depend on how busy the machine is.
func TestRevokeAndLoadTrustDoLinearWork(t *testing.T) {
	work := func(n int) (revoke, load float64) {
		ca, names, bundle := manyCertificates(t, n)
		return testing.AllocsPerRun(1, func() { must(ca.Revoke(must(ca.Find(names...)), time.Now(), time.Now())) }),
			testing.AllocsPerRun(1, func() { must(LoadTrust([]string{bundle}, []string{bundle}, nil)) })
	}
	revokeFew, loadFew := work(20)
	if revoke, load := work(80); revoke > 5*revokeFew || load > 5*loadFew {
		t.Errorf("four times the input takes %.1f times the work to revoke, and %.1f to load", revoke/revokeFew, load/loadFew)
	}
}

func BenchmarkTenThousand(b *testing.B) {
	ca, names, bundle := manyCertificates(b, 10_000)
	b.Run("revoke 100", func(b *testing.B) {
		for b.Loop() {
			must(ca.Revoke(must(ca.Find(names[:100]...)), time.Now(), time.Now()))
		}
	})
	b.Run("load CAs and CRLs", func(b *testing.B) {
		for b.Loop() {
			must(LoadTrust([]string{bundle}, []string{bundle}, nil))
		}
	})
}
