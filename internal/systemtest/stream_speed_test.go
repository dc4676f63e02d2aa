package systemtest

import (
	"bytes"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"nfcsec/internal/credential"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/sim"
	"nfcsec/internal/stream"
	"nfcsec/internal/trace"
)

// These figures are on the simulated clock, which counts the models' time and none of this machine's.

// newPairedSetup is two paired ACR122Us that need 5 ms for each command.
func newPairedSetup(t *testing.T) *setup {
	slow := raw.with("slow=5ms")
	s := newSetup(t, slow, slow, "pid2-sch")
	var stores [2]pki.Store
	var devices [2]pki.Device
	for i := range stores {
		var err error
		stores[i] = pki.Store{Dir: t.TempDir()}
		if devices[i], err = stores[i].Prepare(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	for i, e := range s.ends {
		other, err := pki.NewPeer("other", &devices[1-i].Key.PublicKey)
		if err == nil {
			err = stores[i].Add(t.Context(), devices[i], other)
		}
		if err != nil {
			t.Fatal(err)
		}
		choice := credential.Choice{Paired: &credential.Paired{Dir: stores[i].Dir}}
		if e.Sec, err = choice.Config(e.Role); err != nil {
			t.Fatal(err)
		}
		e.Sec.Service = pdu.SCH
	}
	return s
}

func TestStreamSpeedOfARequestAndItsReply(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newPairedSetup(t)
		var polled, confirmed time.Time
		linked := false
		s.ends[0].Link.Tap = func(e trace.Event) {
			linked = linked || e.Layer == trace.Link
			if !linked && e.Out && bytes.Contains(e.Data, []byte("\xd4\x4a")) {
				polled = e.Time
			}
		}
		s.ends[0].Sec.Tap = func(e trace.Event) {
			if p, _ := pdu.Parse(e.Data); p.Msg == pdu.VfyRes {
				confirmed = e.Time
			}
		}

		streams := [2]*stream.Stream{stream.New(), stream.New()}
		writeAndEnd(streams[0], noise(200))
		wait := s.carry(streams)
		go func() {
			request, _ := io.ReadAll(streams[1])
			writeAndEnd(streams[1], request)
		}()
		reply, err := io.ReadAll(streams[0])
		took := time.Since(polled)
		if errs := wait(); err != nil || len(reply) != 200 || errs != [2]error{} {
			t.Fatal(len(reply), err, errs)
		}
		t.Logf("%v from the poll, of which the handshake is %v", took, confirmed.Sub(polled))
		if took > 400*time.Millisecond {
			t.Error("the target is 0.40 s")
		}
	})
}

func TestStreamSpeedInOneDirection(t *testing.T) {
	data := noise(100_000)
	for from := range 2 {
		inBubble(t, func(t *testing.T) {
			s := newPairedSetup(t)
			began := time.Now()
			s.mustMove(from, data) // noise is never compressed
			asFile := time.Since(began)

			s = newPairedSetup(t)
			began = time.Now()
			streams, wait := s.startStreams()
			go writeAndEnd(streams[from], data)
			go writeAndEnd(streams[1-from], nil)
			got, _ := io.ReadAll(streams[1-from])
			if errs := wait(); errs != [2]error{} || !bytes.Equal(got, data) {
				t.Fatal(len(got), errs)
			}
			share := asFile.Seconds() / time.Since(began).Seconds()
			t.Logf("from end %d: %.1f%% of a transfer's speed", from, 100*share)
			if share < 0.9 {
				t.Error("the target is 90%")
			}
		})
	}
}

func TestStreamSpeedInBytesOnTheAir(t *testing.T) {
	const size = 300_000
	for touch, target := range map[int64]float64{0: 1.12, shortTouch: 1.6} {
		inBubble(t, func(t *testing.T) {
			s := newPairedSetup(t)
			var total, liftedAt atomic.Int64
			s.ends[0].Link.Tap = func(e trace.Event) {
				if e.Layer == trace.Frame || e.Layer == trace.Link {
					total.Add(int64(1 + len(e.Data)))
				}
			}
			s.field.SetNoise(func() sim.Fate {
				if touch == 0 || total.Load()-liftedAt.Load() < touch {
					return sim.Arrives
				}
				liftedAt.Store(total.Load())
				return sim.Cut
			})
			s.mustEcho(0, noise(size))
			ratio := float64(total.Load()) / (2 * size)
			t.Logf("on %d touches: %.3f bytes on the air for each byte carried", 1+s.losses[0], ratio)
			if ratio > target {
				t.Errorf("the target is %v", target)
			}
		})
	}
}

func TestStreamSpeedOfOneTypedByte(t *testing.T) {
	for typist := range 2 {
		inBubble(t, func(t *testing.T) {
			streams, wait := newPairedSetup(t).startStreams()
			go echo(streams[1-typist])
			<-streams[typist].Opened()
			// Each pause is a little longer than the last, so that the byte comes at every point of a turn.
			slowest := func(pause, step time.Duration) (worst time.Duration) {
				for i := range 24 {
					time.Sleep(pause + time.Duration(i)*step)
					typed := time.Now()
					_, _ = streams[typist].Write([]byte("x"))
					if _, err := streams[typist].Read(make([]byte, 1)); err != nil {
						t.Fatal(err)
					}
					worst = max(worst, time.Since(typed))
				}
				return worst
			}
			inUse, afterQuiet := slowest(200*time.Millisecond, 7*time.Millisecond), slowest(time.Minute, 33*time.Millisecond)
			_ = streams[typist].CloseWrite()
			t.Logf("typed at end %d: at worst %v in use, and %v after a quiet minute", typist, inUse, afterQuiet)
			if errs := wait(); errs != [2]error{} || inUse > 150*time.Millisecond || afterQuiet > 500*time.Millisecond {
				t.Errorf("the targets are 0.15 s and 0.5 s: %v", errs)
			}
		})
	}
}
