package systemtest

import (
	"slices"
	"testing"
	"time"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
)

func TestSignalTellsSuccessFromFailureAndSparesTheNextLink(t *testing.T) {
	for _, routes := range [][2]readerRoute{{raw, raw}, {firmware, firmware}, {asCard, asCard}, {touchatag, touchatag}} {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, routes[0], routes[1], "pid2-sse")
			s.atBothEnds(func(i int, endpoint *session.Endpoint) error {
				for _, success := range []bool{true, false, true} {
					if _, err := s.ends[i].handshake(t.Context(), endpoint); err != nil {
						return err
					}
					if !endpoint.Signal(t.Context(), success) {
						t.Errorf("%v: end %d gave no signal", routes, i)
					}
				}
				return nil
			})
			want := []sim.Signal{{Green: 1, Beeps: 1}, {Red: 3, Beeps: 3}, {Green: 1, Beeps: 1}}
			for i, r := range s.readers {
				if got := r.(*sim.ACR122).Signals(); !slices.Equal(got, want) {
					t.Errorf("%v: end %d gave %+v", routes, i, got)
				}
			}
			s.checkRestored()
		})
	}
}

func TestSignalGivesUpWhereTheReaderCannot(t *testing.T) {
	for _, tc := range []struct {
		model string
		fault sim.Fault
	}{
		{"plain", sim.NoFault}, {"acr1252u", sim.NoFault},
		{"acr122u", sim.ChipSilent}, {"acr122u", sim.Empty}, {"acr122u", sim.Hang}, {"acr122u", sim.Unplugged},
	} {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, readerRoute{model: tc.model}, raw, "pid2-sse")
			defer s.readers[0].Unplug()
			err := s.ends[0].use(t.Context(), func(endpoint *session.Endpoint) error {
				s.readers[0].Inject(func([]byte) sim.Fault { return tc.fault })
				start := time.Now()
				signalled := endpoint.Signal(t.Context(), true)
				if signalled || time.Since(start) > pcsc.CallLimit {
					t.Errorf("%+v: %v after %v", tc, signalled, time.Since(start))
				}
				return nil
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
}
