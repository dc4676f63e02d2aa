package pki

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Names lists a certificate's common name and alternative names.
func Names(cert *x509.Certificate) []string {
	names := append([]string{cert.Subject.CommonName}, alternativeNames(cert)...)
	return slices.Compact(slices.DeleteFunc(names, func(name string) bool { return name == "" }))
}

func alternativeNames(cert *x509.Certificate) []string {
	names := slices.Concat(cert.DNSNames, cert.EmailAddresses)
	for _, ip := range cert.IPAddresses {
		names = append(names, ip.String())
	}
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	return names
}

// fold ignores ASCII case and no other, which could make one name of two.
func fold(s string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			r += 'a' - 'A'
		}
		return r
	}, s)
}

// CheckName fails with ErrName unless one of Names is name. There are no wildcards.
func CheckName(cert *x509.Certificate, name string) error {
	if spellings(Names(cert), name) == nil {
		return fmt.Errorf("%w: it is for %q, not %q", ErrName, Names(cert), name)
	}
	return nil
}

// spellings returns those of names that are name, but for case.
func spellings(names []string, name string) (found []string) {
	for _, n := range names {
		if fold(n) == fold(name) {
			found = append(found, n)
		}
	}
	return found
}

func parseName(der []byte) (name pkix.RDNSequence) {
	fits(der, &name)
	return name
}

// nameKey is the same for two encodings of one distinguished name.
func nameKey(der []byte) string { return foldName(parseName(der)) }

func foldName(name pkix.RDNSequence) string {
	parts, _ := foldParts(name)
	return "/" + strings.Join(parts, "/")
}

// foldedParts is foldParts for a name in DER.
func foldedParts(der []byte) (parts []string, ok bool) {
	var name pkix.RDNSequence
	if !fits(der, &name) {
		return nil, false
	}
	return foldParts(name)
}

// foldParts spells each part of a distinguished name without regard to case, spacing, string type
// or Unicode form (RFC 5280, 7.1). ok is false if a value is not text.
func foldParts(name pkix.RDNSequence) (parts []string, ok bool) {
	ok = true
	for _, set := range name {
		var attributes []string
		for _, attribute := range set {
			value, isText := attribute.Value.(string)
			ok = ok && isText
			value = cases.Fold().String(norm.NFKC.String(value))
			value = strings.Join(strings.Fields(value), " ")
			attributes = append(attributes, attribute.Type.String()+"="+strconv.Quote(value))
		}
		slices.Sort(attributes)
		parts = append(parts, strings.Join(attributes, "+"))
	}
	return parts, ok
}

// qualified reports whether a name reads as a host's, a mailbox's or an address, and not as a mere label.
func qualified(name string) bool {
	return strings.ContainsAny(name, ".@:") && !strings.Contains(name, " ")
}

// constrainedNames returns the names that every verifier holds to the CAs' name constraints in the
// form that they read as. As in OpenSSL, a common name counts only where no alternative name is a host's.
func constrainedNames(cert *x509.Certificate) []string {
	names := alternativeNames(cert)
	if len(cert.DNSNames) == 0 {
		names = append(names, cert.Subject.CommonName)
	}
	return slices.DeleteFunc(names, func(name string) bool { return !qualified(name) })
}

// maxProvedNames bounds the work on a certificate with thousands of names.
const maxProvedNames = 64

// ProvedNames returns those of a peer's first Names that Verify would accept as the Name to ask for.
// A valid certificate may have others, such as a common name that is outside its CA's name constraints.
func (v Verifier) ProvedNames(ctx context.Context, cert *x509.Certificate, viaTTP bool, now time.Time) (proved []string) {
	basis := AsPeer
	if viaTTP {
		basis = ValidatedByTTP
	}
	v.OCSP = false // its answer is the same for every name
	names := Names(cert)
	for _, name := range names[:min(len(names), maxProvedNames)] {
		v.Name = name
		if _, err := v.Verify(ctx, cert, basis, now); err == nil {
			proved = append(proved, name)
		}
	}
	return proved
}
