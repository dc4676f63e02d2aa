package conform

import (
	"context"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
)

// bug is a way in which a peer is broken. Each field may be nil.
type bug struct {
	// reads changes each PDU before the peer sees it; nil drops it.
	reads func(conn *link.Conn, p []byte) []byte
	// ends changes the ERROR or TMN with which the peer ends a session for that cause; nil is silence.
	ends func(cause error, last []byte) []byte
}

// buggyLink holds back a peer's last PDU until its cause is known.
type buggyLink struct {
	*link.Conn
	bug
	last []byte
}

func (l *buggyLink) Send(ctx context.Context, raw []byte) error {
	if p, _ := pdu.Parse(raw); p.Msg == pdu.Error {
		l.last = raw
		return nil
	}
	return l.Conn.Send(ctx, raw)
}

func (l *buggyLink) Receive(ctx context.Context) ([]byte, error) {
	for {
		p, err := l.Conn.Receive(ctx)
		if err == nil && l.reads != nil {
			p = l.reads(l.Conn, p)
		}
		if p != nil || err != nil {
			return p, err
		}
	}
}

// serve is a peer that takes sessions and data for ever.
func serve(ctx context.Context, e *session.Endpoint, r session.Request, b bug) {
	defer e.Close()
	for ctx.Err() == nil {
		h, _ := sec.Prepare(r.Sec, e.Settings().Role)
		conn, err := e.Connect(ctx, e.Settings().Link, r.Timeout)
		if err != nil {
			continue
		}
		l := &buggyLink{Conn: conn, bug: b}
		s, err := h.Run(ctx, l, conn.Info().LocalID, conn.Info().PeerID)
		for err == nil {
			_, err = s.Receive(ctx)
		}
		if b.ends != nil {
			l.last = b.ends(err, l.last)
		}
		if l.last != nil {
			_ = conn.Send(ctx, l.last)
		}
		conn.Close()
	}
}

// outcomes runs the suite on two modelled ACR122Us, and returns the cases by outcome.
func outcomes(t *testing.T, name string, role link.Role, b bug) map[Outcome][]Result {
	all := map[Outcome][]Result{}
	synctest.Test(t, func(t *testing.T) {
		field, c := sim.NewField(), sectest.Named(name)
		system := sim.NewSystem(sim.ACSCCID, sim.NewACR122U(field, "ACR122U tester"), sim.NewACR122U(field, "ACR122U peer"))
		endpoint := func(spec string, role link.Role) *session.Endpoint {
			e, err := session.Open(t.Context(), session.Settings{
				Host: reader.Host{PCSC: system}, Reader: spec, Role: role, Route: "raw", Link: link.Options{Timeout: time.Minute},
			})
			if err != nil {
				t.Fatal(err)
			}
			return e
		}
		request := func(role link.Role) session.Request {
			r := session.Request{Sec: c.Config(role), Timeout: time.Minute}
			r.Sec.Rand = nil
			return r
		}
		peer := endpoint("peer", role.Peer())
		ctx, stop := context.WithCancel(t.Context())
		stopped := make(chan struct{})
		go func() { defer close(stopped); serve(ctx, peer, request(role.Peer()), b) }()
		suite := Suite{
			Endpoint: endpoint("tester", role), Request: request(role), Subjects: []Subject{{c.PID, c.Config(role).Service}},
			Selected: func(string) bool { return true }, Report: func(r Result) { all[r.Outcome] = append(all[r.Outcome], r) },
		}
		if err := suite.Run(ctx); err != nil {
			t.Error(err)
		}
		stop()
		suite.Endpoint.Close()
		<-stopped
	})
	return all
}

func TestSuitePassesOurOwnMachine(t *testing.T) {
	for _, name := range []string{"pid1-sch", "pid2-sse", "pid2-sch", "pid3-sch", "pid3-sse-ttp", "pid3-sch-ttp", "pid4-sch"} {
		for _, role := range []link.Role{link.Initiator, link.Target} {
			t.Run(name+"/"+string(role), func(t *testing.T) {
				t.Parallel()
				got := outcomes(t, name, role, bug{})
				for _, r := range got[Fail] {
					t.Errorf("%s: %s", r.Name, r.Seen)
				}
				for _, r := range got[Skip] {
					mayNeedTTP := name == "pid3-sch" && (r.Group == "res" || r.Group == "length")
					if r.lr != 254 && !mayNeedTTP {
						t.Errorf("%s was skipped: %s", r.Name, r.Seen)
					}
				}
				if len(got[Pass]) < 35 {
					t.Errorf("only %d cases passed", len(got[Pass]))
				}
			})
		}
	}
}

// silentOn is a peer that says nothing when one of these checks fails.
func silentOn(checks ...sec.Check) bug {
	return bug{ends: func(cause error, last []byte) []byte {
		if slices.ContainsFunc(checks, func(c sec.Check) bool { return sec.Failed(cause, c) }) {
			return nil
		}
		return last
	}}
}

func TestSuiteFailsEachBrokenPeerInExactlyItsGroup(t *testing.T) {
	bugs := map[string]bug{
		"good": {reads: func(_ *link.Conn, p []byte) []byte { // it garbles a message of one byte
			if len(p) == 1+pdu.SNSize+1+pdu.TagSize && p[0] == 0x14 {
				p[len(p)-1] ^= 1
			}
			return p
		}},
		"length": {reads: func(_ *link.Conn, p []byte) []byte { // it ignores a byte after a whole PDU
			if parsed, err := pdu.Parse(p); err == nil && parsed.Msg <= pdu.ActRes {
				if _, err := pdu.LayoutOf(pdu.PID3, parsed.Msg, true).Parse(parsed.Payload[:len(parsed.Payload)-1]); err == nil {
					return p[:len(p)-1]
				}
			}
			return p
		}},
		"rfu": {reads: func(_ *link.Conn, p []byte) []byte { p[0] &= 0x3f; return p }},
		"chaining": {reads: func(conn *link.Conn, p []byte) []byte { // it loses part of a long chain
			if len(p) > 1000 && p[0] == 0x14 {
				return slices.Delete(p, conn.PartSize(), 2*conn.PartSize())
			}
			return p
		}},
		"altered": silentOn(sec.CheckTag), "point": silentOn(sec.CheckPoint), "state": silentOn(sec.CheckOrder),
		"sequence": silentOn(sec.CheckSequence), "signature": silentOn(sec.CheckSignature),
		"res": {ends: func(cause error, last []byte) []byte {
			if strings.Contains(cause.Error(), "SigTTP does not verify") {
				return nil
			}
			return last
		}},
		"policy": silentOn(sec.CheckPolicy),
	}
	for _, role := range []link.Role{link.Initiator, link.Target} {
		groups := map[string]bool{}
		for _, c := range Cases(Subject{pdu.PID3, pdu.SCH}, role) {
			groups[c.Group] = true
		}
		for group := range groups {
			t.Run(group+"/"+string(role), func(t *testing.T) {
				t.Parallel()
				name := "pid3-sch-ttp"
				if group == "policy" {
					name = "pid3-sch" // a Recipient with no preference has no conflicts
				}
				failed := map[string]string{}
				for _, r := range outcomes(t, name, role, bugs[group])[Fail] {
					failed[r.Group] = r.Name
				}
				if !slices.Equal(slices.Collect(maps.Keys(failed)), []string{group}) {
					t.Errorf("failed: %v", failed)
				}
			})
		}
	}
}
