package systemtest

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
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
)

// maxFallbackTime is the most that the fallback may add before data flows.
const maxFallbackTime = 15 * time.Second

func (w readerRoute) with(quirks ...string) readerRoute {
	return readerRoute{strings.Join(append([]string{w.model}, quirks...), ":"), w.route}
}

// quirksOf lists the quirks that a model can have, and that a link must outlast.
func quirksOf(w readerRoute, role link.Role) []string {
	quirks := []string{"slow=30ms", "slow=100ms", "ccid-failure=30"}
	switch {
	case w.model == "plain":
		return quirks
	case w.route == reader.Transparent:
		return append(quirks, "plain-lengths", "refused-poll=6A80", "refused-poll=6301", "refused-poll=6F00")
	case role == link.Target:
		return append(quirks, "early-frames", "early-frames:slow=30ms", "no-timeout", "stale-seq", "clears-sync", "released-once", "nad")
	}
	return append(quirks, "stale-seq", "nad")
}

// startAt makes an end begin with a route, and leaves it free to fall back, as if its earlier routes had failed.
func (s *setup) startAt(i int, route reader.Route) {
	s.ends[i].Route = ""
	s.ends[i].FirstRoute = route
}

// recordFallbacks records each end's fallbacks from now on.
func (s *setup) recordFallbacks() *[2][]session.LinkParams {
	fallbacks := new([2][]session.LinkParams)
	for i, e := range s.ends {
		e.FellBack = func(to, _ session.LinkParams) { fallbacks[i] = append(fallbacks[i], to) }
	}
	return fallbacks
}

// fallbackTime moves a file, and returns when the first link that carried full frames began.
func (s *setup) fallbackTime(from int) (fallbackTime time.Duration) {
	start := time.Now()
	s.onSession = func(i int) {
		if i == 0 {
			fallbackTime = time.Since(start)
		}
	}
	s.mustMove(from, noise(4000))
	return fallbackTime
}

func quirkySetup(t *testing.T, initiator, target readerRoute, quirks [2][]string) *setup {
	s := newSetup(t, initiator.with("slow=5ms").with(quirks[0]...), target.with("slow=5ms").with(quirks[1]...), "pid2-sch")
	s.startAt(0, initiator.route)
	s.startAt(1, target.route)
	return s
}

func TestFallbackCarriesEveryPairOfRoutesUnderEveryQuirk(t *testing.T) {
	for _, initiator := range slices.Concat(initiators, []readerRoute{plain, asCard}) {
		for _, target := range targets {
			t.Run(fmt.Sprint(initiator, target), func(t *testing.T) {
				t.Parallel()
				for victim, w := range []readerRoute{initiator, target} {
					for n, quirk := range quirksOf(w, []link.Role{link.Initiator, link.Target}[victim]) {
						inBubble(t, func(t *testing.T) {
							var quirks [2][]string
							quirks[victim] = []string{quirk}
							defer logIfFailed(t, quirks)
							if fallbackTime := quirkySetup(t, initiator, target, quirks).fallbackTime(n % 2); fallbackTime > maxFallbackTime {
								t.Errorf("data flowed only after %v", fallbackTime)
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

func TestFallbackUnderASampleOfPairsOfQuirks(t *testing.T) {
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 11))
		routes := [2]readerRoute{initiators[r.IntN(len(initiators))], targets[r.IntN(len(targets))]}
		var quirks [2][]string
		for range 2 {
			i := r.IntN(2)
			all := quirksOf(routes[i], []link.Role{link.Initiator, link.Target}[i])
			quirks[i] = append(quirks[i], all[r.IntN(len(all))])
		}
		t.Run(fmt.Sprint(seed, routes, quirks), func(t *testing.T) {
			inBubble(t, func(t *testing.T) { quirkySetup(t, routes[0], routes[1], quirks).fallbackTime(r.IntN(2)) })
		})
	}
}

func TestFallbackAtEitherEndAloneIsEnough(t *testing.T) {
	for _, tc := range []struct {
		initiator readerRoute
		quirks    [2][]string
	}{
		{transparent, [2][]string{{"plain-lengths"}}},
		{firmware, [2][]string{nil, {"early-frames", "slow=30ms"}}},
	} {
		for frozen := range 2 {
			inBubble(t, func(t *testing.T) {
				defer logIfFailed(t, tc.quirks)
				s := quirkySetup(t, tc.initiator, raw, tc.quirks)
				s.ends[frozen].NoFallback = true // like a release that has none
				fallbacks := s.recordFallbacks()
				if fallbackTime := s.fallbackTime(0); len(fallbacks[1-frozen]) != 1 || fallbackTime > maxFallbackTime {
					t.Errorf("with end %d frozen, the fallbacks were %v, in %v", frozen, fallbacks, fallbackTime)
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

func TestFallbackReaches106WhenHigherRatesFail(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s := newSetup(t, readerRoute{model: "acr122u"}, readerRoute{model: "acr122u"}, "pid2-sch")
		s.ends[0].Host.PCSC = sim.NewSystem(sim.ACSCCID, &weak{Slot: s.readers[0], from: 40})
		fallbacks := s.recordFallbacks()
		if fallbackTime := s.fallbackTime(0); fallbackTime > maxFallbackTime || fallbacks[0][len(fallbacks[0])-1] != (session.LinkParams{Route: reader.Raw, Rate: link.Rate106}) {
			t.Errorf("after %v: %v", fallbackTime, fallbacks)
		}
	})
}

func TestFallbackIgnoresLifts(t *testing.T) {
	// The readers are pulled apart after so many frames, again and again: during activation, the
	// handshake, the first data, and later.
	for _, lifts := range [][]int{{1, 2}, {3, 5, 3}, {12, 12, 12}, {60, 9, 9, 9, 9, 9, 9, 9}, {40, 40, 40, 40, 40, 40}} {
		for from := range 2 {
			inBubble(t, func(t *testing.T) {
				s, left, frames := newSetup(t, readerRoute{model: "acr122u:slow=5ms"}, readerRoute{model: "acr122u:slow=5ms"}, "pid2-sch"), lifts, 0
				s.ends[0].Timeout, s.ends[1].Timeout = 0, 0
				s.field.SetNoise(func() sim.Fate {
					if frames++; len(left) > 0 && frames == left[0] {
						left, frames = left[1:], 0
						return sim.Cut
					}
					return sim.Arrives
				})
				fallbacks := s.recordFallbacks()
				s.mustMove(from, noise(20_000))
				if len(left) > 0 || fallbacks[0] != nil || fallbacks[1] != nil {
					t.Errorf("lifts %v from end %d: fallbacks %v, with %d lifts to come", lifts, from, fallbacks, len(left))
				}
			})
		}
	}
}

func TestTimeoutHoldsAndNamesTheCauseWhenNoLinkWorks(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s, start := newSetup(t, readerRoute{"acr1252u:plain-lengths", reader.Transparent}, raw, "pid3-sch-ttp"), time.Now()
		for _, e := range s.ends {
			e.Timeout = 20 * time.Second
			e.NoFallback = true
		}
		sendErr, receiveErr := s.move(0, noise(4000))
		if !errors.Is(sendErr, session.ErrUnstable) || !errors.Is(receiveErr, session.ErrUnstable) || time.Since(start) > 27*time.Second {
			t.Errorf("after %v: %v; %v", time.Since(start), sendErr, receiveErr)
		}
	})
}

func TestTimeoutEndsAListenThatHasNoLimit(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		s, start := newSetup(t, raw, readerRoute{model: "touchatag:no-timeout"}, "pid2-sse"), time.Now()
		e, err := session.Open(t.Context(), s.ends[1].Settings)
		if err != nil {
			t.Fatal(err)
		}
		_, err = e.Establish(t.Context(), s.ends[1].Request)
		closeErr := e.Close()
		if took := time.Since(start); !errors.Is(err, session.ErrNoPeer) || errors.Is(closeErr, pcsc.ErrHung) || took < time.Minute || took > time.Minute+2*time.Second {
			t.Errorf("after %v: %v; %v", took, err, closeErr)
		}
		s.readers[1].Unplug()
		time.Sleep(time.Hour)
	})
}

func TestAutoRoleMeetsEveryOtherRole(t *testing.T) {
	auto, acr122u := link.AutoRole, readerRoute{model: "acr122u:slow=5ms"}
	for _, tc := range []struct {
		other readerRoute
		role  link.Role
	}{{acr122u, auto}, {readerRoute{model: "acr122u:slow=30ms"}, auto}, {readerRoute{model: "acr1252u"}, auto}, {plain, auto}, {acr122u, link.Initiator}, {acr122u, link.Target}} {
		for late := time.Duration(0); late < 6*time.Second; late += 1100 * time.Millisecond {
			inBubble(t, func(t *testing.T) {
				s := newSetup(t, acr122u, tc.other, "pid2-sse")
				s.ends[0].Role, s.ends[1].Role = auto, tc.role
				s.ends[0].Timeout, s.ends[1].Timeout = 5*time.Minute, 5*time.Minute // the spans are random
				s.ends[1].Opened = func(reader.Info, link.Role) { time.Sleep(late) }
				fallbacks := s.recordFallbacks()
				if infos := s.establish(); infos[0].Role != infos[1].Role.Peer() || infos[0].LocalID != infos[1].PeerID || fallbacks[0] != nil || fallbacks[1] != nil {
					t.Errorf("%v, %v late: %+v, %v", tc, late, infos, fallbacks)
				}
			})
		}
	}
}
