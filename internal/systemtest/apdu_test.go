package systemtest

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
	"nfcsec/internal/trace"
)

// carriages runs one handshake, and returns the carriage that each end reports.
func (s *setup) carriages() [2]link.Carriage {
	infos := s.establish()
	return [2]link.Carriage{infos[0].Carriage, infos[1].Carriage}
}

var inAPDUs = [2]link.Carriage{link.APDUs, link.APDUs}

func TestAPDUsCarryEveryPID(t *testing.T) {
	for _, initiator := range []readerRoute{{model: "plain"}, asCard, {"touchatag", reader.APDU}, {"acr1252u", reader.APDU}} {
		for _, target := range []readerRoute{{model: "acr122u"}, {model: "touchatag"}, asCard} {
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
				inBubble(t, func(t *testing.T) {
					if got := newSetup(t, initiator, target, "pid3-sse").carriages(); got != inAPDUs {
						t.Error(got)
					}
				})
			})
		}
	}
}

func TestInitiatorPrefersDEPAndStillFindsACard(t *testing.T) {
	for _, model := range []string{"acr122u", "touchatag", "acr1252u", "rc-s300"} {
		for target, want := range map[readerRoute][2]link.Carriage{{model: "acr122u"}: {link.Protected, link.Protected}, asCard: inAPDUs} {
			inBubble(t, func(t *testing.T) {
				s, start := newSetup(t, readerRoute{model: model}, target, "pid2-sse"), time.Now()
				fallbacks := s.recordFallbacks()
				if got := s.carriages(); got != want || fallbacks[0] != nil || time.Since(start) > 3*time.Second {
					t.Errorf("%s with %v: %v after %v, by the fallbacks %v", model, target, got, time.Since(start), fallbacks)
				}
				s.checkRestored()
			})
		}
	}
}

// A reader's own polling activates a Target as a card before nfcsec has started at that end.
func TestTargetHeldAsACardIsStillFoundByDEP(t *testing.T) {
	for _, model := range []string{"acr122u", "acr1252u"} {
		inBubble(t, func(t *testing.T) {
			s := newSetup(t, readerRoute{model: model}, readerRoute{model: "acr122u"}, "pid2-sse")
			s.ends[0].Opened = func(reader.Info, link.Role) {
				time.Sleep(time.Second)
				if response, err := s.readers[0].Transmit([]byte("\x00\xa4\x04\x00\x02\x3f\x00")); err != nil || string(response) != "\x6a\x82" {
					t.Errorf("another application's Select: %x, %v", response, err)
				}
				time.Sleep(20 * time.Second)
			}
			fallbacks := s.recordFallbacks()
			if got := s.carriages(); got[0] != link.Protected || fallbacks[1] != nil {
				t.Errorf("%s: %v, by the fallbacks %v", model, got, fallbacks)
			}
		})
	}
}

func TestFallbackEndsWithAPDUs(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newSetup(t, readerRoute{model: "acr122u"}, readerRoute{model: "acr122u"}, "pid2-sch")
		s.readers[0].Inject(func(apdu []byte) sim.Fault { // every frame of DEP, by either route
			if bytes.Contains(apdu, []byte("\xd4\x42")) || bytes.Contains(apdu, []byte("\xd4\x56")) {
				return sim.ChipSilent
			}
			return sim.NoFault
		})
		fallbacks := s.recordFallbacks()
		if fallbackTime := s.fallbackTime(0); fallbackTime > maxFallbackTime || fallbacks[0][len(fallbacks[0])-1].Route != reader.APDU {
			t.Errorf("after %v: %v", fallbackTime, fallbacks)
		}
	})
}

func TestAPDUsResumeATransfer(t *testing.T) {
	for from := range 2 {
		inBubble(t, func(t *testing.T) {
			s, frames := newSetup(t, readerRoute{model: "plain"}, readerRoute{model: "acr122u"}, "pid4-sch"), 0
			s.field.SetNoise(func() sim.Fate {
				if frames++; frames%400 == 0 {
					return sim.Cut
				}
				return sim.Arrives
			})
			fallbacks := s.recordFallbacks()
			s.mustMove(from, noise(100_000))
			if s.losses[0] < 2 || fallbacks[0] != nil || fallbacks[1] != nil {
				t.Errorf("%v touches, and the fallbacks %v", s.losses, fallbacks)
			}
		})
	}
}

func TestPassportGetsTheSelectAndNothingMore(t *testing.T) {
	for _, model := range []string{"plain", "acr122u", "acr1252u", "rc-s300"} {
		inBubble(t, func(t *testing.T) {
			s, commands := newSetup(t, readerRoute{model: model}, raw, "pid2-sch"), map[string]int{}
			s.readers[0].Place(passport.New())
			e := s.ends[0]
			e.Timeout, e.Link.Tap = 10*time.Second, func(event trace.Event) {
				if event.Layer == trace.Command {
					commands[fmt.Sprintf("%x", event.Data)]++
				}
			}
			err := e.waitAlone(t.Context())
			if !errors.Is(err, session.ErrNoPeer) || !strings.Contains(err.Error(), "a passport") || len(commands) != 1 || commands["00a4040007f04e464353454300"] == 0 {
				t.Errorf("%s: %v, after %v", model, err, commands)
			}
		})
	}
}
