package pki

import (
	"crypto/x509"
	"encoding/asn1"
	"net"
	"net/url"
	"slices"
	"strings"
	"unicode"
)

// This file is the name constraints of RFC 5280, 4.2.1.10. Those of crypto/x509 leave out some
// forms of name, and let a constraint on one host's mailboxes or URIs take in its subdomains.

const (
	extAltNames        = "2.5.29.17"
	extNameConstraints = "2.5.29.30"
	attributeMailbox   = "1.2.840.113549.1.9.1"
	otherNameMailbox   = "1.3.6.1.5.5.7.8.9" // SmtpUTF8Mailbox, of RFC 9598
)

// The forms of general names, which are their tags (RFC 5280, 4.2.1.6).
const (
	otherName     = 0
	mailboxName   = 1
	hostName      = 2
	directoryName = 4
	uriName       = 6
	addressName   = 7
)

// A generalName is a name of a certificate's, or the base of a constraint.
type generalName struct {
	form      int
	otherType string // each type of otherName is a form of its own
	value     []byte
}

func newGeneralName(raw asn1.RawValue) generalName {
	name := generalName{form: raw.Tag, value: raw.Bytes}
	if name.form == otherName {
		var id asn1.ObjectIdentifier
		name.value, _ = asn1.Unmarshal(raw.Bytes, &id)
		name.otherType = id.String()
	}
	return name
}

func (n generalName) String() string {
	switch n.form {
	case mailboxName, hostName, uriName:
		return string(n.value)
	case directoryName:
		return parseName(n.value).String()
	case addressName:
		return net.IP(n.value).String()
	}
	return "an alternative name of a form that nfcsec cannot compare"
}

// generalNames returns a certificate's subject, the mailboxes within that, and its alternative names.
func generalNames(cert *x509.Certificate) (names []generalName) {
	if len(cert.Subject.Names) > 0 {
		names = append(names, generalName{form: directoryName, value: cert.RawSubject})
	}
	for _, attribute := range cert.Subject.Names {
		if attribute.Type.String() == attributeMailbox {
			mailbox, _ := attribute.Value.(string)
			names = append(names, generalName{form: mailboxName, value: []byte(mailbox)})
		}
	}
	var alternatives []asn1.RawValue
	fits(extension(cert, extAltNames), &alternatives) // crypto/x509 has read this list already
	for _, raw := range alternatives {
		name := newGeneralName(raw)
		names = append(names, name)
		if name.otherType == otherNameMailbox {
			var mailbox string // if it stays empty, no constraint on mailboxes allows it
			_, _ = asn1.UnmarshalWithParams(name.value, &mailbox, "explicit,tag:0")
			names = append(names, generalName{form: mailboxName, value: []byte(mailbox)})
		}
	}
	return names
}

// readAs gives a name the form that it reads as, wherever in the certificate it stands.
func readAs(name string) generalName {
	if ip := net.ParseIP(name); ip != nil {
		if short := ip.To4(); short != nil {
			ip = short
		}
		return generalName{form: addressName, value: ip}
	}
	if uri, err := url.Parse(name); err == nil && uri.Scheme != "" && qualified(name) {
		return generalName{form: uriName, value: []byte(name)}
	}
	if strings.Contains(name, "@") {
		return generalName{form: mailboxName, value: []byte(name)}
	}
	return generalName{form: hostName, value: []byte(name)}
}

// A subtree is one constraint.
type subtree struct {
	base     generalName
	excluded bool
	bounded  bool // it has a minimum or a maximum, which RFC 5280 forbids
}

// constraints are a CA's name constraints.
type constraints struct {
	subtrees []subtree
	damaged  bool
}

func parseConstraints(ca *x509.Certificate) (c constraints) {
	der := extension(ca, extNameConstraints)
	if der == nil {
		return c
	}
	type encodedSubtree struct {
		Base    asn1.RawValue
		Minimum int `asn1:"optional,tag:0"`
		Maximum int `asn1:"optional,tag:1,default:-1"`
	}
	var lists struct {
		Permitted []encodedSubtree `asn1:"optional,tag:0"`
		Excluded  []encodedSubtree `asn1:"optional,tag:1"`
	}
	c.damaged = !fits(der, &lists)
	for i, tree := range slices.Concat(lists.Permitted, lists.Excluded) {
		c.subtrees = append(c.subtrees, subtree{
			base:     newGeneralName(tree.Base),
			excluded: i >= len(lists.Permitted),
			bounded:  tree.Minimum != 0 || tree.Maximum != -1,
		})
	}
	return c
}

// allow reports whether a name is in no excluded subtree of its form, and in a permitted one if
// there are any. A name that cannot be compared with one of them is not allowed.
func (c constraints) allow(name generalName) bool {
	var limited, permitted bool
	for _, tree := range c.subtrees {
		if tree.base.form != name.form || tree.base.otherType != name.otherType {
			continue
		}
		within, compared := tree.holds(name)
		switch {
		case !compared:
			return false
		case tree.excluded && within:
			return false
		case !tree.excluded:
			limited = true
			permitted = permitted || within
		}
	}
	return !c.damaged && (permitted || !limited)
}

// holds reports whether a name of the subtree's form is within it, and whether that could be told.
func (s subtree) holds(name generalName) (within, compared bool) {
	if s.bounded {
		return false, false
	}
	switch name.form {
	case hostName:
		return s.holdsHost(string(name.value))
	case mailboxName:
		return s.holdsMailbox(string(name.value))
	case uriName:
		return s.holdsURI(string(name.value))
	case addressName:
		return s.holdsAddress(name.value), true
	case directoryName:
		return s.holdsDirectory(name.value)
	}
	return false, false
}

// canonicalHost drops case and a final dot. It fails for what has another spelling as a host name.
func canonicalHost(host string) (string, bool) {
	host = strings.TrimSuffix(fold(host), ".")
	emptyLabel := slices.Contains(strings.Split(host, "."), "")
	unprintable := strings.ContainsFunc(host, func(r rune) bool { return r > unicode.MaxASCII || unicode.IsControl(r) })
	mereWord := !strings.Contains(host, ".")
	return host, !emptyLabel && (mereWord || !unprintable)
}

// holdsHost takes "a.example" for that host and all under it, and ".a.example" for those under it.
func (s subtree) holdsHost(name string) (within, compared bool) {
	host, ok := canonicalHost(name)
	base := fold(string(s.base.value))
	if domain, wildcard := strings.CutPrefix(host, "*."); wildcard && s.excluded {
		if _, parent, _ := strings.Cut(base, "."); parent == domain {
			return true, ok // the wildcard could stand for the excluded host
		}
	}
	under := strings.HasSuffix(host, "."+strings.TrimPrefix(base, "."))
	return base == "" || base == host || under, ok
}

// holdsDomain is for the host of a mailbox or a URI. There "a.example" is that one host alone.
func (s subtree) holdsDomain(name string) (within, compared bool) {
	host, ok := canonicalHost(name)
	base := fold(string(s.base.value))
	switch {
	case base == "":
		return s.excluded, ok
	case strings.HasPrefix(base, "."):
		return strings.HasSuffix(host, base), ok
	}
	return host == base, ok
}

var unquoteMailbox = strings.NewReplacer(`"`, "", `\`, "")

func splitMailbox(mailbox string) (user, host string, ok bool) {
	at := strings.LastIndex(mailbox, "@")
	if at < 1 {
		return "", "", false
	}
	return unquoteMailbox.Replace(mailbox[:at]), mailbox[at+1:], true
}

func (s subtree) holdsMailbox(name string) (within, compared bool) {
	user, host, ok := splitMailbox(name)
	if !ok {
		return false, false
	}
	baseUser, baseHost, oneMailbox := splitMailbox(string(s.base.value))
	if !oneMailbox {
		return s.holdsDomain(host)
	}
	// Case tells two users apart, but not for CheckName, so an exclusion covers both.
	if s.excluded {
		user = fold(user)
		baseUser = fold(baseUser)
	}
	host, ok = canonicalHost(host)
	return user == baseUser && host == fold(baseHost), ok
}

func (s subtree) holdsURI(name string) (within, compared bool) {
	uri, err := url.Parse(name)
	if err != nil {
		return false, false
	}
	host := uri.Hostname()
	isAddress := net.ParseIP(host) != nil || strings.Contains(host, ":")
	if isAddress {
		return false, false
	}
	return s.holdsDomain(host)
}

// holdsAddress reads the base as a network and its mask, of the same version of IP.
func (s subtree) holdsAddress(address []byte) bool {
	if len(s.base.value) != 2*len(address) {
		return false
	}
	network := net.IP(s.base.value[:len(address)])
	mask := net.IPMask(s.base.value[len(address):])
	return net.IP(address).Mask(mask).Equal(network.Mask(mask))
}

func (s subtree) holdsDirectory(der []byte) (within, compared bool) {
	base, baseRead := foldedParts(s.base.value)
	name, nameRead := foldedParts(der)
	within = len(base) <= len(name) && slices.Equal(base, name[:len(base)])
	return within, baseRead && nameRead
}
