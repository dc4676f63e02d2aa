package pki

import (
	"crypto/x509"
	"path/filepath"
	"regexp"
	"slices"
)

// plainName can be a file's name on any system, and a common name.
var plainName = regexp.MustCompile(`^[\pL\pN][\pL\pN\pM ._@+-]*$`)

// CheckPlainName fails for a name that no new certificate may have.
func CheckPlainName(name string) error {
	if !plainName.MatchString(name) || len(name) > 64 {
		return settingsError("%q cannot be a name: use up to 64 letters, digits, spaces and . _ @ + -, and begin with a letter or digit", name)
	}
	return nil
}

// Issued is a new certificate, and where it and its key are.
type Issued struct {
	Cert              *x509.Certificate
	CertPath, KeyPath string
}

// IssueAll writes a certificate like r, and its key, into the folder out for each name. If one
// fails, it writes none.
func (ca *CA) IssueAll(names []string, r Request, out string) ([]Issued, error) {
	var files []NewFile
	var all []Issued
	for i, name := range names {
		if err := CheckPlainName(name); err != nil {
			return nil, err
		} else if slices.Contains(names[:i], name) {
			return nil, settingsError("%q is named twice", name)
		}
		r.Name = name
		id, err := ca.Issue(r)
		if err != nil {
			return nil, err
		}
		one := Issued{id.Cert, filepath.Join(out, name+".pem"), filepath.Join(out, name+".key")}
		all = append(all, one)
		files = append(files, NewFile{Path: one.KeyPath, Data: id.KeyPEM(), Secret: true}, NewFile{Path: one.CertPath, Data: id.CertPEM()}, ca.Record(id))
	}
	return all, CreateAll(files...)
}
