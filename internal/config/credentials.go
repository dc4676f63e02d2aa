package config

import (
	"cmp"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"

	"nfcsec/internal/credential"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
)

// Credentials are the settings that say who this end is, and whom it trusts.
type Credentials struct {
	PSKFile        string
	Cert, Key      string
	PassphraseFile string
	CAs, CRLs      []string
	OCSP           bool
	PeerName       string

	TTPs      []string
	TTPCert   string
	TTPPolicy pdu.Policy
	// PolicyGiven tells a TTPPolicy that the user chose from the default.
	PolicyGiven bool
	Listen      string

	// Paired allows only paired devices, and Peer only the one of that name.
	Paired   bool
	Peer     string
	PeersDir string

	// values holds every setting by its key, so that a message can name its source.
	values    map[string]Value
	omissions []omission
	// meetsPeer is set for a command that takes a credential for its sessions.
	meetsPeer bool
	// pidReplaced is set if a credential has beaten the PIDs of a weaker source.
	pidReplaced bool
	// warned holds the warnings about these settings that have been given.
	warned map[string]bool
}

var policies = map[string]pdu.Policy{"require": pdu.Require, "never": pdu.Never, "any": pdu.Any}

var credentialSettings = slices.Concat(issuedSettings, pairingSettings)

var pairingSettings = []setting{
	plain("peer", single, "allow only the paired device of this `name`", func(c *Config) *string { return &c.Peer }),
	onOff("paired", "", "allow only paired devices", func(c *Config) *bool { return &c.Paired }),
	plain("peers-dir", path, "the `folder` with this device's key and its paired devices (default: nfcsec in the user's configuration folder)",
		func(c *Config) *string { return &c.PeersDir }),
}

// issuedSettings are those of keys and certificates that come from outside.
var issuedSettings = []setting{
	plain("psk-file", path, "the `file` with the pre-shared key of PID 04, in hex", func(c *Config) *string { return &c.PSKFile }),
	plain("cert", path, "the `file` with this end's certificate", func(c *Config) *string { return &c.Cert }),
	plain("key", path, "the `file` with its private key (default: the certificate's file)", func(c *Config) *string { return &c.Key }),
	plain("passphrase-file", path, "the `file` with the passphrase of an encrypted key (default: ask)", func(c *Config) *string { return &c.PassphraseFile }),
	files("ca", "a `file` with trusted CAs and their intermediates; may repeat", func(c *Config) *[]string { return &c.CAs }),
	files("crl", "a `file` with revocation lists; may repeat", func(c *Config) *[]string { return &c.CRLs }),
	onOff("ocsp", "", "also ask the OCSP responder named in the peer's certificate", func(c *Config) *bool { return &c.OCSP }),
	plain("peer-name", single, "the `name` that the peer's certificate must have", func(c *Config) *string { return &c.PeerName }),
	{key: "ttp", shape: list, apply: addTTP, usage: "the trusted third party at `HOST[:PORT]`; may repeat, for fail-over"},
	plain("ttp-cert", path, "the `file` with the TTP's certificate, which is pinned", func(c *Config) *string { return &c.TTPCert }),
	choice("ttp-policy", "", "the `policy` on using a TTP: require, never or any (default: require with --ttp-cert, else never)",
		func(c *Config, v string) { c.TTPPolicy = policies[v] }, "require", "never", "any"),

	{key: "listen", fallback: "127.0.0.1:5111", usage: "the TTP's UDP `address`; :5111 is every address",
		apply: func(c *Config, v string) error {
			c.Listen = withPort(v)
			return nil
		}},
}

// preferPairing lets a choice of paired devices beat the credentials and PIDs of weaker sources, as
// one value beats another. The reverse never happens: it could let in a device that is not paired.
func (c *Credentials) preferPairing() {
	chosen := c.values["peer"]
	if paired := c.values["paired"]; paired.Source.beats(chosen.Source) {
		c.values["peer"] = lookup("peer").unset()
		if !paired.isOn() {
			if chosen.Source != FromDefault {
				c.omitOverridden(chosen, paired)
			}
			return
		}
		if chosen.Source != FromDefault {
			c.omitWidened(chosen, paired)
		}
		chosen = paired
	}
	competing := append(slices.Clip(issuedSettings), *lookup("pid"))
	for _, s := range competing {
		if chosen.Source.beats(c.values[s.key].Source) {
			c.values[s.key] = s.unset()
		}
	}
}

func (v Value) isOn() bool {
	on, _ := ParseBool(strings.Join(v.Texts, "")) // a bad value is reported when it is applied
	return on
}

// preferCredentials lets a credential beat the PIDs of a weaker source, if they would leave it unused
// or would admit a peer without it.
func (c *Config) preferCredentials() {
	stronger := slices.DeleteFunc(c.CredentialPIDs(), func(pid pdu.PID) bool {
		return !c.credentialFor(pid).Source.beats(c.values["pid"].Source)
	})
	if c.PIDs == nil || len(stronger) == 0 {
		return
	}
	leavesOneOut := slices.ContainsFunc(stronger, func(pid pdu.PID) bool { return !slices.Contains(c.PIDs, pid) })
	if !leavesOneOut && credential.AllAuthenticate(c.PIDs) {
		return
	}
	decisive := c.credentialFor(stronger[0])
	replaced := Value{Key: "pid", Source: decisive.Source, Where: decisive.Where}
	for _, pid := range stronger {
		replaced.Texts = append(replaced.Texts, strconv.Itoa(int(pid)))
	}
	c.values["pid"] = replaced
	c.PIDs = stronger
	c.pidReplaced = true
}

// completeCredentials fills in the defaults that depend on the machine or on other settings.
func (c *Config) completeCredentials() {
	c.PolicyGiven = c.Source("ttp-policy") != FromDefault
	if !c.PolicyGiven && c.TTPCert == "" {
		c.TTPPolicy = pdu.Never
	}
	c.PeersDir = cmp.Or(c.PeersDir, pki.DefaultStoreDir())
}

// withPort completes HOST[:PORT] with TAEP's port.
func withPort(address string) string {
	if _, _, err := net.SplitHostPort(address); err == nil {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), "5111")
}

func addTTP(c *Config, value string) error {
	address := withPort(value)
	host, port, err := net.SplitHostPort(address)
	validHost := host != "" && !strings.ContainsAny(host, "/ ")
	if err != nil || !validHost || !validPort(port) {
		return errors.New("it must be HOST or HOST:PORT")
	}
	c.TTPs = append(c.TTPs, address)
	return nil
}
