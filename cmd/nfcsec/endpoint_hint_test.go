package main

import (
	"strings"
	"testing"

	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sim"
)

func TestPeerCommandWorksAsPrinted(t *testing.T) {
	const certificate = " --cert alice.pem --key alice.key --ca ca/ca.pem"
	placeholders := strings.NewReplacer("FILE", "file", "CERT", "bob.pem", "KEY", "bob.key")
	for _, command := range []string{
		"activate",
		"activate --service sch --role target",
		"activate --role auto --psk-file k.psk",
		"activate --pid 1",
		"activate --role target --pid 1,4 --psk-file k.psk",
		"activate --pid 3 --psk-file k.psk" + certificate,
		"activate --carriage information",
		"activate --carriage protected --role target",
		"send file --psk-file k.psk --role target",
		"send file --startvar fixed",
		"send file --raw --pid 1",
		"recv --out in --peer-name bob" + certificate,
		"recv --out in --role initiator --startvar fixed --psk-file k.psk",
	} {
		t.Run(command, func(t *testing.T) {
			withFile(t, 10)
			twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
				for _, setUp := range []string{"keys psk k.psk", "keys ca", "keys issue alice bob"} {
					here.start(setUp).ends(0)
				}
				first := here.start(command)
				first.says("on the other end, run: nfcsec ")
				_, printed, _ := strings.Cut(first.String(), "run: nfcsec ")
				printed, _, _ = strings.Cut(printed, "\n")
				there.start(placeholders.Replace(printed)).ends(0)
				first.ends(0)
			})
		})
	}
}

func TestPeerCommandNamesWhatOnlyThePeerNeeds(t *testing.T) {
	withTTP := config.Credentials{Cert: "c", CAs: []string{"ca.pem"}, TTPCert: "ttp.pem"}
	withCRL := config.Credentials{Cert: "c", CAs: []string{"ca.pem"}, CRLs: []string{"crl.pem"}, TTPPolicy: pdu.Never}
	for _, tc := range []struct {
		cfg         config.Config
		counterpart string
		role        link.Role
		want        string
	}{
		{config.Config{Credentials: withTTP}, "listen", link.Initiator, "listen --cert CERT --key KEY --ttp-cert ttp.pem"},
		{config.Config{Credentials: withTTP}, "connect", link.Target, "connect --cert CERT --key KEY --ttp-cert ttp.pem --ttp HOST"},
		{config.Config{Credentials: withCRL}, "recv", link.Initiator, "recv --cert CERT --key KEY --ca ca.pem --crl crl.pem"},
		{config.Config{Credentials: config.Credentials{Peer: "bob"}}, "listen", link.Target, "listen --paired --role initiator"},
		{config.Config{Credentials: config.Credentials{Paired: true}, Reader: "udp:127.0.0.1:9"}, "recv", link.Initiator, "recv --paired --reader udp:127.0.0.1:9"},
	} {
		a := &app{cfg: &tc.cfg}
		if got := a.peerCommand(tc.counterpart, tc.role, pdu.SCH, []pdu.PID{pdu.PID3}); got != "nfcsec "+tc.want {
			t.Errorf("got %q, want %q", got, tc.want)
		}
	}
}
