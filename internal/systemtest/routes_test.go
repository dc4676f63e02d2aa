package systemtest

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pki"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
	"nfcsec/internal/trace"
)

var channels = []string{"pid1-sch", "pid2-sch", "pid3-sch-ttp", "pid4-sch"}

func (s *setup) checkRestored() {
	s.tb.Helper()
	for i, r := range s.readers {
		switch r := r.(type) {
		case *sim.ACR122:
			if r.Parameter() != 0xff || r.FieldOn() {
				s.tb.Errorf("reader %d is left with parameter %02x, and its field on: %v", i, r.Parameter(), r.FieldOn())
			}
		case *sim.Transparent:
			if r.InSession() {
				s.tb.Errorf("reader %d is left in its session", i)
			}
		}
	}
}

func TestRoutesCarryEveryPIDInEveryPair(t *testing.T) {
	for _, initiator := range initiators {
		for _, target := range targets {
			t.Run(fmt.Sprint(initiator, target), func(t *testing.T) {
				for i, vector := range channels {
					inBubble(t, func(t *testing.T) {
						s := newSetup(t, initiator, target, vector)
						s.mustMove(i%2, noise(3000))
						s.checkRestored()
						if s.losses != [2]int{} {
							t.Errorf("%s: the link broke %v times", vector, s.losses)
						}
					})
				}
			})
		}
	}
}

// phone offers LLCP in its ATR.
type phone struct{ sim.Slot }

func (p phone) Escape(apdu []byte) ([]byte, error) {
	if at := bytes.Index(apdu, []byte("\xd4\x90\x12\xd5\x01")); at >= 0 {
		apdu = append(bytes.Clone(apdu[:len(apdu)-1]), "\x22Ffm"...)
		apdu[4], apdu[at+2] = apdu[4]+3, apdu[at+2]+3
	}
	return p.Slot.Escape(apdu)
}

func TestNotPeerIsNamed(t *testing.T) {
	for _, initiator := range []readerRoute{raw, firmware, {"rc-s300", reader.Transparent}} {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, initiator, raw, "pid2-sch")
			s.ends[1].Host.PCSC = sim.NewSystem(sim.ACSCCID, phone{s.readers[1]})
			if err, _ := s.move(0, nil); !errors.Is(err, session.ErrLLCP) {
				t.Errorf("%v with a phone: %v", initiator, err)
			}
			s.readers[0].Place(passport.New())
			if err := s.ends[0].waitAlone(t.Context()); !errors.Is(err, session.ErrNoPeer) || !strings.Contains(err.Error(), "bank card") {
				t.Errorf("%v with a card: %v", initiator, err)
			}
		})
	}
}

func TestRateIsLimitedByEitherEnd(t *testing.T) {
	for _, target := range []readerRoute{raw, firmware} {
		for limited := range 2 {
			for _, rate := range []link.Rate{link.Rate106, link.Rate212, link.Rate424} {
				inBubble(t, func(t *testing.T) {
					s := newSetup(t, raw, target, "pid3-sse")
					s.ends[limited].Link.MaxRate = rate
					infos := s.establish()
					needlesslySlow := target == raw && infos[0].Rate != rate
					if infos[0].Rate > rate || infos[1].Rate != infos[0].Rate || needlesslySlow {
						t.Errorf("%v, end %d limited to %d: rates %d and %d", target, limited, rate, infos[0].Rate, infos[1].Rate)
					}
				})
			}
		}
	}
}

func TestRateIsTheHighestWheneverTheTargetArrives(t *testing.T) {
	for delay := time.Duration(0); delay < 120*time.Millisecond; delay += 3 * time.Millisecond {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, raw, raw, "pid2-sse")
			s.ends[1].Opened = func(reader.Info, link.Role) { time.Sleep(delay) }
			if rate := s.establish()[0].Rate; rate != link.Rate424 {
				t.Errorf("after %v: %d", delay, rate)
			}
		})
	}
}

// The raw Target must also serve an Initiator that changes rate, as other programs do.
func TestPSLOnRawFrames(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newSetup(t, raw, raw, "pid3-sse")
		s.ends[0].Link.StartSlow = true
		if infos := s.establish(); infos[1].FoundAt != link.Rate106 || infos[1].Rate != link.Rate424 {
			t.Errorf("%+v", infos[1])
		}
	})
}

func TestFallbackTakesATargetToFirmwareWhenRawFramesFail(t *testing.T) {
	for _, command := range []string{"\xd4\x88", "\xd4\x90"} {
		for _, fault := range []sim.Fault{sim.ChipRejects, sim.ChipSilent} {
			inBubble(t, func(t *testing.T) {
				s := newSetup(t, raw, readerRoute{model: "acr122u"}, "pid2-sch")
				s.readers[1].Inject(func(apdu []byte) sim.Fault {
					if strings.HasPrefix(string(apdu[5:]), command) {
						return fault
					}
					return sim.NoFault
				})
				var changed reader.Route
				s.ends[1].FellBack = func(to, _ session.LinkParams) { changed = to.Route }
				s.mustMove(0, noise(1000))
				if changed != reader.Firmware {
					t.Errorf("%x: the route changed to %q", command, changed)
				}
			})
		}
	}
}

func TestDirtyReadersWorkAndKeepTheirPolling(t *testing.T) {
	for _, w := range []readerRoute{raw, firmware} {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, w, w, "pid2-sch")
			for _, r := range s.readers {
				r.(*sim.ACR122).Dirty()
			}
			s.ends[0].Link.MaxRate = link.Rate106
			s.mustMove(0, noise(1000))
			if s.readers[0].(*sim.ACR122).Parameter() != 0x7f {
				t.Error("the parameter that was found was not put back")
			}
		})
	}
}

func TestInitiatorLearnsToPauseForASlowTarget(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newSetup(t, raw, readerRoute{"acr122u:early-frames:slow=5ms", reader.Raw}, "pid2-sch")
		start := time.Now() // the bubble's clock
		s.mustMove(0, noise(20_000))
		if time.Since(start) > 15*time.Second || s.losses[0] > 0 {
			t.Errorf("it took %v and %d more touches", time.Since(start), s.losses[0])
		}
	})
}

// Each oddity hits each of the first commands in turn, from the query through set-up to the data.
func TestTransferSurvivesOneSpoiledReply(t *testing.T) {
	faults := []sim.Fault{sim.Empty, sim.Short, sim.NoStatus, sim.Late, sim.ChipSilent, sim.ChipRejects, sim.BadChecksum, sim.CCIDFailure}
	for _, routes := range [][2]readerRoute{{raw, raw}, {firmware, firmware}, {targets[2], targets[2]}, {initiators[0], raw}} {
		t.Run(fmt.Sprint(routes), func(t *testing.T) {
			t.Parallel()
			for victim := range 2 {
				for _, fault := range faults {
					if fault == sim.Late && routes[victim].route == reader.Transparent {
						continue // known only of the ACR122U
					}
					for at := 1; at < 40; at += 1 + at/16 {
						inBubble(t, func(t *testing.T) {
							s, count := newSetup(t, routes[0], routes[1], "pid4-sch"), 0
							s.readers[victim].Inject(func([]byte) sim.Fault {
								if count++; count == at {
									return fault
								}
								return sim.NoFault
							})
							// A sender whose receipt is spoiled cannot know that all is well.
							sendErr, err := s.move(0, noise(4000))
							senderFailed := sendErr != nil && !strings.Contains(sendErr.Error(), "no receipt")
							if err != nil || !s.arrived() || senderFailed {
								t.Fatalf("fault %d at command %d of end %d: sender: %v; receiver: %v", fault, at, victim, sendErr, err)
							}
						})
					}
				}
			}
		})
	}
}

func TestTransfersOnAThousandNoisyLinks(t *testing.T) {
	const runs, shards = 1000, 4
	for shard := range shards {
		t.Run(fmt.Sprint(shard), func(t *testing.T) {
			t.Parallel()
			whole, resumed := 0, 0
			for seed := shard; seed < runs; seed += shards {
				inBubble(t, func(t *testing.T) {
					r := rand.New(rand.NewPCG(uint64(seed), 0))
					s := newSetup(t, initiators[r.IntN(len(initiators))], targets[r.IntN(len(targets))], channels[r.IntN(2)*2+1])
					from, size, bad, cuts := r.IntN(2), r.IntN(12_000), []int{10, 50, 100, 400}[r.IntN(4)], []int{0, 3, 10}[r.IntN(3)]
					for _, e := range s.ends {
						e.Timeout, e.Link.Timeout = 20*time.Second, 20*time.Second
					}
					s.field.SetNoise(func() sim.Fate {
						switch n := r.IntN(1000); {
						case n < cuts:
							return sim.Cut
						case n < cuts+bad:
							return sim.Lost + sim.Fate(n%2)
						}
						return sim.Arrives
					})
					sendErr, receiveErr := s.move(from, noise(size))
					for _, err := range []error{sendErr, receiveErr} {
						if err != nil && !errors.Is(err, session.ErrNoPeer) && !errors.Is(err, link.ErrSilent) && !errors.Is(err, sec.ErrTerminated) {
							t.Errorf("seed %d: unclear failure: %v", seed, err)
						}
					}
					if arrived := s.arrived(); !arrived && (sendErr == nil || receiveErr == nil) {
						t.Errorf("seed %d: success without the file: %v, %v", seed, sendErr, receiveErr)
					} else if arrived {
						whole, resumed = whole+1, resumed+min(s.losses[0], 1)
					}
					s.checkRestored()
				})
			}
			t.Logf("%d whole, %d of them after a broken link", whole, resumed)
			if whole < runs/shards/2 || resumed < 10 || whole == runs/shards {
				t.Error("the faults are too mild or too harsh for this test to mean much")
			}
		})
	}
}

// count returns a Tap that counts what this end sends in a layer.
func count(layer trace.Layer, n *int) trace.Tap {
	return func(e trace.Event) {
		if e.Out && e.Layer == layer {
			*n++
		}
	}
}

func TestReaderCommandsForEachExchange(t *testing.T) {
	measure := func(size int) (exchanges int, commands [2]int) {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, raw, raw, "pid2-sch")
			for i, e := range s.ends {
				e.Link.Tap = func(event trace.Event) {
					count(trace.Reader, &commands[i])(event)
					if i == 0 {
						count(trace.Frame, &exchanges)(event)
					}
				}
			}
			s.mustMove(0, noise(size))
		})
		return exchanges, commands
	}
	few, fewCommands := measure(0)
	many, manyCommands := measure(100_000)
	for i, want := range []int{1, 2} {
		if got := manyCommands[i] - fewCommands[i]; got != want*(many-few) {
			t.Errorf("end %d: %d commands for %d exchanges", i, got, many-few)
		}
	}
}

func TestExchangesForAHandshake(t *testing.T) {
	ca, _ := pki.NewRoot(pki.NewRequest("nfcsec CA", time.Now(), 1))
	for vector, want := range map[string]int{"pid1-sse": 2, "pid2-sse": 2, "pid4-sse": 2, "pid3-sse": 5} {
		inBubble(t, func(t *testing.T) {
			s, frames := newSetup(t, raw, raw, vector), 0
			for _, e := range s.ends {
				if id, _ := ca.Issue(pki.NewRequest(strings.Repeat("n", 32), time.Now(), 1)); e.Sec.Certs != nil {
					e.Sec.Certs.Cert, e.Sec.Certs.Key = id.Cert, id.Key
					e.Sec.Certs.Validate = func(context.Context, *x509.Certificate, time.Time) error { return nil }
				}
			}
			s.ends[0].Link.Tap = count(trace.Frame, &frames)
			s.establish()
			if frames-2 != want { // less TMN and RLS
				t.Errorf("%s: %d exchanges, want %d", vector, frames-2, want)
			}
		})
	}
}

// handshake runs one session that carries no data.
func (e *end) handshake(ctx context.Context, endpoint *session.Endpoint) (link.Info, error) {
	confirmed, err := endpoint.Establish(ctx, e.Request)
	if err != nil {
		return link.Info{}, err
	}
	defer confirmed.Close(ctx)
	info := confirmed.Link()
	return info, confirmed.AwaitEnd(ctx)
}

// atBothEnds opens each end for a function, and waits for both.
func (s *setup) atBothEnds(f func(i int, endpoint *session.Endpoint) error) {
	s.tb.Helper()
	done := make(chan error)
	for i, e := range s.ends {
		go func() {
			done <- e.use(s.tb.Context(), func(endpoint *session.Endpoint) error {
				err := f(i, endpoint)
				return errors.Join(err, endpoint.Close())
			})
		}()
	}
	if err := errors.Join(<-done, <-done); err != nil {
		s.tb.Fatal(err)
	}
}

// establish runs one handshake, and returns each end's view of it.
func (s *setup) establish() (infos [2]link.Info) {
	s.tb.Helper()
	s.atBothEnds(func(i int, endpoint *session.Endpoint) (err error) {
		infos[i], err = s.ends[i].handshake(s.tb.Context(), endpoint)
		return err
	})
	return infos
}
