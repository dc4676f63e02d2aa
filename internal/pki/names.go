package pki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
)

// Names lists a certificate's common name and alternative names.
func Names(cert *x509.Certificate) []string {
	names := slices.Concat([]string{cert.Subject.CommonName}, cert.DNSNames, cert.EmailAddresses)
	for _, ip := range cert.IPAddresses {
		names = append(names, ip.String())
	}
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	return slices.Compact(slices.DeleteFunc(names, func(name string) bool { return name == "" }))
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
	if !slices.ContainsFunc(Names(cert), func(n string) bool { return fold(n) == fold(name) }) {
		return fmt.Errorf("%w: it is for %q, not %q", ErrName, Names(cert), name)
	}
	return nil
}

func parseName(der []byte) (name pkix.RDNSequence) {
	fits(der, &name)
	return name
}

// nameKey is the same for two encodings of one distinguished name.
func nameKey(der []byte) string { return foldName(parseName(der)) }

func foldName(name pkix.RDNSequence) string {
	return "/" + strings.Join(strings.Fields(strings.ToLower(name.String())), " ")
}

// qualified reports whether a name reads as a host's, a mailbox's or an address, and not as a mere label.
func qualified(name string) bool {
	return strings.ContainsAny(name, ".@:") && !strings.Contains(name, " ")
}

// allowed reports whether a name matches no excluded constraint, and a permitted one if there are any.
func allowed[T any](permitted, excluded []T, matches func(T) bool) bool {
	if slices.ContainsFunc(excluded, matches) {
		return false
	}
	return len(permitted) == 0 || slices.ContainsFunc(permitted, matches)
}

// permits holds a name to the CA's constraints on the kind of name that it reads as, wherever in the
// certificate it stands. crypto/x509 goes by the field, and leaves out the common name.
func permits(ca *x509.Certificate, name string) bool {
	name = fold(name)
	under := func(host string) func(string) bool {
		host = strings.TrimRight(host, ".")
		return func(constraint string) bool {
			constraint = fold(constraint)
			exact := constraint == name || constraint == host
			subdomain := strings.HasSuffix(host, "."+strings.TrimPrefix(constraint, "."))
			return constraint == "" || exact || subdomain
		}
	}
	if ip := net.ParseIP(name); ip != nil {
		return allowed(ca.PermittedIPRanges, ca.ExcludedIPRanges, func(n *net.IPNet) bool { return n.Contains(ip) })
	}
	if uri, err := url.Parse(name); err == nil && uri.Scheme != "" && qualified(name) {
		return allowed(ca.PermittedURIDomains, ca.ExcludedURIDomains, under(uri.Hostname()))
	}
	if at := strings.LastIndex(name, "@"); at >= 0 {
		return allowed(ca.PermittedEmailAddresses, ca.ExcludedEmailAddresses, under(name[at+1:]))
	}
	return allowed(ca.PermittedDNSDomains, ca.ExcludedDNSDomains, under(name))
}

const extNameConstraints = "2.5.29.30"

// The tags of general names (RFC 5280, 4.2.1.6).
const (
	mailboxName   = 1
	hostName      = 2
	directoryName = 4
	uriName       = 6
	addressName   = 7
)

// subtrees returns a CA's constraints on subjects, and whether it has some on a kind of name that
// neither they nor crypto/x509 cover.
func subtrees(ca *x509.Certificate) (permitted, excluded []pkix.RDNSequence, others bool) {
	type subtree struct{ Base asn1.RawValue }
	var constraints struct {
		Permitted []subtree `asn1:"optional,tag:0"`
		Excluded  []subtree `asn1:"optional,tag:1"`
	}
	others = !fits(extension(ca, extNameConstraints), &constraints)
	subjects := func(trees []subtree) (names []pkix.RDNSequence) {
		for _, tree := range trees {
			if tree.Base.Tag == directoryName {
				names = append(names, parseName(tree.Base.Bytes))
			} else if !slices.Contains([]int{mailboxName, hostName, uriName, addressName}, tree.Base.Tag) {
				others = true
			}
		}
		return names
	}
	permitted = subjects(constraints.Permitted)
	excluded = subjects(constraints.Excluded)
	return permitted, excluded, others
}

// checkConstraints fails with ErrConstraint unless ca may stand above these certificates, of which
// the first goes by these names.
func checkConstraints(ca *x509.Certificate, below []*x509.Certificate, names []string) error {
	refuse := func(name string) error {
		return fmt.Errorf("%w: the name constraints of %q rule out %q", ErrConstraint, ca.Subject, name)
	}
	for _, name := range names {
		if !permits(ca, name) {
			return refuse(name)
		}
	}
	permitted, excluded, _ := subtrees(ca)
	for i, cert := range below {
		subject := parseName(cert.RawSubject)
		selfIssuedCA := i > 0 && selfIssued(cert)
		if len(subject) == 0 || selfIssuedCA {
			continue
		}
		beginsWith := func(start pkix.RDNSequence) bool {
			return len(start) <= len(subject) && foldName(start) == foldName(subject[:len(start)])
		}
		if !allowed(permitted, excluded, beginsWith) {
			return refuse(cert.Subject.String())
		}
	}
	return nil
}
