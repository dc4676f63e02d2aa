package main

import (
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
)

// withChannel opens a channel on the machine's reader, so that a test can play the peer in it.
// Its PID is 04 with a PSK, and otherwise 02.
func (m *machine) withChannel(role link.Role, psk []byte, use func(*sec.Session)) {
	ctx := m.t.Context()
	e, err := session.Open(ctx, session.Settings{Host: reader.Host{PCSC: m.system}, Role: role, Link: link.Options{Timeout: time.Minute}})
	if err != nil {
		m.t.Errorf("no reader for the %s: %v", role, err)
		return
	}
	defer e.Close()
	security := sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}}
	if psk != nil {
		security.PIDs = []pdu.PID{pdu.PID4}
		security.PSK = psk
	}
	s, err := e.Establish(ctx, session.Request{Sec: security, Timeout: time.Minute})
	if err != nil {
		m.t.Errorf("no channel as the %s: %v", role, err)
		return
	}
	defer s.Close(ctx)
	use(s.Session)
	_ = s.AwaitEnd(ctx)
}
