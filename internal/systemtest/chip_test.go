package systemtest

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/board"
)

// serialBoard stands for a PN532 on a serial port where a test names a model.
const serialBoard = "pn532"

// chipSetup is a setup with no flags, whose Target is a model or serialBoard with these quirks.
func chipSetup(t *testing.T, initiator readerRoute, target, quirks string) *setup {
	model := target
	if target == serialBoard {
		model = "acr122u"
	}
	s := newSetup(t, initiator.with("slow=5ms"), readerRoute{model: model}.with("slow=5ms", quirks), "pid2-sch")
	s.startAt(0, initiator.route)
	if target != serialBoard {
		return s
	}
	s.readers[1].Unplug()
	b := board.New(s.field, board.Troubles{Latency: time.Millisecond})
	b.Chip().SetQuirks(s.readers[1].Quirks().ChipQuirks)
	s.ends[1].Reader = reader.SerialPrefix + "COM3"
	s.ends[1].Host.Serial.OpenPort = func(string) (serial.Port, error) { return b.Open() }
	return s
}

var chipTargets = []string{"acr122u", "touchatag", serialBoard}

const (
	onlyCombined = "ignores=dep:ignores=card"
	onlyDEP      = "ignores=combined:ignores=card"
	onlyCard     = "ignores=combined:ignores=dep"
)

// maxSearchTime allows an ACR122U two listens to notice a field, one for each carrier, and one to spare.
const maxSearchTime = 26 * time.Second

func TestChipQuirksLeaveEveryPairOfRoutesWorking(t *testing.T) {
	for _, initiator := range []readerRoute{raw, firmware, transparent, plain, asCard} {
		quirks := []string{onlyCombined, onlyCard, "ignores=combined", "combined-status=13", "combined-status=29", "released-once", "nad"}
		if initiator.route != reader.APDU {
			quirks = append(quirks, onlyDEP, "card-status=13", "card-status=29", "clears-sync", "sets-sync")
		}
		for _, target := range []string{"acr122u", serialBoard} {
			t.Run(fmt.Sprint(initiator, target), func(t *testing.T) {
				t.Parallel()
				for n, quirk := range quirks {
					for _, route := range []reader.Route{reader.Raw, reader.Firmware} {
						inBubble(t, func(t *testing.T) {
							defer logIfFailed(t, [2][]string{nil, {quirk, string(route)}})
							s := chipSetup(t, initiator, target, quirk)
							s.startAt(1, route)
							if took := s.fallbackTime(n % 2); took > maxSearchTime {
								t.Errorf("data flowed only after %v", took)
							}
						})
					}
				}
			})
		}
	}
}

// At 106 each frame needs exactly one start byte, whichever of chip and host adds it.
func TestChipStartByteIsAnsweredInKind(t *testing.T) {
	for _, quirk := range []string{"", "clears-sync", "sets-sync"} {
		for _, route := range []reader.Route{"", reader.Raw} {
			for _, highest := range []link.Rate{link.Rate106, link.Rate424} {
				inBubble(t, func(t *testing.T) {
					s := newSetup(t, raw, readerRoute{"acr122u", route}.with(quirk), "pid2-sse")
					s.ends[0].Link.MaxRate = highest
					s.ends[0].Link.StartSlow = true
					start := time.Now()
					info := s.establish()[1]
					if info.Carriage != link.Protected || info.Rate != highest || time.Since(start) > time.Second/2 {
						t.Errorf("%q on %q: %+v after %v", quirk, route, info, time.Since(start))
					}
				})
			}
		}
	}
}

func TestChipThatIsReleasedOnceIsSelectedAgainAtOnce(t *testing.T) {
	for _, target := range chipTargets {
		inBubble(t, func(t *testing.T) {
			s := chipSetup(t, plain, target, "released-once")
			s.ends[1].Obstacle = func(what error) { t.Errorf("%s: %v", target, what) }
			if took := s.fallbackTime(0); took > time.Second {
				t.Errorf("%s: it took %v", target, took)
			}
		})
	}
}

// meetingTime is how long a Target that has been waiting takes to link, once the Initiator is there.
func meetingTime(t *testing.T, s *setup, late time.Duration, byTouch bool) (time.Duration, link.Info) {
	arrival := time.Now().Add(late)
	if byTouch {
		s.field.KeepApart(late)
	} else {
		s.ends[0].Opened = func(reader.Info, link.Role) { time.Sleep(late) }
	}
	s.ends[0].NotPeer = func(what error) { t.Errorf("%v late: %v", late, what) }
	var linked time.Time
	var info link.Info
	s.atBothEnds(func(i int, endpoint *session.Endpoint) error {
		seen, err := s.ends[i].handshake(t.Context(), endpoint)
		if i == 0 {
			linked, info = time.Now(), seen
		}
		return err
	})
	return linked.Sub(arrival), info
}

// The turns cost a healthy chip under a second, and never its carrier or its rate.
func TestListenTurnsKeepNoPeerWaiting(t *testing.T) {
	for _, initiator := range []readerRoute{raw, transparent, plain} {
		for _, target := range []string{"acr122u", serialBoard} {
			t.Run(fmt.Sprint(initiator, target), func(t *testing.T) {
				t.Parallel()
				var first link.Info
				var least, worst time.Duration
				for n := range 80 {
					inBubble(t, func(t *testing.T) {
						late := 300*time.Millisecond + time.Duration(n*n)*time.Millisecond
						took, info := meetingTime(t, chipSetup(t, initiator, target, ""), late, n%2 == 0)
						if n == 0 {
							least, first = took, info
						}
						worst = max(worst, took)
						if took > least+time.Second || info.Carriage != first.Carriage || info.Rate != first.Rate {
							t.Errorf("%v late: %s at %d after %v", late, info.Carriage, info.Rate, took)
						}
					})
				}
				t.Logf("%v at first, and %v at worst", least, worst)
			})
		}
	}
}

func TestTimeoutSaysWhatTheChipSaw(t *testing.T) {
	for _, tc := range []struct {
		initiator readerRoute
		quirks    string
		want      string
		unstable  bool
	}{
		{plain, "card-status=13", "as a card, which ended before a first command: the link was lost: invalid length, PFB, DID or NAD (chip status 13)", true},
		{plain, "card-status=29", "(chip status 29)", true},
		{plain, onlyCard + ":ignores=card", "field was there, but it did not activate this end", false},
		{plain, "", "as a card, and sent it no command", false},
	} {
		for _, target := range chipTargets {
			for _, route := range []reader.Route{"", reader.APDU} {
				inBubble(t, func(t *testing.T) {
					e := chipSetup(t, tc.initiator, target, tc.quirks).ends[1]
					e.Route = route
					e.Timeout = 20 * time.Second
					obstacles := 0
					e.Obstacle = func(error) { obstacles++ }
					err := e.waitAlone(t.Context())
					if !errors.Is(err, session.ErrNoPeer) || !strings.Contains(err.Error(), tc.want) {
						t.Fatalf("%s:%s on %q: %v", target, tc.quirks, route, err)
					}
					if errors.Is(err, session.ErrUnstable) != tc.unstable || (obstacles == 1) != tc.unstable {
						t.Errorf("%s:%s on %q: %v, after %d notices", target, tc.quirks, route, err, obstacles)
					}
				})
			}
		}
	}
}

func TestTimeoutSaysOnlyNoPeerIfNothingCame(t *testing.T) {
	for _, target := range chipTargets {
		inBubble(t, func(t *testing.T) {
			s := chipSetup(t, plain, target, "")
			s.field.KeepApart(time.Hour)
			if err := s.ends[1].waitAlone(t.Context()); err == nil || err.Error() != "no peer came within 1m0s" {
				t.Errorf("%s: %v", target, err)
			}
		})
	}
}

func TestHeldReaderIsAwaitedUntilTheTimeout(t *testing.T) {
	const timeout = 10 * time.Second
	for _, tc := range []struct {
		initiator readerRoute
		held      int
		// afterOpening makes the other program come when this one has identified the reader.
		afterOpening bool
	}{
		{raw, 0, false}, {raw, 1, false}, {firmware, 0, false}, {touchatag, 0, false}, {transparent, 0, false},
		{asCard, 0, false}, {plain, 0, false}, {plain, 0, true}, {readerRoute{"acr1252u", reader.APDU}, 0, true},
	} {
		for _, holdTime := range []time.Duration{6 * time.Second, time.Hour} {
			inBubble(t, func(t *testing.T) {
				s := newSetup(t, tc.initiator, readerRoute{model: "acr122u"}, "pid2-sch")
				e := s.ends[tc.held]
				e.Timeout = timeout
				hold := func() { e.Host.PCSC.(*sim.System).Hold(s.readers[tc.held], holdTime) }
				if tc.afterOpening {
					e.Opened = func(reader.Info, link.Role) { hold() }
				} else {
					hold()
				}
				var notices []error
				e.Obstacle = func(what error) { notices = append(notices, what) }

				if holdTime < timeout {
					s.mustMove(0, noise(100))
				} else {
					start := time.Now()
					err := e.waitAlone(t.Context())
					if !errors.Is(err, pcsc.ErrSharingViolation) || time.Since(start).Truncate(time.Second) != timeout {
						t.Errorf("%+v: %v after %v", tc, err, time.Since(start))
					}
				}
				if len(notices) != 1 || !errors.Is(notices[0], pcsc.ErrSharingViolation) {
					t.Errorf("%+v: the notices are %v", tc, notices)
				}
			})
		}
	}
}

// An idle reader holds the card that an end with two roles offers, and an ACR122U cannot abort that either.
func TestAutoRoleOutlastsBeingHeldAsACard(t *testing.T) {
	for range 10 { // the roles' times are random
		inBubble(t, func(t *testing.T) {
			s := chipSetup(t, plain, "acr122u", "")
			s.ends[1].Role = link.AutoRole
			timeout, _ := errors.AsType[*session.NoPeerError](s.ends[1].waitAlone(t.Context()))
			if timeout == nil || timeout.Blocked {
				t.Errorf("%+v", timeout)
			}
			s.ends[0].Opened = func(reader.Info, link.Role) { time.Sleep(30 * time.Second) }
			s.establish()
		})
	}
}
