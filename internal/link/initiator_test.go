package link

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestInitiatorPollsLessOftenWhileIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := &scriptedPeer{script: says(nil)}
		if err := connect(t, Initiator, peer).Await(t.Context(), 200*time.Millisecond); err != nil {
			t.Fatal(err)
		}
		var got []int64
		for _, at := range peer.gotAt {
			got = append(got, at.Milliseconds())
		}
		if want := []int64{0, 1, 4, 11, 26, 57, 107, 157}; !slices.Equal(got, want) {
			t.Errorf("polled at %v ms, want %v", got, want)
		}
	})
}

func TestInitiatorAwaitLetsAnExchangeFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn := connect(t, Initiator, &scriptedPeer{script: says(nil, part("slow")), partTime: time.Second})
		if err := conn.Await(t.Context(), time.Millisecond); err != nil || !conn.Pending() {
			t.Errorf("got %v, and Pending is %v", err, conn.Pending())
		}
	})
}

func TestInitiatorSendsNothingAfterAStalledExchange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := &scriptedPeer{script: says(nil), partTime: time.Hour}
		conn := connect(t, Initiator, peer)
		if err := conn.Await(t.Context(), time.Second); !errors.Is(err, ErrSilent) {
			t.Errorf("Await: %v", err)
		}
		if err := conn.Send(t.Context(), []byte("a")); !errors.Is(err, ErrSilent) || len(peer.got) != 1 {
			t.Errorf("Send: %v, and the peer got %v", err, peer.got)
		}
	})
}
