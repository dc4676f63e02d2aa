package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/pki"
)

func (a *app) keysShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show FILE...",
		Short:   "Describe certificates, requests, keys and CRLs, without showing any secret",
		Long:    "Describes what each file holds. A key and its certificate have the same key ID, as do two copies of a PSK.",
		Example: "  nfcsec keys show alice.pem alice.key ca/crl.pem\n  nfcsec keys show team.psk --json",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) error {
			for _, path := range paths {
				if err := a.showFile(cmd.Context(), path); err != nil {
					return err
				}
			}
			return nil
		},
	}
	config.AddFlags(cmd, "passphrase-file")
	return cmd
}

type credentialReport struct {
	File      string    `json:"file,omitempty"`
	Kind      string    `json:"kind"`
	Subject   string    `json:"subject,omitempty"`
	Names     []string  `json:"names,omitempty"`
	Issuer    string    `json:"issuer,omitempty"`
	Serial    string    `json:"serial,omitempty"`
	CA        bool      `json:"ca,omitempty"`
	NotBefore time.Time `json:"not_before,omitzero"`
	NotAfter  time.Time `json:"not_after,omitzero"`
	Key       string    `json:"key,omitempty"`
	KeyID     hexBytes  `json:"key_id,omitempty"`
	Bytes     int       `json:"octets,omitempty"`
	Revoked   []string  `json:"revoked,omitempty"`
	Only      []string  `json:"only,omitempty"`
	Rejected  bool      `json:"rejected,omitempty"`
}

// keyID tells keys apart. It gives away no more of a PSK than any handshake under it does.
func keyID(key []byte) hexBytes {
	sum := sha256.Sum256(append([]byte("nfcsec key ID"), key...))
	return sum[:8]
}

func describeCert(c *x509.Certificate) credentialReport {
	return credentialReport{
		Kind:      "certificate",
		Subject:   c.Subject.String(),
		Names:     pki.Names(c),
		Issuer:    c.Issuer.String(),
		Serial:    c.SerialNumber.Text(16),
		CA:        c.IsCA,
		NotBefore: c.NotBefore,
		NotAfter:  c.NotAfter,
		Key:       pki.KeyType(c.PublicKey),
		KeyID:     keyID(c.RawSubjectPublicKeyInfo),
		Bytes:     len(c.Raw),
	}
}

func (r credentialReport) rows() (rows [][]string) {
	add := func(name, value string, shown bool) {
		if shown {
			rows = append(rows, row("  "+name, value))
		}
	}
	until := pki.Stamp(r.NotAfter)
	if time.Now().After(r.NotAfter) {
		until += " (expired)"
	}
	add("subject", r.Subject, r.Subject != "")
	add("names", join(r.Names), r.Names != nil)
	add("issuer", r.Issuer, r.Issuer != "")
	add("serial", r.Serial, r.Serial != "")
	add("is a CA", "yes", r.CA)
	add("trust", "the file marks it as rejected", r.Rejected)
	add("covers only", join(r.Only), r.Only != nil)
	add("from", pki.Stamp(r.NotBefore), !r.NotBefore.IsZero())
	add("until", until, !r.NotAfter.IsZero())
	add("key", r.Key, r.Key != "")
	add("key ID", r.KeyID.String(), r.KeyID != nil)
	add("bytes", strconv.Itoa(r.Bytes), r.Bytes > 0)
	add("revoked", cmp.Or(join(r.Revoked), "none"), r.Kind == "crl")
	return rows
}

func (a *app) showFile(ctx context.Context, path string) error {
	reports, err := a.describeFile(ctx, path)
	for _, r := range reports {
		r.File = path
		rows := [][]string{row(fmt.Sprintf("%s: %s", path, r.Kind))}
		rows = append(rows, r.rows()...)
		result(a.console, r, rows...)
	}
	return err
}

func (a *app) describeFile(ctx context.Context, path string) (reports []credentialReport, err error) {
	b, err := pki.Load(path, a.passphrase(ctx))
	if errors.Is(err, pki.ErrFormat) {
		return a.describePSK(path, err)
	}
	if err != nil {
		return nil, err
	}
	for _, cert := range b.Certs {
		r := describeCert(cert)
		r.Rejected = slices.Contains(b.Rejected, cert)
		reports = append(reports, r)
	}
	for _, csr := range b.Requests() {
		reports = append(reports, credentialReport{
			Kind: "request", Subject: csr.Subject.String(), Key: pki.KeyType(csr.PublicKey), KeyID: keyID(csr.RawSubjectPublicKeyInfo),
		})
	}
	for _, key := range b.Keys {
		public, _ := x509.MarshalPKIXPublicKey(pki.Public(key)) // Load takes only keys that encode
		reports = append(reports, credentialReport{Kind: "private key", Key: pki.KeyType(pki.Public(key)), KeyID: keyID(public)})
		a.warnIfExposed(path)
	}
	for _, crl := range b.CRLs {
		reports = append(reports, credentialReport{
			Kind: "crl", Issuer: crl.Issuer, NotAfter: crl.NextUpdate, Only: crl.Scope(), Revoked: slices.Sorted(maps.Keys(crl.Revoked)),
		})
		if crl.Unsupported != nil {
			a.warn("%s: the CRL of %q cannot be used: it %v", path, crl.Issuer, crl.Unsupported)
		}
	}
	if reports == nil {
		return nil, b.Lacks("certificate, private key or CRL")
	}
	for _, u := range b.Unusable {
		a.warn("%s: skipping %v", path, u.Err)
	}
	return reports, nil
}

// describePSK tries a file as a PSK. formatErr is why it is no other credential.
func (a *app) describePSK(path string, formatErr error) ([]credentialReport, error) {
	psk, err := pki.LoadPSK(path)
	if err != nil {
		sharedStart := fmt.Sprintf("%v: %s: ", pki.ErrFile, path)
		return nil, fmt.Errorf("%w; and as a PSK: %s", formatErr, strings.TrimPrefix(err.Error(), sharedStart))
	}
	a.warnIfExposed(path)
	return []credentialReport{{Kind: "psk", KeyID: keyID(psk), Bytes: len(psk)}}, nil
}
