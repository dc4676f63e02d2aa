package session

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	"nfcsec/internal/link"
	"nfcsec/internal/sim"
	"nfcsec/internal/trace"
)

type panickingJob struct{ losingJob }

func (*panickingJob) Run(context.Context, *Session) error { panic("in the job") }

func TestPanicEndsOnlyItsOwnSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		field := sim.NewField()
		serveSessions(t, field, "")
		e, err := openModel(t, field, "acr122u", Settings{Role: link.Initiator})
		if err != nil {
			t.Fatal(err)
		}

		buggy := anyPeer
		buggy.Sec.Tap = func(trace.Event) { panic("in the handshake") }
		if _, err := e.Establish(t.Context(), buggy); !errors.Is(err, ErrPanic) || !strings.Contains(err.Error(), "in the handshake") {
			t.Error(err)
		}
		if err := e.Do(t.Context(), anyPeer, new(panickingJob)); !errors.Is(err, ErrPanic) {
			t.Error(err)
		}

		s, err := e.Establish(t.Context(), anyPeer)
		if err != nil {
			t.Fatal(err)
		}
		s.Close(t.Context())
	})
}
