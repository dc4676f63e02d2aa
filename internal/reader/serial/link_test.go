package serial

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/board"
	"nfcsec/internal/trace"
)

type route func(*pn532.Chip, context.Context, link.Options) (*link.Conn, error)

var (
	initiators = map[string]route{"raw": (*pn532.Chip).RawInitiator, "firmware": (*pn532.Chip).FirmwareInitiator}
	targets    = map[string]route{"raw": (*pn532.Chip).RawTarget, "firmware": (*pn532.Chip).FirmwareTarget}
)

// join links the Initiator on the first bus with the Target on the second, and returns a function that closes both ends.
func join(t *testing.T, buses [2]*Bus, initiator, target route, tap trace.Tap) (ends [2]*link.Conn, closeEnds func()) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	failures := make(chan error)
	for i, connect := range []route{initiator, target} {
		go func() {
			err := link.ErrNobody
			for link.Retryable(err) {
				ends[i], err = connect(pn532.New(buses[i]), ctx, link.Options{Timeout: time.Minute, Tap: [2]trace.Tap{tap}[i]})
			}
			failures <- err
		}()
	}
	if first, second := <-failures, <-failures; first != nil || second != nil {
		t.Fatal(first, second)
	}
	return ends, func() { ends[0].Close(); ends[1].Close() }
}

// mustCarry sends a PDU from one end, and returns when it has arrived.
func mustCarry(t *testing.T, ends [2]*link.Conn, from, size int) {
	t.Helper()
	pdu := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(pdu)
	sent := make(chan error)
	go func() { sent <- ends[from].Send(t.Context(), pdu) }()
	got, err := ends[1-from].Receive(t.Context())
	if err == nil && from == 0 { // a Target holds its answer back until its user waits again
		err = ends[1].Await(t.Context(), 10*time.Millisecond)
	}
	if err := errors.Join(err, <-sent); err != nil || !bytes.Equal(got, pdu) {
		t.Fatalf("%d bytes of %d arrived: %v", len(got), size, err)
	}
}

func twoBoards(t *testing.T, baud int, troubles board.Troubles) (boards [2]*board.Board, buses [2]*Bus) {
	f := sim.NewField()
	for i := range boards {
		boards[i] = newBoard(t, f, troubles)
		buses[i] = mustOpen(t, boards[i], baud)
	}
	return boards, buses
}

func TestLinkBetweenEveryPairOfRoutes(t *testing.T) {
	for i, initiator := range initiators {
		for j, target := range targets {
			inBubble(t, i+" to "+j, func(t *testing.T) {
				boards, buses := twoBoards(t, 0, board.Troubles{Latency: 16 * time.Millisecond})
				ends, closeEnds := join(t, buses, initiator, target, nil)
				for _, size := range []int{1, 189, 240, 3000} {
					mustCarry(t, ends, 0, size)
					mustCarry(t, ends, 1, size)
				}
				time.Sleep(3 * replyWait) // an idle link stays up
				mustCarry(t, ends, 0, 500)
				closeEnds()
				mustRestore(t, buses[0], boards[0])
				mustRestore(t, buses[1], boards[1])
			})
		}
	}
}

// https://github.com/nfc-tools/libnfc/issues/352 and https://github.com/rednblkx/HomeKey-ESP32/issues/63
func TestLinkWithAWeakAntennaHasALowerRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, buses := twoBoards(t, 0, board.Troubles{WeakAntenna: true})
		ends, closeEnds := join(t, buses, initiators["raw"], targets["raw"], nil)
		defer closeEnds()
		mustCarry(t, ends, 0, 1000)
		if ends[0].Info().Rate != link.Rate106 {
			t.Errorf("the rate is %d", ends[0].Info().Rate)
		}
	})
}

func TestLinkSurvivesDamagedSerialBytes(t *testing.T) {
	for seed := range uint64(4) {
		inBubble(t, fmt.Sprint(seed), func(t *testing.T) {
			boards, buses := twoBoards(t, 0, board.Troubles{})
			ends, closeEnds := join(t, buses, initiators["raw"], targets["raw"], nil)
			defer closeEnds()
			mustCarry(t, ends, 0, 1)
			for i, b := range boards {
				random := rand.New(rand.NewPCG(seed, uint64(i)))
				b.SetTroubles(board.Troubles{Spoil: func(_ bool, data []byte) []byte {
					if len(data) > 0 && random.IntN(30) == 0 {
						data[random.IntN(len(data))] ^= 1 << random.IntN(8)
					}
					return data
				}})
			}
			mustCarry(t, ends, 0, 10000)
			mustCarry(t, ends, 1, 10000)
		})
	}
}

// airTime is that of a frame at 424 kbit/s, with half the least gaps of an exchange.
func airTime(body int) time.Duration {
	return time.Duration(32*(64+8*(body+3))+(2688+6800)/2) * time.Second / 13_560_000
}

// The models' air takes no time, so it is added to the time that the lines took. The ceiling is for
// 189 bytes in each exchange, whose frames put 432 bytes on the two lines in turn.
func TestGoodputNearTheCeiling(t *testing.T) {
	const size = 60000
	for baud, stated := range map[int]string{115200: "4.5", 230400: "8.0", 460800: "13.3", 921600: "19.9"} {
		ceiling := 189 / (432*10/float64(baud) + (airTime(192) + airTime(3)).Seconds())
		if got := fmt.Sprintf("%.1f", ceiling/1000); got != stated {
			t.Errorf("the ceiling at %d baud is %s kB/s", baud, got)
		}
		for from, role := range []link.Role{link.Initiator, link.Target} {
			inBubble(t, fmt.Sprint(baud, " from the ", role), func(t *testing.T) {
				_, buses := twoBoards(t, baud, board.Troubles{})
				start, air := time.Now(), time.Duration(0)
				ends, closeEnds := join(t, buses, initiators["raw"], targets["raw"], func(e trace.Event) { air += airTime(len(e.Data)) })
				defer closeEnds()
				mustCarry(t, ends, from, size)
				goodput := size / (time.Since(start) + air).Seconds()
				t.Logf("%.1f kB/s, %.1f%% of the ceiling", goodput/1000, 100*goodput/ceiling)
				if goodput < 0.9*ceiling || goodput > ceiling {
					t.Fail()
				}
			})
		}
	}
}
