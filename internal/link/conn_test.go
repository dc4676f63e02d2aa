package link

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestConnTakesTurns(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		peer := &scriptedPeer{script: says(nil, part("one"), part("two")), partTime: time.Millisecond}
		conn := connect(t, role, peer)
		if conn.Info().Heard {
			t.Error("Heard is set before any PDU")
		}
		mustReceive(t, conn, "one")
		mustSend(t, conn, "a")
		mustSend(t, conn, "b")
		mustReceive(t, conn, "two")
		conn.Close()

		var got []string
		for _, p := range peer.got {
			if len(p.Data) > 0 {
				got = append(got, string(p.Data))
			}
		}
		if strings.Join(got, " ") != "a b" || !conn.Info().Heard {
			t.Errorf("the peer got %q, and Heard is %v", got, conn.Info().Heard)
		}
	})
}

func TestConnCutsAPDUIntoParts(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		peer := &scriptedPeer{script: says(nil), partTime: time.Millisecond}
		conn := connect(t, role, peer)
		a, b := strings.Repeat("a", testPartSize), strings.Repeat("b", testPartSize)
		mustSend(t, conn, a+b+"c")
		conn.Close()

		want := []Part{
			{Data: []byte(a), More: true, Left: testPartSize + 1},
			{Data: []byte(b), More: true, Left: 1},
			{Data: []byte("c")},
		}
		if len(peer.got) < 3 || !reflect.DeepEqual(peer.got[:3], want) {
			t.Errorf("the peer got %v", peer.got)
		}
		if got := conn.Info().FullParts; got != 2 {
			t.Errorf("counted %d full parts", got)
		}
	})
}

func TestConnJoinsParts(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		full := strings.Repeat("b", testPartSize)
		peer := &scriptedPeer{script: says(ErrLost, Part{Data: []byte("a"), More: true}, part(full))}
		conn := connect(t, role, peer)
		mustReceive(t, conn, "a"+full)
		if got := conn.Info().FullParts; got != 2 {
			t.Errorf("counted %d full parts", got)
		}
	})
}

func TestConnLimits(t *testing.T) {
	const ms = time.Millisecond
	for _, tc := range []struct {
		name        string
		parts, size int
		partTime    time.Duration
		want        error
		after       time.Duration
	}{
		{"the largest PDU", 66, 1000, ms, nil, 66 * ms},
		{"one byte more", 1, MaxPDU + 1, ms, ErrTooLong, ms},
		{"an endless chain", 1 << 30, 1000, ms, ErrTooLong, 67 * ms},
		{"the most short parts", 1025, 15, ms, nil, 1025 * ms},
		{"endless empty parts", 1 << 30, 0, ms, ErrTooLong, 1025 * ms},
		{"many parts that are not short", 2000, 16, ms, nil, 2000 * ms},
		{"a chain that takes longer than the timeout", 100, 20, 200 * ms, nil, 20_000 * ms},
		// Six parts arrive, and each adds 250 ms.
		{"a chain that is too slow", 100, 20, 1000 * ms, ErrSilent, testTimeout + 6*250*ms},
		{"no part at all", 1, 20, time.Hour, ErrSilent, testTimeout},
	} {
		t.Run(tc.name, func(t *testing.T) {
			inBothRoles(t, func(t *testing.T, role Role) {
				peer := &scriptedPeer{script: chainOf(tc.parts, tc.size), partTime: tc.partTime}
				pdu, err := connect(t, role, peer).Receive(t.Context())
				if took := time.Since(peer.start); !errors.Is(err, tc.want) || took != tc.after {
					t.Errorf("got %v after %v, want %v after %v", err, took, tc.want, tc.after)
				}
				if err == nil && len(pdu) != tc.parts*tc.size {
					t.Errorf("got %d bytes", len(pdu))
				}
			})
		})
	}
}

func TestConnSendTimesOut(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		peer := &scriptedPeer{script: says(nil), partTime: time.Hour}
		err := connect(t, role, peer).Send(t.Context(), []byte("a"))
		if took := time.Since(peer.start); !errors.Is(err, ErrSilent) || took != testTimeout {
			t.Errorf("got %v after %v", err, took)
		}
	})
}

// saysAfter returns a script of empty parts, with one PDU among them once d has passed.
func saysAfter(d time.Duration, pdu string) func(int) (Part, error) {
	due := time.Now().Add(d)
	return func(int) (Part, error) {
		if time.Now().Before(due) {
			return Part{}, nil
		}
		due = due.Add(time.Hour)
		return part(pdu), nil
	}
}

// The Initiator's polls take no time here: a timeout in the middle of one would end the link.
func TestConnReceivesAgainAfterSilence(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		peer := &scriptedPeer{script: saysAfter(testTimeout+time.Second, "late")}
		if role == Target {
			peer.partTime = 7 * time.Millisecond
		}
		conn := connect(t, role, peer)
		if _, err := conn.Receive(t.Context()); !errors.Is(err, ErrSilent) {
			t.Errorf("got %v", err)
		}
		mustReceive(t, conn, "late")
	})
}

func TestConnAwait(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		peer := &scriptedPeer{script: saysAfter(2*time.Second, "late"), partTime: 7 * time.Millisecond}
		conn := connect(t, role, peer)
		await := func(d time.Duration, wantPending bool, until time.Duration) {
			t.Helper()
			err := conn.Await(t.Context(), d)
			late := time.Since(peer.start) - until
			if err != nil || conn.Pending() != wantPending || late < 0 || late > 2*MaxPollGap {
				t.Errorf("got %v, %v late, and Pending is %v", err, late, conn.Pending())
			}
		}
		await(time.Second, false, time.Second)
		await(time.Minute, true, 2*time.Second)
		await(time.Minute, true, 2*time.Second)
		mustReceive(t, conn, "late")
		if conn.Pending() {
			t.Error("the PDU is still pending")
		}
	})
}

func TestConnDeliversWhatCameBeforeALoss(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		conn := connect(t, role, &scriptedPeer{script: says(ErrLost, part("last"))})
		mustSend(t, conn, "a")
		if err := conn.Send(t.Context(), []byte("b")); !errors.Is(err, ErrLost) {
			t.Errorf("Send: %v", err)
		}
		mustReceive(t, conn, "last")
		if _, err := conn.Receive(t.Context()); !errors.Is(err, ErrLost) || errors.Is(err, ErrStuck) {
			t.Errorf("Receive: %v", err)
		}
	})
}

func TestConnReportsAStuckFrameWithALoss(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		conn := connect(t, role, &scriptedPeer{script: says(ErrLost)})
		conn.status.Update(func(i *Info) { i.Stuck = true })
		_, receiveErr := conn.Receive(t.Context())
		sendErr := conn.Send(t.Context(), []byte("a"))
		awaitErr := conn.Await(t.Context(), time.Second)
		for _, err := range []error{receiveErr, sendErr, awaitErr} {
			if !errors.Is(err, ErrLost) || !errors.Is(err, ErrStuck) {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestConnStopsWithItsContext(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		peer := &scriptedPeer{script: says(nil), partTime: time.Hour}
		_, err := connect(t, role, peer).Receive(ctx)
		if took := time.Since(peer.start); !errors.Is(err, context.DeadlineExceeded) || took != time.Second {
			t.Errorf("got %v after %v", err, took)
		}
	})
}

func TestConnCloseIsBoundedAndFinal(t *testing.T) {
	inBothRoles(t, func(t *testing.T, role Role) {
		peer := &scriptedPeer{script: says(nil), partTime: 7 * time.Millisecond}
		conn := connect(t, role, peer)
		want := map[Role]time.Duration{Initiator: 2 * time.Second, Target: time.Second + 2*testResponseTime}[role]
		err := conn.Close()
		if took := time.Since(peer.start); err != nil || took != want {
			t.Errorf("got %v after %v, want %v", err, took, want)
		}
		if err := conn.Send(t.Context(), []byte("a")); !errors.Is(err, ErrLost) {
			t.Errorf("Send after Close: %v", err)
		}
	})
}
