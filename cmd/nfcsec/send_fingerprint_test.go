package main

import (
	"bytes"
	"slices"
	"testing"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
	"nfcsec/internal/sim"
)

// The peer here has another fingerprint, as it would with a device in the middle of a PID 03 handshake.
func TestFingerprintThatDiffersEndsSendAndRecv(t *testing.T) {
	for command, peerHello := range map[string]string{"send file": "nfcsec\x03r", "recv": "nfcsec\x03s"} {
		for _, role := range []link.Role{link.Initiator, link.Target} {
			withFile(t, 10)
			twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
				p := here.start(command + " --role " + string(role))
				there.withChannel(role.Peer(), nil, func(s *sec.Session) {
					other := s.Fingerprint
					other[len(other)-1] ^= 1
					var heard []byte
					hear := func() {
						data, err := s.Receive(t.Context())
						if err != nil {
							t.Fatal(err)
						}
						heard = append(heard, data...)
					}
					if role == link.Initiator {
						hear()
						_ = s.Send(t.Context(), slices.Concat([]byte(peerHello), other[:]))
						hear()
					} else {
						_ = s.Send(t.Context(), []byte(peerHello))
						hear()
						_ = s.Send(t.Context(), other[:])
					}
					if !bytes.HasPrefix(heard[len(peerHello):], s.Fingerprint[:]) {
						t.Errorf("%s as the %s sent %x, and the fingerprint is %x", command, role, heard, s.Fingerprint)
					}
				})
				p.ends(5, "another fingerprint")
			})
		}
	}
}
