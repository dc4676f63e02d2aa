package main

import (
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
)

// withChannel opens a channel of PID 02 on the machine's reader, so that a test can play the peer in it.
func (m *machine) withChannel(role link.Role, use func(*sec.Session)) {
	ctx := m.t.Context()
	e := &session.Endpoint{
		Host: reader.Host{PCSC: m.system}, Role: role, Timeout: time.Minute,
		Sec:  sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}},
		Link: link.Options{Timeout: time.Minute},
	}
	defer e.Close()
	s, err := e.Establish(ctx)
	if err != nil {
		m.t.Errorf("no channel as the %s: %v", role, err)
		return
	}
	defer s.Close(ctx)
	use(s.Session)
	_ = s.AwaitEnd(ctx)
}
