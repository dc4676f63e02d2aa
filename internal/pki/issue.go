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

const maxName = 64

// CheckPlainName fails for a name that no new certificate or paired device may have.
func CheckPlainName(name string) error {
	if !plainName.MatchString(name) || len(name) > maxName {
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

// IssueAll writes a certificate like r into the folder out for each argument, which is a file with a
// certificate request, or else a name that gets a new key too. If one fails, it writes none.
func (ca *CA) IssueAll(args []string, r Request, out string) ([]Issued, error) {
	var files []NewFile
	var all []Issued
	taken := map[string]bool{}
	for _, arg := range args {
		csr, err := loadRequest(arg)
		if err != nil {
			return nil, err
		}
		var one Issued
		stem := arg
		r.Name = arg
		r.Key = nil
		if csr != nil {
			stem = strings.TrimSuffix(filepath.Base(arg), filepath.Ext(arg))
			r.Name = cmp.Or(csr.Subject.CommonName, stem)
			r.Key = csr.PublicKey.(*ecdsa.PublicKey)
			one.Warnings = requestWarnings(arg, stem, csr)
		}
		if err := CheckPlainName(r.Name); err != nil {
			return nil, err
		}
		if taken[stem] {
			return nil, settingsError("%q is named twice", stem)
		}
		taken[stem] = true
		id, err := ca.Issue(r)
		if err != nil {
			return nil, err
		}
		one.Cert = id.Cert
		one.CertPath = filepath.Join(out, stem+".pem")
		if id.Key != nil {
			one.KeyPath = filepath.Join(out, stem+".key")
			files = append(files, NewFile{Path: one.KeyPath, Data: id.KeyPEM(), Secret: true})
		}
		files = append(files, NewFile{Path: one.CertPath, Data: id.CertPEM()}, ca.Record(id))
		all = append(all, one)
	}
	return all, CreateAll(files...)
}

// loadRequest returns the verified request in the file that arg names, or nil if arg is a device's name.
func loadRequest(arg string) (*x509.CertificateRequest, error) {
	ext := strings.ToLower(filepath.Ext(arg))
	info, err := os.Stat(arg)
	exists := err == nil && info.Mode().IsRegular()
	// A name may happen to be some file's too, but hardly with one of these endings.
	namedAsRequest := slices.Contains([]string{".csr", ".req", ".p10"}, ext)
	isCredentialFile := exists && slices.Contains([]string{".pem", ".der", ".crt", ".cer", ".key", ".pub"}, ext)
	looksLikeFile := namedAsRequest || isCredentialFile
	if !looksLikeFile && !exists {
		return nil, nil
	}
	b, err := Load(arg, nil)
	holdsRequest := err == nil && b.requests != nil
	switch {
	case !looksLikeFile && !holdsRequest:
		return nil, nil // the file has nothing to do with it
	case err != nil:
		return nil, err
	case len(b.requests) != 1:
		return nil, fileError(arg, `it must hold one certificate request, and holds %d; "openssl req -new -key KEY -subj /CN=NAME" makes one`, len(b.requests))
	}
	csr, err := x509.ParseCertificateRequest(b.requests[0])
	if err != nil {
		var outline requestOutline
		fits(b.requests[0], &outline)
		if err := outline.Body.Key.checkEncoding(); err != nil {
			return nil, fileError(arg, "%w", err)
		}
		return nil, fileError(arg, "its request is damaged")
	}
	if err := checkP256(csr.PublicKey); err != nil {
		return nil, fileError(arg, "%w", err)
	}
	err = csr.CheckSignature()
	if errors.Is(err, x509.ErrUnsupportedAlgorithm) {
		return nil, fileError(arg, `it is signed with %s; make it again with "openssl req -sha256"`, schemeName(csr.SignatureAlgorithm, csr.Raw))
	}
	if err != nil {
		return nil, fileError(arg, "its signature does not verify, so it was changed or its maker lacks the key")
	}
	return csr, nil
}

// requestWarnings lists what the CA's user should know of a request, whose maker chose all that is in it.
func requestWarnings(path, stem string, csr *x509.CertificateRequest) (warnings []string) {
	if name := csr.Subject.CommonName; name != "" && fold(name) != fold(stem) {
		warnings = append(warnings, fmt.Sprintf("%s asked for the name %q, and got it; revoke it if that is not the device", path, name))
	}
	const commonName = "2.5.4.3"
	hasOtherNames := slices.ContainsFunc(csr.Subject.Names, func(part pkix.AttributeTypeAndValue) bool {
		return part.Type.String() != commonName
	})
	if hasOtherNames || len(csr.Extensions) > 0 {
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
