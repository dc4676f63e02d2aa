package session

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/sim"
)

var anyPeer = Request{Sec: sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}}, Timeout: time.Minute}

// openModel opens an endpoint on a new modelled reader in the field.
func openModel(t *testing.T, field *sim.Field, model string, s Settings) (*Endpoint, error) {
	r, err := sim.NewReader(field, model)
	if err != nil {
		t.Fatal(err)
	}
	s.Host = reader.Host{PCSC: sim.NewSystem(sim.ACSCCID, r)}
	e, err := Open(t.Context(), s)
	if err == nil {
		t.Cleanup(func() { e.Close() })
	}
	return e, err
}

// serveSessions runs a Target that ends each session as soon as it has begun, until the test ends.
func serveSessions(t *testing.T, field *sim.Field, route reader.Route) {
	e, err := openModel(t, field, "acr122u", Settings{Role: link.Target, Route: route})
	if err != nil {
		t.Fatal(err)
	}
	stopped := make(chan struct{})
	t.Cleanup(func() { <-stopped })
	go func() {
		defer close(stopped)
		for t.Context().Err() == nil {
			if s, err := e.Establish(t.Context(), anyPeer); err == nil {
				_ = s.AwaitEnd(t.Context())
				s.Close(t.Context())
			}
		}
	}()
}

func TestOpenTakesTheOtherRoleOnlyIfAllowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if _, err := openModel(t, sim.NewField(), "plain", Settings{Role: link.Target}); !errors.Is(err, reader.ErrNoRoute) {
			t.Errorf("an ordinary reader as the Target: %v", err)
		}
		var taken link.Role
		s := Settings{Role: link.Target, OrOtherRole: true}
		s.Opened = func(_ reader.Info, role link.Role) { taken = role }
		if _, err := openModel(t, sim.NewField(), "plain", s); err != nil || taken != link.Initiator {
			t.Errorf("it took the role %q: %v", taken, err)
		}
	})
}

func TestEstablishLeavesAPDUsToFindAPeerWithoutThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		field := sim.NewField()
		serveSessions(t, field, reader.Raw)
		e, err := openModel(t, field, "acr1252u", Settings{Role: link.Initiator})
		if err != nil {
			t.Fatal(err)
		}
		for range 4 {
			e.noteLinkEnd(newWait(0), link.Info{Role: link.Initiator, Stuck: true}, lost)
		}
		if route := e.fallbacks[link.Initiator].params().Route; route != reader.APDU {
			t.Fatalf("it fell back to %s", route)
		}
		s, err := e.Establish(t.Context(), anyPeer)
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close(t.Context())
		if s.Route != reader.Transparent {
			t.Errorf("it linked on %s", s.Route)
		}
	})
}

// losingJob loses every link after a second, and makes progress on the first few.
type losingJob struct{ progress, untilProgress int64 }

func (j *losingJob) Resumable() bool { return true }
func (j *losingJob) Progress() int64 { return j.progress }

func (j *losingJob) Run(context.Context, *Session) error {
	time.Sleep(time.Second)
	j.progress = min(j.progress+1, j.untilProgress)
	return link.ErrLost
}

func TestDoRestartsTheTimeoutOnlyAfterProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		field := sim.NewField()
		serveSessions(t, field, "")
		e, err := openModel(t, field, "acr122u", Settings{Role: link.Initiator, NoFallback: true})
		if err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		job := &losingJob{untilProgress: 10}
		err = e.Do(ctx, Request{Sec: anyPeer.Sec, Timeout: 3 * time.Second}, job)
		if !errors.Is(err, ErrNoPeer) || job.progress != job.untilProgress {
			t.Errorf("%v, with a progress of %d", err, job.progress)
		}
	})
}
