package systemtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/stream"
)

// runStream carries a stream on one end, and returns a function that waits for its outcome.
func (e *end) runStream(ctx context.Context, st *stream.Stream) (wait func() error) {
	done := make(chan error, 1)
	go func() {
		done <- e.use(ctx, func(endpoint *session.Endpoint) error {
			return stream.Run(ctx, endpoint, e.Request, st, stream.Options{ResumeTimeout: e.Timeout})
		})
	}()
	return sync.OnceValue(func() error { return <-done })
}

// startStreams joins two new streams, and returns them with a function that waits for both outcomes.
func (s *setup) startStreams() ([2]*stream.Stream, func() [2]error) {
	streams := [2]*stream.Stream{stream.New(), stream.New()}
	return streams, s.carry(streams)
}

func (s *setup) carry(streams [2]*stream.Stream) func() [2]error {
	first := s.ends[0].runStream(s.tb.Context(), streams[0])
	second := s.ends[1].runStream(s.tb.Context(), streams[1])
	return func() [2]error { return [2]error{first(), second()} }
}

func writeAndEnd(st *stream.Stream, data []byte) {
	if _, err := st.Write(data); err == nil {
		_ = st.CloseWrite()
	}
}

func echo(st *stream.Stream) {
	if _, err := io.Copy(st, st); err == nil {
		_ = st.CloseWrite()
	}
}

// mustEcho sends data from one end, and has the other send it back.
func (s *setup) mustEcho(from int, data []byte) {
	s.tb.Helper()
	streams, wait := s.startStreams()
	go writeAndEnd(streams[from], data)
	go echo(streams[1-from])
	got, err := io.ReadAll(streams[from])
	if errs := wait(); err != nil || errs != [2]error{} || !bytes.Equal(got, data) {
		s.tb.Fatalf("%d of %d bytes came back: %v; the ends: %v", len(got), len(data), err, errs)
	}
}

func TestStreamCrossesEveryPairOfRoutesUnderEveryPID(t *testing.T) {
	n := 0
	for _, initiator := range slices.Concat(initiators, []readerRoute{plain, asCard}) {
		for _, target := range targets {
			n++
			if initiator.route == plain.route {
				target.route = "" // so that it answers APDUs too
			}
			t.Run(fmt.Sprint(initiator, target), func(t *testing.T) {
				inBubble(t, func(t *testing.T) {
					s := newSetup(t, initiator, target, channels[(n+n/4)%len(channels)])
					s.mustEcho(n%2, noise(3000))
					s.checkRestored()
					if s.losses != [2]int{} {
						t.Errorf("the link broke %v times", s.losses)
					}
				})
			})
		}
	}
}

func TestStreamOutlastsAFallback(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newSetup(t, transparent.with("plain-lengths"), readerRoute{model: "acr122u"}, "pid4-sch")
		fallbacks := s.recordFallbacks()
		s.mustEcho(0, noise(5000))
		if fallbacks[0] == nil && fallbacks[1] == nil {
			t.Error("no end had to fall back")
		}
	})
}

func TestStreamOutlastsAChangeOfRoles(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newSetup(t, readerRoute{model: "acr122u"}, readerRoute{model: "acr122u"}, "pid4-sch")
		for _, e := range s.ends {
			e.Role, e.Timeout = link.AutoRole, 10*time.Minute // the times in each role are random
		}
		streams, wait := s.startStreams()
		go echo(streams[1])
		for i := range 12 {
			sent := []byte{byte(i)}
			_, _ = streams[0].Write(sent)
			got := make([]byte, 1)
			if _, err := io.ReadFull(streams[0], got); err != nil || got[0] != sent[0] {
				t.Fatalf("byte %d came back as %d: %v", i, got[0], err)
			}
			s.liftFor(8 * time.Second)
		}
		_ = streams[0].CloseWrite()
		if errs := wait(); errs != [2]error{} {
			t.Error(errs)
		}
	})
}

// liftFor keeps the readers apart for a while.
func (s *setup) liftFor(d time.Duration) {
	s.field.SetNoise(func() sim.Fate { return sim.Cut })
	time.Sleep(d)
	s.field.SetNoise(func() sim.Fate { return sim.Arrives })
}

func TestStreamStaysOpenWhileQuiet(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newSetup(t, raw, raw, "pid2-sch")
		for _, e := range s.ends {
			e.Timeout, e.Link.Timeout = 5*time.Second, 5*time.Second
		}
		streams, wait := s.startStreams()
		time.Sleep(time.Minute)
		go echo(streams[1])
		writeAndEnd(streams[0], []byte("late"))
		if got, err := io.ReadAll(streams[0]); string(got) != "late" || err != nil || wait() != [2]error{} {
			t.Errorf("%q, %v, %v", got, err, wait())
		}
	})
}

func TestStreamIsCutByALift(t *testing.T) {
	for vector, within := range map[string][2]time.Duration{"pid2-sch": {0, 10 * time.Second}, "pid4-sch": {time.Minute, 70 * time.Second}} {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, raw, raw, vector)
			streams, wait := s.startStreams()
			_, _ = streams[0].Write([]byte("begun"))
			time.Sleep(2 * time.Second)
			s.field.SetNoise(func() sim.Fate { return sim.Cut })
			lifted := time.Now()

			got, err := io.ReadAll(streams[1])
			took := time.Since(lifted)
			if string(got) != "begun" || !errors.Is(err, stream.ErrCut) || took < within[0] || took > within[1] {
				t.Errorf("%s: %q and %v, after %v", vector, got, err, took)
			}
			for i, err := range wait() {
				if !errors.Is(err, stream.ErrCut) {
					t.Errorf("%s: end %d: %v", vector, i, err)
				}
			}
		})
	}
}

func TestStreamTellsThePeerAtOnceOfAnInterrupt(t *testing.T) {
	for interrupted := range 2 {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, raw, raw, "pid4-sch")
			ctx, interrupt := context.WithCancel(t.Context())
			ours := s.ends[interrupted].runStream(ctx, stream.New())
			theirs := s.ends[1-interrupted].runStream(t.Context(), stream.New())
			time.Sleep(20 * time.Second)
			interrupt()
			began := time.Now()
			if !errors.Is(ours(), context.Canceled) || !errors.Is(theirs(), stream.ErrAborted) || time.Since(began) > 3*time.Second {
				t.Errorf("after %v: %v; %v", time.Since(began), ours(), theirs())
			}
		})
	}
}

// A device with the same PSK touches while a stream waits. It gets nothing, and the stream goes on after it.
func TestStreamCannotBeTakenOverByAnotherHolderOfThePSK(t *testing.T) {
	for waiting := range 2 {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, raw, raw, "pid4-sch")
			other := 1 - waiting
			streams, wait := s.startStreams()
			time.Sleep(2 * time.Second)
			s.readers[other].Unplug()
			_, _ = streams[waiting].Write([]byte("private"))
			time.Sleep(5 * time.Second)

			third, _ := sim.NewReader(s.field, "acr122u")
			stranger := *s.ends[other]
			stranger.Host.PCSC = sim.NewSystem(sim.ACSCCID, third)
			theirs := stream.New()
			writeAndEnd(theirs, []byte("forged"))
			err := stranger.runStream(t.Context(), theirs)()
			if got, _ := io.ReadAll(theirs); !errors.Is(err, stream.ErrBusy) || len(got) > 0 {
				t.Errorf("the other device got %q and %v", got, err)
			}
			third.Unplug()

			s.readers[other].Replug()
			_ = streams[waiting].CloseWrite()
			go echo(streams[other])
			if got, err := io.ReadAll(streams[waiting]); string(got) != "private" || err != nil || wait() != [2]error{} {
				t.Errorf("%q, %v, %v", got, err, wait())
			}
		})
	}
}

// Both ends write, one stops reading for a while or for good, and the link breaks at any frame.
func TestStreamGivesThePeersBytesOrAPrefixAndAnError(t *testing.T) {
	const runs = 300
	var whole, resumed, cut int
	for seed := range uint64(runs) {
		inBubble(t, func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 22))
			vector := []string{"pid4-sch", "pid4-sch", "pid3-sch-ttp", "pid2-sch"}[r.IntN(4)]
			s := newSetup(t, initiators[r.IntN(len(initiators))], targets[r.IntN(len(targets))], vector)
			sizes := []int{0, 1, 300, 5000, 45_000}
			data := [2][]byte{noise(sizes[r.IntN(len(sizes))]), slices.Clone(noise(sizes[r.IntN(len(sizes))]))}
			slices.Reverse(data[1])
			stalled, stall := r.IntN(2), time.Duration(r.IntN(3))*3*time.Second
			apartForGood := r.IntN(5) == 0

			frames, nextBreak, breaks := 0, 1+r.IntN(40), r.IntN(5)
			s.field.SetNoise(func() sim.Fate {
				frames++
				if frames == nextBreak && breaks > 0 {
					breaks--
					nextBreak += 1 + r.IntN(120)
					return sim.Cut
				}
				if apartForGood && frames > nextBreak {
					return sim.Cut
				}
				return sim.Arrives
			})

			streams, wait := s.startStreams()
			var got [2][]byte
			var readErrs [2]error
			var readers sync.WaitGroup
			for i, st := range streams {
				go writeAndEnd(st, data[i])
				readers.Go(func() {
					if i == stalled {
						time.Sleep(stall)
					}
					got[i], readErrs[i] = io.ReadAll(st)
				})
			}
			errs := wait()
			readers.Wait()

			for i := range streams {
				all := bytes.Equal(got[i], data[1-i])
				switch {
				case !bytes.HasPrefix(data[1-i], got[i]):
					t.Errorf("seed %d: end %d got wrong bytes", seed, i)
				case !all && readErrs[i] == nil:
					t.Errorf("seed %d: end %d took a prefix for the whole", seed, i)
				case errs[i] == nil && (!all || !bytes.Equal(got[1-i], data[i])):
					t.Errorf("seed %d: end %d reports success, and bytes are missing", seed, i)
				case errs[i] != nil && !apartForGood && vector != "pid2-sch":
					t.Errorf("seed %d: end %d did not outlast its breaks: %v", seed, i, errs[i])
				}
			}
			switch {
			case errs != [2]error{}:
				cut++
			case s.losses[0] > 0:
				resumed++
			default:
				whole++
			}
		})
	}
	t.Logf("%d on one touch, %d resumed, %d cut", whole, resumed, cut)
	if min(whole, resumed, cut) < runs/10 {
		t.Error("the faults are too mild or too harsh for this test to mean much")
	}
}

// The link is lost at each frame in turn. An end that lacks only the last word must get it at the next
// touch, and the listener must not take that touch for a failure.
func TestStreamOfAListenerEndsQuietlyWhereverTheLinkBreaks(t *testing.T) {
	for listening := range 2 {
		for lostAt := 1; lostAt <= 24; lostAt++ {
			inBubble(t, func(t *testing.T) {
				s := newSetup(t, raw, raw, "pid4-sch")
				frames := 0
				s.field.SetNoise(func() sim.Fate {
					frames++
					if frames == lostAt {
						return sim.Cut
					}
					return sim.Arrives
				})
				opened := 0
				l := stream.NewListener(1, stream.Options{ResumeTimeout: time.Minute, Observer: stream.Observer{Opened: func(st *stream.Stream) {
					opened++
					go echo(st)
				}}})
				ctx, stop := context.WithCancel(t.Context())
				var serving sync.WaitGroup
				serving.Go(func() {
					_ = s.ends[listening].use(ctx, func(endpoint *session.Endpoint) error {
						for ctx.Err() == nil {
							if _, err := l.Serve(ctx, endpoint, s.ends[listening].Request); errors.Is(err, stream.ErrUnknownStream) {
								t.Errorf("lost at frame %d: %v", lostAt, err)
							}
						}
						return nil
					})
				})

				st := stream.New()
				writeAndEnd(st, []byte("request"))
				err := s.ends[1-listening].runStream(t.Context(), st)()
				stop()
				serving.Wait()
				if got, _ := io.ReadAll(st); err != nil || string(got) != "request" || opened != 1 {
					t.Errorf("lost at frame %d: %q and %v, in %d streams", lostAt, got, err, opened)
				}
			})
		}
	}
}
