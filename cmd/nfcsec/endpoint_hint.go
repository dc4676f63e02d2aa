package main

import (
	"cmp"
	"net"
	"slices"
	"strconv"
	"strings"

	"nfcsec/internal/credential"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
)

// peerCommand returns the command line with which a peer that has no settings meets this end, which
// has taken the given role. A word in capitals stands for what only the peer's user knows.
func (a *app) peerCommand(counterpart string, role link.Role, service pdu.Service, pids []pdu.PID) string {
	name, _, _ := strings.Cut(counterpart, " ")
	words := []string{"nfcsec", counterpart}

	// A Target may accept several PIDs, and one that authenticates is the one to suggest.
	pid := pids[0]
	if i := slices.IndexFunc(pids, credential.Authenticates); i >= 0 && role == link.Target {
		pid = pids[i]
	}
	words = append(words, a.peerCredentialFlags(pid, role)...)
	if name == "activate" && service == pdu.SCH {
		words = append(words, "--service", "sch")
	}
	if a.cfg.FixedStartVar {
		words = append(words, "--startvar", "fixed")
	}

	peersDefault := link.Initiator
	if name == "recv" || name == "listen" {
		peersDefault = link.Target
	}
	if role == link.AutoRole {
		words = append(words, "--role", "auto")
	} else if role.Peer() != peersDefault {
		words = append(words, "--role", string(role.Peer()))
	}
	if isSharedAddress(a.cfg.Reader) {
		words = append(words, "--reader", quoted(a.cfg.Reader))
	}
	return strings.Join(words, " ")
}

// isSharedAddress reports whether a reader is simulated air that the peer joins by the same name.
func isSharedAddress(name string) bool {
	address, isUDP := strings.CutPrefix(name, reader.UDPPrefix)
	host, _, _ := net.SplitHostPort(address) // the settings have checked it
	return isUDP && !net.ParseIP(host).IsUnspecified()
}

// peerCredentialFlags names the files that both ends share as this end knows them.
func (a *app) peerCredentialFlags(pid pdu.PID, role link.Role) []string {
	c := a.cfg
	switch {
	case pid == pdu.PID4:
		return []string{"--psk-file", quoted(c.PSKFile)}
	case pid == pdu.PID3 && c.Pairing():
		return []string{"--paired"}
	case pid == pdu.PID3:
		return a.peerCertificateFlags(role)
	case c.PIDNamed():
		return []string{"--pid", strconv.Itoa(int(pid))}
	}
	return nil
}

func (a *app) peerCertificateFlags(role link.Role) []string {
	c := a.cfg
	flags := []string{"--cert", "CERT", "--key", "KEY"}
	peerAsksTTP := role != link.Initiator
	// Where this end takes either, the CAs are simpler for the peer than a TTP.
	if c.CAs != nil && c.TTPPolicy != pdu.Require {
		for _, ca := range c.CAs {
			flags = append(flags, "--ca", quoted(ca))
		}
		for _, crl := range c.CRLs {
			flags = append(flags, "--crl", quoted(crl))
		}
		return flags
	}
	flags = append(flags, "--ttp-cert", quoted(c.TTPCert))
	if peerAsksTTP {
		flags = append(flags, "--ttp", quoted(cmp.Or(strings.Join(c.TTPs, ","), "HOST")))
	}
	return flags
}
