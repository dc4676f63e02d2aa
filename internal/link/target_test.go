package link

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestTargetAnswersInTimeForABusyUser(t *testing.T) {
	const ms = time.Millisecond
	for _, tc := range []struct {
		name           string
		request        string
		canExtend      bool
		readAt         time.Duration // when the user reads the request, if it is no poll
		wantExtensions []time.Duration
		wantAnswer     time.Duration
	}{
		{"a poll gets no extension", "", true, 0, nil, 20 * ms},
		{"a carrier without extensions", "a", false, 0, nil, 100 * ms},
		{"three extensions", "a", true, 0, []time.Duration{100 * ms, 1100 * ms, 2100 * ms}, 3100 * ms},
		{"more while the PDU is unread", "a", true, 3500 * ms, []time.Duration{100 * ms, 1100 * ms, 2100 * ms, 3100 * ms}, 4100 * ms},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				peer := &extendingPeer{scriptedPeer: &scriptedPeer{script: says(ErrLost, part(tc.request)), start: time.Now()}}
				var responder Responder = peer.scriptedPeer
				if tc.canExtend {
					responder = peer
				}
				conn := NewTarget(responder, newStatus(Target), testTimeout)
				defer conn.Close()
				if tc.request != "" {
					time.Sleep(tc.readAt)
					mustReceive(t, conn, tc.request)
				}
				time.Sleep(time.Minute)
				conn.Close()

				if !slices.Equal(peer.extendedAt, tc.wantExtensions) {
					t.Errorf("asked for time at %v, want %v", peer.extendedAt, tc.wantExtensions)
				}
				if !slices.Equal(peer.gotAt, []time.Duration{tc.wantAnswer}) {
					t.Errorf("answered at %v, want %v", peer.gotAt, tc.wantAnswer)
				}
			})
		})
	}
}

func TestTargetFailsWithItsExtension(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := &extendingPeer{scriptedPeer: &scriptedPeer{script: says(nil, part("a"))}, err: ErrLost}
		conn := NewTarget(peer, newStatus(Target), testTimeout)
		defer conn.Close()
		time.Sleep(time.Second)
		if err := conn.Send(t.Context(), []byte("b")); !errors.Is(err, ErrLost) {
			t.Errorf("got %v", err)
		}
	})
}

func TestTargetAnswersAtOnceWhileItsUserWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := &scriptedPeer{script: says(ErrLost, Part{}, part("a"), part("b"))}
		conn := connect(t, Target, peer)
		mustReceive(t, conn, "a")
		mustReceive(t, conn, "b")
		if took := time.Since(peer.start); took != 0 {
			t.Errorf("it took %v", took)
		}
	})
}

func TestTargetHoldsFewUnreadPDUs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := &scriptedPeer{script: says(ErrLost, slices.Repeat([]Part{part("a")}, 100)...)}
		connect(t, Target, peer)
		time.Sleep(time.Minute)
		synctest.Wait()
		if peer.count != inboxSize+1 {
			t.Errorf("it took %d PDUs", peer.count)
		}
	})
}

func TestTargetCloseWaitsForTheRelease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := &scriptedPeer{script: says(ErrLost, part("unread")), partTime: 100 * time.Millisecond}
		connect(t, Target, peer).Close()
		if took := time.Since(peer.start); took != 200*time.Millisecond {
			t.Errorf("it took %v", took)
		}
	})
}

func TestTargetCloseDoesNotWaitAfterATimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := &scriptedPeer{script: says(nil), partTime: time.Hour}
		conn := connect(t, Target, peer)
		_, err := conn.Receive(t.Context())
		conn.Close()
		if took := time.Since(peer.start); !errors.Is(err, ErrSilent) || took != testTimeout {
			t.Errorf("got %v, and closed after %v", err, took)
		}
	})
}
