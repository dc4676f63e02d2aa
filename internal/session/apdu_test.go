package session

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
	"nfcsec/internal/trace"
)

// carriages runs one handshake, and returns the carriage that each end reports.
func (d *desk) carriages() [2]link.Carriage {
	infos := d.establish()
	return [2]link.Carriage{infos[0].Carriage, infos[1].Carriage}
}

var inAPDUs = [2]link.Carriage{link.APDUs, link.APDUs}

func TestEveryPIDCrossesInAPDUs(t *testing.T) {
	for _, initiator := range []way{{model: "plain"}, asCard, {"touchatag", reader.APDU}, {"acr1252u", reader.APDU}} {
		for _, target := range []way{{model: "acr122u"}, {model: "touchatag"}, asCard} {
			t.Run(fmt.Sprint(initiator, target), func(t *testing.T) {
				for i, vector := range channels {
					inBubble(t, func(t *testing.T) {
						d := newDesk(t, initiator, target, vector)
						d.mustMove(i%2, noise(3000))
						if d.checkRestored(); d.touches != [2]int{} {
							t.Errorf("%s: the link broke %v times", vector, d.touches)
						}
					})
				}
				inBubble(t, func(t *testing.T) {
					if got := newDesk(t, initiator, target, "pid3-sse").carriages(); got != inAPDUs {
						t.Error(got)
					}
				})
			})
		}
	}
}

func TestWithNoFlagsAnInitiatorPrefersDEPAndStillFindsACard(t *testing.T) {
	for _, model := range []string{"acr122u", "touchatag", "acr1252u", "rc-s300"} {
		for target, want := range map[way][2]link.Carriage{{model: "acr122u"}: {link.Protected, link.Protected}, asCard: inAPDUs} {
			inBubble(t, func(t *testing.T) {
				d, start := newDesk(t, way{model: model}, target, "pid2-sse"), time.Now()
				steps := d.steps()
				if got := d.carriages(); got != want || steps[0] != nil || time.Since(start) > 3*time.Second {
					t.Errorf("%s with %v: %v after %v, by the steps %v", model, target, got, time.Since(start), steps)
				}
				d.checkRestored()
			})
		}
	}
}

// A reader's own polling activates a Target as a card before nfcsec has started at that end.
func TestATargetThatIsHeldAsACardIsStillFoundByDEP(t *testing.T) {
	for _, model := range []string{"acr122u", "acr1252u"} {
		inBubble(t, func(t *testing.T) {
			d := newDesk(t, way{model: model}, way{model: "acr122u"}, "pid2-sse")
			d.ends[0].Waiting = func(reader.Info, link.Role) {
				time.Sleep(time.Second)
				if response, err := d.readers[0].Transmit([]byte("\x00\xa4\x04\x00\x02\x3f\x00")); err != nil || string(response) != "\x6a\x82" {
					t.Errorf("another application's Select: %x, %v", response, err)
				}
				time.Sleep(20 * time.Second)
			}
			steps := d.steps()
			if got := d.carriages(); got[0] != link.Protected || steps[1] != nil {
				t.Errorf("%s: %v, by the steps %v", model, got, steps)
			}
		})
	}
}

func TestAPDUsAreTheLastStepDown(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		d := newDesk(t, way{model: "acr122u"}, way{model: "acr122u"}, "pid2-sch")
		d.readers[0].Inject(func(apdu []byte) sim.Fault { // every frame of DEP, by either route
			if bytes.Contains(apdu, []byte("\xd4\x42")) || bytes.Contains(apdu, []byte("\xd4\x56")) {
				return sim.ChipSilent
			}
			return sim.NoFault
		})
		steps := d.steps()
		if detour := d.detour(0); detour > maxDetour || steps[0][len(steps[0])-1].Route != reader.APDU {
			t.Errorf("after %v: %v", detour, steps)
		}
	})
}

func TestAnInitiatorThatEndedUpInAPDUsFindsAPeerWithoutThem(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		d := newDesk(t, transparent, raw, "pid2-sch")
		d.startAt(0, reader.Transparent)
		for l := d.ends[0].ladders[link.Initiator]; l.way().Route != reader.APDU; {
			l.ended(link.Info{Stuck: true}, broke)
		}
		d.mustMove(0, noise(1000))
	})
}

func TestATransferInAPDUsResumes(t *testing.T) {
	for from := range 2 {
		inBubble(t, func(t *testing.T) {
			d, frames := newDesk(t, way{model: "plain"}, way{model: "acr122u"}, "pid4-sch"), 0
			d.field.SetNoise(func() sim.Fate {
				if frames++; frames%400 == 0 {
					return sim.Cut
				}
				return sim.Arrives
			})
			steps := d.steps()
			if d.mustMove(from, noise(100_000)); d.touches[0] < 2 || steps[0] != nil || steps[1] != nil {
				t.Errorf("%v touches, and the steps %v", d.touches, steps)
			}
		})
	}
}

func TestAPassportGetsTheSelectAndNothingMore(t *testing.T) {
	for _, model := range []string{"plain", "acr122u", "acr1252u", "rc-s300"} {
		inBubble(t, func(t *testing.T) {
			d, commands := newDesk(t, way{model: model}, raw, "pid2-sch"), map[string]int{}
			d.readers[0].Place(passport.New())
			e := d.ends[0]
			defer e.Close()
			e.Timeout, e.Link.Tap = 10*time.Second, func(event trace.Event) {
				if event.Layer == trace.Command {
					commands[fmt.Sprintf("%x", event.Data)]++
				}
			}
			_, err := e.Establish(t.Context())
			if !errors.Is(err, ErrNoPeer) || !strings.Contains(err.Error(), "a passport") || len(commands) != 1 || commands["00a4040007f04e464353454300"] == 0 {
				t.Errorf("%s: %v, after %v", model, err, commands)
			}
		})
	}
}
