package reader

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

func TestWaitForCardOutwaitsAnotherProgram(t *testing.T) {
	for name, c := range map[string]struct {
		held    time.Duration
		hasCard bool
		want    error
	}{
		"held briefly":           {2 * time.Second, true, nil},
		"held past the deadline": {time.Hour, true, pcsc.ErrSharingViolation},
		"held, and then empty":   {2 * time.Second, false, context.DeadlineExceeded},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := sim.NewPlain(sim.NewField(), "a reader")
			if c.hasCard {
				r.Place(passport.New())
			}
			system := sim.NewSystem(sim.LibCCID, r)
			system.Hold(r, c.held)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			notices := 0
			port, err := WaitForCard(ctx, system, "0", CardObserver{Held: func(error) { notices++ }})
			if !errors.Is(err, c.want) || notices != 1 {
				t.Errorf("%s: %v, after %d notices", name, err, notices)
			}
			if err == nil {
				port.Close()
			}
		})
	}
}
