// Package pki reads credentials as users have them, keeps a small CA and the list of paired devices,
// and makes the one decision whether to trust a certificate: Verifier.Verify.
package pki

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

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
	// Rejected are those of Certs that the file marks as not to be trusted for authentication.
	Rejected []*x509.Certificate
	// Unusable are the certificates that cannot be read. They do not spoil the rest.
	Unusable []Unusable

	requests [][]byte
	locked   bool // something in it is encrypted
	path     string
	ask      Passphrase
}

// Load reads certificates, keys, CRLs and requests in PEM, DER or bare base64, also from PKCS#7 and PKCS#12.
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

// loadCerts is Load for a file whose key is of no interest. It asks for a passphrase only if the
// certificates themselves are encrypted, as in PKCS#12.
func loadCerts(path string, ask Passphrase) (*Bundle, error) {
	b, err := Load(path, nil)
	if err != nil {
		return nil, err
	}
	certsEncrypted := b.locked && len(b.Certs) == 0
	if certsEncrypted && ask != nil {
		return Load(path, ask)
	}
	return b, nil
}

// Lacks is the error for a file that does not hold what was expected.
func (b *Bundle) Lacks(what string) error {
	return b.lacks(fmt.Errorf("it holds no %s", what))
}

// lacks gives the likely cause if the file shows one, and otherwise the error missing.
func (b *Bundle) lacks(missing error) error {
	switch {
	case len(b.Unusable) > 0:
		return fileError(b.path, "%w", b.Unusable[0].Err)
	case len(b.requests) > 0 && len(b.Certs) == 0:
		return fileError(b.path, `it holds a certificate request, and no certificate; "nfcsec keys issue" signs it`)
	}
	return fileError(b.path, "%w", missing)
}

var (
	pemBegin = regexp.MustCompile(`(?i)-{4,5} ?BEGIN ([A-Z0-9 #]+?) ?-{4,5}`)
	pemEnd   = regexp.MustCompile(`(?i)-{4,5} ?END [A-Z0-9 #]+-{4,5}`)
	dekInfo  = regexp.MustCompile(`(?s)^.*DEK-Info: *(\S+)`)
	// p11Distrust is how the system stores of Fedora and Arch mark the block that follows.
	p11Distrust = regexp.MustCompile(`(?m)^x-distrusted: *true`)
)

func (b *Bundle) add(data []byte) error {
	content, err := text.Decode(data)
	if err != nil {
		if beginsAsSequence(data) && fits(data, new(asn1.RawValue)) {
			return b.addAll(data)
		}
		content = string(data) // the text around the blocks may be in any code page
	}
	if err := foreignFormat(data); err != nil {
		return err
	}
	if begins := pemBegin.FindAllStringSubmatchIndex(content, -1); begins != nil {
		return b.addBlocks(content, begins)
	}
	if der, err := unbase64(content); err == nil && beginsAsSequence(der) {
		return b.addAll(der)
	}
	return ErrFormat
}

// addBlocks finds PEM blocks itself: encoding/pem silently skips one that is indented, on one line,
// damaged or cut off.
func (b *Bundle) addBlocks(content string, begins [][]int) error {
	line := 1
	previous := 0 // where the block before this one began
	for i, at := range begins {
		block := pemBlock{label: strings.ToUpper(content[at[2]:at[3]]), last: i == len(begins)-1}
		if block.last {
			block.rest = content[at[1]:]
		} else {
			block.rest = content[at[1]:begins[i+1][1]]
		}
		before := content[previous:at[0]]
		previous = at[0]
		line += strings.Count(before, "\n")
		block.line = line
		block.distrusted = p11Distrust.MatchString(before)
		if err := b.addBlock(block); err != nil {
			return err
		}
	}
	return nil
}

type pemBlock struct {
	label      string
	rest       string // from after its BEGIN line to the end of the next one
	line       int
	last       bool
	distrusted bool
}

// locate adds the block's place in its file to an error.
func (p pemBlock) locate(err error) error {
	return fmt.Errorf("the %s at line %d: %w", p.label, p.line, err)
}

// addBlock fails for a damaged block, except that a damaged certificate is only listed as unusable.
func (b *Bundle) addBlock(block pemBlock) error {
	certsBefore := len(b.Certs)
	unusableBefore := len(b.Unusable)
	end := pemEnd.FindStringIndex(block.rest)
	var err error
	if end == nil {
		err = errors.New("it is cut off")
	} else {
		err = b.addPEM(block.label, block.rest[:end[0]])
	}
	if err != nil {
		// A file that ends in mid-block may be half written, so nothing in it is taken.
		halfWritten := end == nil && block.last
		if halfWritten || !strings.HasSuffix(block.label, "CERTIFICATE") {
			return block.locate(err)
		}
		b.Unusable = append(b.Unusable, Unusable{Err: err})
	}
	for i := unusableBefore; i < len(b.Unusable); i++ {
		b.Unusable[i].Err = block.locate(b.Unusable[i].Err)
	}
	if block.distrusted {
		b.Rejected = append(b.Rejected, b.Certs[certsBefore:]...)
	}
	return nil
}

// escapedBreaks are what is left of line ends in a block that was copied out of JSON.
var escapedBreaks = strings.NewReplacer(`\n`, "", `\r`, "")

func unbase64(s string) ([]byte, error) {
	unspaced := strings.Join(strings.Fields(s), "")
	return base64.StdEncoding.DecodeString(escapedBreaks.Replace(unspaced))
}

func (b *Bundle) addPEM(label, body string) error {
	switch {
	case label == "EC PARAMETERS", strings.HasSuffix(label, "PUBLIC KEY"):
		return nil
	case label == "OPENSSH PRIVATE KEY":
		return errors.New(`convert it with "ssh-keygen -p -m PKCS8 -f FILE"`)
	case strings.HasPrefix(label, "PGP "):
		return errors.New(`it is OpenPGP, and NFC-SEC needs X.509; "nfcsec keys issue" makes that`)
	}
	header := dekInfo.FindStringSubmatch(body)
	if header != nil {
		body = body[len(header[0]):]
	}
	data, err := unbase64(body)
	switch {
	case strings.HasSuffix(label, "REQUEST"):
		b.requests = append(b.requests, data)
		return nil
	case err != nil:
		return errors.New("its base64 is damaged")
	case header != nil:
		return b.unlock(func(passphrase string) error { return b.addLegacyKey(header[1], data, passphrase) })
	}
	return b.addAll(data)
}

const derSequence = 0x30

func beginsAsSequence(data []byte) bool { return len(data) > 0 && data[0] == derSequence }

// addAll takes DER objects that follow each other, as "cat" leaves them, and ignores padding after the last.
func (b *Bundle) addAll(data []byte) error {
	afterCert := false
	for {
		var der asn1.RawValue
		rest, err := asn1.Unmarshal(data, &der)
		if err != nil {
			if foreign := foreignFormat(data); foreign != nil {
				return foreign
			}
			return errors.New("its content is damaged")
		}
		certsBefore := len(b.Certs)
		marks, isMarks := parseTrustMarks(der.FullBytes)
		if !isMarks {
			if err := b.addDER(der.FullBytes); err != nil {
				return err
			}
		} else if afterCert && marks.rejectsAuthentication() {
			b.Rejected = append(b.Rejected, b.Certs[certsBefore-1])
		}
		if !beginsAsSequence(rest) {
			return nil
		}
		afterCert = len(b.Certs) > certsBefore
		data = rest
	}
}

func (b *Bundle) addDER(der []byte) error {
	if b.addCRL(der) || b.addCert(der) || b.addKey(der) {
		return nil
	}
	var versioned struct{ Version int }
	var container contentInfo
	switch {
	case fits(der, &requestOutline{}):
		b.requests = append(b.requests, der)
		return nil
	case fits(der, &encryptedKey{}):
		return b.unlock(func(passphrase string) error { return b.addEncryptedKey(der, passphrase) })
	case fits(der, &container):
		return b.addPKCS7(container)
	case fits(der, &publicKeyInfo{}):
		return errors.New("it is a bare public key, and not a certificate")
	case !fits(der, &versioned):
		return errors.New("it is not a certificate, key or CRL that can be read")
	case versioned.Version != 3:
		return whyNoKey(der)
	}
	if err := b.addPKCS12(der, ""); !errors.Is(err, errPassphrase) {
		return err
	}
	return b.unlock(func(passphrase string) error { return b.addPKCS12(der, passphrase) })
}

// fits reports whether der begins as the structure does, and fills that in.
func fits[T any](der []byte, structure *T) bool {
	_, err := asn1.Unmarshal(der, structure)
	return err == nil
}

// addCert reports whether der is a certificate, usable or not.
func (b *Bundle) addCert(der []byte) bool {
	cert, err := x509.ParseCertificate(der)
	if err == nil {
		b.Certs = append(b.Certs, cert)
		return true
	}
	u, ok := describeUnusable(der, err)
	if ok {
		b.Unusable = append(b.Unusable, u)
	}
	return ok
}

func (b *Bundle) addCRL(der []byte) bool {
	crl, err := parseCRL(der)
	if err == nil {
		b.CRLs = append(b.CRLs, crl)
	}
	return err == nil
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

// trustMarks follow a certificate in OpenSSL's TRUSTED CERTIFICATE.
type trustMarks struct {
	Trusted  []asn1.ObjectIdentifier `asn1:"optional"`
	Rejected []asn1.ObjectIdentifier `asn1:"optional,tag:0"`
	Alias    string                  `asn1:"optional,utf8"`
	KeyID    []byte                  `asn1:"optional"`
	Other    asn1.RawValue           `asn1:"optional,tag:1"`
}

func parseTrustMarks(der []byte) (m trustMarks, ok bool) {
	if !fits(der, &m) {
		return m, false
	}
	again, err := asn1.Marshal(m) // every field is optional, so almost anything fits
	return m, err == nil && bytes.Equal(again, der)
}

// rejectsAuthentication reports whether authentication is among the uses ruled out, or missing from those allowed.
func (m trustMarks) rejectsAuthentication() bool {
	const (
		anyUse     = "2.5.29.37.0"
		serverAuth = "1.3.6.1.5.5.7.3.1"
		clientAuth = "1.3.6.1.5.5.7.3.2"
	)
	authenticates := func(use asn1.ObjectIdentifier) bool {
		return slices.Contains([]string{anyUse, serverAuth, clientAuth}, use.String())
	}
	ruledOut := slices.ContainsFunc(m.Rejected, authenticates)
	onlyOtherUses := m.Trusted != nil && !slices.ContainsFunc(m.Trusted, authenticates)
	return ruledOut || onlyOtherUses
}
