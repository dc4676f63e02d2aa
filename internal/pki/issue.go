package pki

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// plainName can be a file's name on any system, and a common name.
var plainName = regexp.MustCompile(`^[\pL\pN][\pL\pN\pM ._@+-]*$`)

// CheckPlainName fails for a name that no new certificate or paired device may have.
func CheckPlainName(name string) error {
	if !plainName.MatchString(name) || len(name) > 64 {
		return settingsError("%q cannot be a name: use up to 64 bytes of letters, digits, spaces and . _ @ + -, and begin with a letter or digit", name)
	}
	return nil
}

// Issued is a new certificate, and where it and its key are.
type Issued struct {
	Cert     *x509.Certificate
	CertPath string
	KeyPath  string // empty if the device has made its own key
	// Warnings say where the certificate may not be what was expected of a request.
	Warnings []string
}

// IssueAll writes a certificate like r into the folder out for each word, which is a file with a
// certificate request, or else a name that gets a new key too. If one fails, it writes none.
func (ca *CA) IssueAll(words []string, r Request, out string) ([]Issued, error) {
	var files []NewFile
	var all []Issued
	taken := map[string]bool{}
	for _, word := range words {
		var one Issued
		stem := word
		r.Name, r.Key = word, nil
		if csr, err := loadRequest(word); err != nil {
			return nil, err
		} else if csr != nil {
			stem = strings.TrimSuffix(filepath.Base(word), filepath.Ext(word))
			r.Name, r.Key = cmp.Or(csr.Subject.CommonName, stem), csr.PublicKey.(*ecdsa.PublicKey)
			one.Warnings = surprises(word, stem, csr)
		}
		if err := CheckPlainName(r.Name); err != nil {
			return nil, err
		} else if taken[stem] {
			return nil, settingsError("%q is named twice", stem)
		}
		id, err := ca.Issue(r)
		if err != nil {
			return nil, err
		}
		taken[stem], one.Cert, one.CertPath = true, id.Cert, filepath.Join(out, stem+".pem")
		if id.Key != nil {
			one.KeyPath = filepath.Join(out, stem+".key")
			files = append(files, NewFile{Path: one.KeyPath, Data: id.KeyPEM(), Secret: true})
		}
		all, files = append(all, one), append(files, NewFile{Path: one.CertPath, Data: id.CertPEM()}, ca.Record(id))
	}
	return all, CreateAll(files...)
}

// loadRequest returns the verified request in the file that word names, or nil if word is a device's name.
func loadRequest(word string) (*x509.CertificateRequest, error) {
	ext := strings.ToLower(filepath.Ext(word))
	info, err := os.Stat(word)
	exists := err == nil && info.Mode().IsRegular()
	// A name may happen to be some file's too, but hardly with one of these endings.
	looksLikeFile := slices.Contains([]string{".csr", ".req", ".p10"}, ext) || exists && slices.Contains([]string{".pem", ".der", ".crt", ".cer", ".key", ".pub"}, ext)
	if !looksLikeFile && !exists {
		return nil, nil
	}
	b, err := Load(word, nil)
	switch {
	case !looksLikeFile && (err != nil || b.requests == nil):
		return nil, nil //nolint:nilerr // the file has nothing to do with it
	case err != nil:
		return nil, err
	case len(b.requests) != 1:
		return nil, fileError(word, `it must hold one certificate request, and holds %d; "openssl req -new -key KEY -subj /CN=NAME" makes one`, len(b.requests))
	}
	csr, err := x509.ParseCertificateRequest(b.requests[0])
	if err != nil {
		var outline requestOutline
		fits(b.requests[0], &outline)
		return nil, fileError(word, "%w", cmp.Or(outline.Body.Key.oddity(), errors.New("its request is damaged")))
	}
	if err := checkP256(csr.PublicKey); err != nil {
		return nil, fileError(word, "%w", err)
	}
	if err := csr.CheckSignature(); errors.Is(err, x509.ErrUnsupportedAlgorithm) {
		return nil, fileError(word, `it is signed with %s; make it again with "openssl req -sha256"`, schemeName(csr.SignatureAlgorithm, csr.Raw))
	} else if err != nil {
		return nil, fileError(word, "its signature does not verify, so it was changed or its maker lacks the key")
	}
	return csr, nil
}

// surprises lists what the CA's user should know of a request, whose maker chose all that is in it.
func surprises(path, stem string, csr *x509.CertificateRequest) (warnings []string) {
	if name := csr.Subject.CommonName; name != "" && fold(name) != fold(stem) {
		warnings = append(warnings, fmt.Sprintf("%s asked for the name %q, and got it; revoke it if that is not the device", path, name))
	}
	if len(csr.Extensions) > 0 || slices.ContainsFunc(csr.Subject.Names, func(part pkix.AttributeTypeAndValue) bool { return part.Type.String() != "2.5.4.3" }) {
		warnings = append(warnings, path+": only its key and common name are certified, and no other name or extension")
	}
	return warnings
}

// Requests returns the certificate requests that can be read, unverified.
func (b *Bundle) Requests() (all []*x509.CertificateRequest) {
	for _, der := range b.requests {
		if csr, err := x509.ParseCertificateRequest(der); err == nil {
			all = append(all, csr)
		}
	}
	return all
}
