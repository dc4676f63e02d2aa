package session

import (
	"errors"
	"testing"
	"time"

	"nfcsec/internal/reader"
)

func TestWaitSaysNoPeerCameOnlyIfNothingDid(t *testing.T) {
	cause := errors.New("why")
	const (
		came    = "something came, but no link worked within 5s: why"
		stalled = "the peer came, but the transfer got no further within 5s: why"
	)
	for name, tc := range map[string]struct {
		happen func(w *wait)
		want   string
	}{
		"nothing":                  {func(*wait) {}, "no peer came within 5s"},
		"a field":                  {func(w *wait) { w.noteSign(cause) }, came},
		"a card":                   {func(w *wait) { new(Endpoint).noteNotPeer(w, cause) }, came},
		"a failed activation":      {func(w *wait) { w.noteFailure(cause) }, came},
		"a touch with progress":    {func(w *wait) { w.noteInterruption(cause, true) }, "the peer did not come back within 5s: why"},
		"a touch with no progress": {func(w *wait) { w.noteInterruption(cause, false) }, stalled},
		"that, and then a failure": {func(w *wait) {
			w.noteInterruption(cause, false)
			w.noteFailure(cause)
		}, stalled},
	} {
		w := newWait(5 * time.Second)
		tc.happen(w)
		if err := w.timeoutError(reader.Info{}); err.Error() != tc.want || !errors.Is(err, ErrNoPeer) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
