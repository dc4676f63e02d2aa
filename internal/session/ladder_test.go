package session

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
)

// maxDetour is the most that finding a way may add before data flows.
const maxDetour = 15 * time.Second

func (w way) with(quirks ...string) way {
	return way{strings.Join(append([]string{w.model}, quirks...), ":"), w.route}
}

// quirksOf lists the quirks that a model can have, and that a link must outlast.
func quirksOf(w way, role link.Role) []string {
	quirks := []string{"slow=30ms", "slow=100ms", "ccid-failure=30"}
	switch {
	case w.model == "plain":
		return quirks
	case w.route == reader.Transparent:
		return append(quirks, "plain-lengths", "refused-poll=6A80", "refused-poll=6301", "refused-poll=6F00")
	case role == link.Target:
		return append(quirks, "early-frames", "early-frames:slow=30ms", "no-timeout", "stale-seq")
	}
	return append(quirks, "stale-seq")
}

// startAt makes an end begin with a route, and leaves it free to step down, as if its earlier routes had failed.
func (d *desk) startAt(i int, route reader.Route) {
	e := d.ends[i]
	e.Route = ""
	if err := e.Open(d.tb.Context()); err != nil {
		d.tb.Fatal(err)
	}
	l := e.ladders[e.Role]
	for l.ways[l.at].Route != route {
		l.at++
	}
	l.top = l.at
}

// freeze keeps an end in its first way, like a release that does not step down.
func (d *desk) freeze(i int) {
	l := d.ends[i].ladders[d.ends[i].Role]
	l.ways, l.at, l.top = l.ways[l.at:l.at+1], 0, 0
}

// steps records each end's steps from now on.
func (d *desk) steps() *[2][]Way {
	steps := new([2][]Way)
	for i, e := range d.ends {
		e.SteppedDown = func(to, _ Way) { steps[i] = append(steps[i], to) }
	}
	return steps
}

// detour moves a file, and returns when the first link that carried full frames began.
func (d *desk) detour(from int) (detour time.Duration) {
	start := time.Now()
	d.onSession = func(i int) {
		if i == 0 {
			detour = time.Since(start)
		}
	}
	d.mustMove(from, noise(4000))
	return detour
}

func quirkyDesk(t *testing.T, initiator, target way, quirks [2][]string) *desk {
	d := newDesk(t, initiator.with("slow=5ms").with(quirks[0]...), target.with("slow=5ms").with(quirks[1]...), "pid2-sch")
	d.startAt(0, initiator.route)
	d.startAt(1, target.route)
	return d
}

func TestEveryPairOfRoutesOutlastsEveryQuirk(t *testing.T) {
	for _, initiator := range slices.Concat(initiators, []way{plain, asCard}) {
		for _, target := range targets {
			t.Run(fmt.Sprint(initiator, target), func(t *testing.T) {
				t.Parallel()
				for victim, w := range []way{initiator, target} {
					for n, quirk := range quirksOf(w, []link.Role{link.Initiator, link.Target}[victim]) {
						inBubble(t, func(t *testing.T) {
							var quirks [2][]string
							quirks[victim] = []string{quirk}
							defer logIfFailed(t, quirks)
							if detour := quirkyDesk(t, initiator, target, quirks).detour(n % 2); detour > maxDetour {
								t.Errorf("data flowed only after %v", detour)
							}
						})
					}
				}
			})
		}
	}
}

func logIfFailed(t *testing.T, quirks [2][]string) {
	if t.Failed() {
		t.Logf("with the quirks %q", quirks)
	}
}

func TestASampleOfPairsOfQuirks(t *testing.T) {
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 11))
		ways := [2]way{initiators[r.IntN(len(initiators))], targets[r.IntN(len(targets))]}
		var quirks [2][]string
		for range 2 {
			i := r.IntN(2)
			all := quirksOf(ways[i], []link.Role{link.Initiator, link.Target}[i])
			quirks[i] = append(quirks[i], all[r.IntN(len(all))])
		}
		t.Run(fmt.Sprint(seed, ways, quirks), func(t *testing.T) {
			inBubble(t, func(t *testing.T) { quirkyDesk(t, ways[0], ways[1], quirks).detour(r.IntN(2)) })
		})
	}
}

func TestEitherEndFindsTheWayAlone(t *testing.T) {
	for _, tc := range []struct {
		initiator way
		quirks    [2][]string
	}{
		{transparent, [2][]string{{"plain-lengths"}}},
		{firmware, [2][]string{nil, {"early-frames", "slow=30ms"}}},
	} {
		for frozen := range 2 {
			inBubble(t, func(t *testing.T) {
				defer logIfFailed(t, tc.quirks)
				d := quirkyDesk(t, tc.initiator, raw, tc.quirks)
				d.freeze(frozen)
				steps := d.steps()
				if detour := d.detour(0); len(steps[1-frozen]) != 1 || detour > maxDetour {
					t.Errorf("with end %d frozen, the steps were %v, in %v", frozen, steps, detour)
				}
			})
		}
	}
}

// weak is a reader whose long frames, or all of them, do not survive at 424.
type weak struct {
	sim.Slot
	from int
	fast bool
}

func (w *weak) Escape(apdu []byte) ([]byte, error) {
	if bytes.Contains(apdu, []byte("\xd4\x4a\x01")) {
		w.fast = apdu[8] > 0
	}
	if w.fast && len(apdu) > w.from && apdu[6] == 0x42 {
		time.Sleep(time.Second)
		return []byte("\xd5\x43\x01\x90\x00"), nil
	}
	return w.Slot.Escape(apdu)
}

func TestALinkThatFailsAtSpeedEndsUpAt106(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		d := newDesk(t, way{model: "acr122u"}, way{model: "acr122u"}, "pid2-sch")
		d.ends[0].Host.PCSC = sim.NewSystem(sim.ACSCCID, &weak{Slot: d.readers[0], from: 40})
		steps := d.steps()
		if detour := d.detour(0); detour > maxDetour || steps[0][len(steps[0])-1] != (Way{Route: reader.Raw, Rate: link.Rate106}) {
			t.Errorf("after %v: %v", detour, steps)
		}
	})
}

func TestAHandDoesNotSlowTheLink(t *testing.T) {
	// The readers are pulled apart after so many frames, again and again: during activation, the
	// handshake, the first data, and later.
	for _, lifts := range [][]int{{1, 2}, {3, 5, 3}, {12, 12, 12}, {60, 9, 9, 9, 9, 9, 9, 9}, {40, 40, 40, 40, 40, 40}} {
		for from := range 2 {
			inBubble(t, func(t *testing.T) {
				d, left, frames := newDesk(t, way{model: "acr122u:slow=5ms"}, way{model: "acr122u:slow=5ms"}, "pid2-sch"), lifts, 0
				d.ends[0].Timeout, d.ends[1].Timeout = 0, 0
				d.field.SetNoise(func() sim.Fate {
					if frames++; len(left) > 0 && frames == left[0] {
						left, frames = left[1:], 0
						return sim.Cut
					}
					return sim.Arrives
				})
				steps := d.steps()
				if d.mustMove(from, noise(20_000)); len(left) > 0 || steps[0] != nil || steps[1] != nil {
					t.Errorf("lifts %v from end %d: steps %v, with %d lifts to come", lifts, from, steps, len(left))
				}
			})
		}
	}
}

func TestStepsAreTakenBack(t *testing.T) {
	heard, full := link.Info{Heard: true}, link.Info{Heard: true, FullParts: 50}
	inBubble(t, func(t *testing.T) {
		l := newLadder(link.Initiator, []reader.Route{reader.Raw}, link.Options{})
		guess := func() {
			for range initiatorStrikes {
				l.linked()
				l.ended(heard, broke)
			}
		}
		guess()
		stepped := l.way()
		if l.ended(full, progressed); stepped.FrameSize != smallFrames || l.way().FrameSize != 0 {
			t.Errorf("a step that a hand may have caused: %v, and at the next touch %v", stepped, l.way())
		}
		guess()
		if l.ended(full, progressed); l.way() != stepped {
			t.Error("a step that was needed twice was taken back")
		}
		l.ended(full, finished)
		soon := l.way()
		if time.Sleep(time.Minute); soon != stepped || l.way() == stepped {
			t.Errorf("after a good session: %v, and for a later peer %v", soon, l.way())
		}
	})
}

func TestWhenNoWayWorksTheTimeoutHoldsAndTheCauseIsNamed(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		d, start := newDesk(t, way{"acr1252u:plain-lengths", reader.Transparent}, raw, "pid3-sch-ttp"), time.Now()
		for i, e := range d.ends {
			e.Timeout = 20 * time.Second
			if err := e.Open(t.Context()); err != nil {
				t.Fatal(err)
			}
			d.freeze(i)
		}
		sendErr, receiveErr := d.move(0, noise(4000))
		if !errors.Is(sendErr, ErrUnstable) || !errors.Is(receiveErr, ErrUnstable) || time.Since(start) > 27*time.Second {
			t.Errorf("after %v: %v; %v", time.Since(start), sendErr, receiveErr)
		}
	})
}

func TestAReaderWithNoLimitListensUntilTheTimeout(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		d, start := newDesk(t, raw, way{model: "touchatag:no-timeout"}, "pid2-sse"), time.Now()
		_, err := d.ends[1].Establish(t.Context())
		closeErr := d.ends[1].Close()
		if took := time.Since(start); !errors.Is(err, ErrNoPeer) || errors.Is(closeErr, pcsc.ErrHung) || took < time.Minute || took > time.Minute+2*time.Second {
			t.Errorf("after %v: %v; %v", took, err, closeErr)
		}
		d.readers[1].Unplug()
		time.Sleep(time.Hour)
	})
}

func TestTwoEndsInEitherRoleMeet(t *testing.T) {
	auto, acr122u := link.AutoRole, way{model: "acr122u:slow=5ms"}
	for _, tc := range []struct {
		other way
		role  link.Role
	}{{acr122u, auto}, {way{model: "acr122u:slow=30ms"}, auto}, {way{model: "acr1252u"}, auto}, {plain, auto}, {acr122u, link.Initiator}, {acr122u, link.Target}} {
		for late := time.Duration(0); late < 6*time.Second; late += 1100 * time.Millisecond {
			inBubble(t, func(t *testing.T) {
				d := newDesk(t, acr122u, tc.other, "pid2-sse")
				d.ends[0].Role, d.ends[1].Role = auto, tc.role
				d.ends[0].Timeout, d.ends[1].Timeout = 5*time.Minute, 5*time.Minute // the spans are random
				d.ends[1].Waiting = func(reader.Info, link.Role) { time.Sleep(late) }
				steps := d.steps()
				if infos := d.establish(); infos[0].Role != infos[1].Role.Peer() || infos[0].LocalID != infos[1].PeerID || steps[0] != nil || steps[1] != nil {
					t.Errorf("%v, %v late: %+v, %v", tc, late, infos, steps)
				}
			})
		}
	}
}
