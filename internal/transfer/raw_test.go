package transfer

import (
	"context"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// pollCounter counts the polls that go out on the air.
type pollCounter struct {
	scriptedPeer
	polls int
}

func (l *pollCounter) Poll(_ context.Context, wait time.Duration) ([]byte, bool, error) {
	if wait > 0 {
		l.polls++
	}
	return nil, false, nil
}

// nfcpy as Target cannot answer an empty PDU.
func TestRawListensOnlyWhileItsInputIsQuiet(t *testing.T) {
	for _, quiet := range []time.Duration{0, time.Second} {
		synctest.Test(t, func(t *testing.T) {
			r, w := io.Pipe()
			time.AfterFunc(quiet, func() { w.Close() })
			peer := new(pollCounter)
			err := NewRaw(newBothEnds(t, nil).to, Observer{}).Send(t.Context(), peer, io.MultiReader(strings.NewReader("hi"), r))
			if err != nil || string(peer.sent) != "hi" || (peer.polls > 0) != (quiet > 0) {
				t.Errorf("quiet for %v: sent %q with %d polls: %v", quiet, peer.sent, peer.polls, err)
			}
		})
	}
}
