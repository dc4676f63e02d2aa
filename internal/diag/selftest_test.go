package diag

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/reader"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/trace"
)

func TestPair(t *testing.T) {
	for name, c := range map[string]struct {
		driver        sim.Driver
		models, named []string
		want          string // the drivers
		err           error
	}{
		"two":                 {sim.ACSCCID, []string{"acr122u", "plain"}, nil, "acr122 pcsc", nil},
		"the named one first": {sim.ACSCCID, []string{"acr122u", "plain"}, []string{"1"}, "pcsc acr122", nil},
		"two named of three":  {sim.ACSCCID, []string{"acr122u", "plain", "acr1252u"}, []string{"2", "0"}, "transparent acr122", nil},
		"two good of three":   {sim.ACSCCID, []string{"acr122u:lag", "touchatag", "plain"}, nil, "acr122 pcsc", nil},
		"the air":             {sim.ACSCCID, nil, []string{"udp:127.0.0.1:1"}, "udp udp", nil},
		"one":                 {sim.ACSCCID, []string{"acr122u"}, nil, "", ErrNoPair},
		"three":               {sim.ACSCCID, []string{"acr122u", "plain", "acr1252u"}, nil, "", ErrNoPair},
		"one named twice":     {sim.ACSCCID, []string{"acr122u", "plain"}, []string{"0", "ACR122"}, "", ErrNoPair},
		"no Target":           {sim.ACSCCID, []string{"acr1252u", "plain"}, nil, "", ErrNoPair},
		"a locked Target":     {sim.LibCCIDOff, []string{"acr122u", "plain"}, nil, "", pcsc.ErrEscapesOff},
		"one at fault":        {sim.ACSCCID, []string{"acr122u:lag", "plain"}, nil, "", acr122.ErrLagging},
		"no such reader":      {sim.ACSCCID, []string{"acr122u", "plain"}, []string{"sony"}, "", reader.ErrNoMatch},
	} {
		pair, err := Pair(t.Context(), reader.Host{PCSC: systemWith(t, c.driver, c.models...)}, c.named)
		if !errors.Is(err, c.err) {
			t.Errorf("%s: %v", name, err)
		}
		if err == nil && pair[0].Driver+" "+pair[1].Driver != c.want {
			t.Errorf("%s: %+v", name, pair)
		}
	}
}

func TestPlanJoinsOnlyRoutesThatCanLink(t *testing.T) {
	a := reader.Info{Name: "A", Initiator: []reader.Route{reader.Transparent, reader.APDU}}
	b := reader.Info{Name: "B", Initiator: []reader.Route{reader.Raw}, Target: []reader.Route{reader.Firmware, reader.APDU}}
	var got []string
	for _, trial := range Plan([]reader.Info{b, a}) {
		got = append(got, fmt.Sprintf("%s %s %d %d", trial.Initiator.Route, trial.Target.Route, trial.Rate, trial.FrameSize))
	}
	want := []string{
		"transparent firmware 212 192", "transparent firmware 212 128", "transparent firmware 212 64",
		"transparent firmware 106 192", "transparent firmware 106 128", "transparent firmware 106 64",
		"apdu apdu 0 254", "apdu apdu 0 192", "apdu apdu 0 128", "apdu apdu 0 64",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestPlanHasOneDirectionOnTheAir(t *testing.T) {
	air := reader.Info{Name: "udp:127.0.0.1:1", Driver: "udp", Initiator: []reader.Route{reader.Raw}, Target: []reader.Route{reader.Raw}}
	const rates, sizes = 3, 4
	if got := len(Plan([]reader.Info{air, air})); got != rates*sizes {
		t.Errorf("%d trials", got)
	}
}

// runFirstTrials runs the trials of the first route and rate, and the next one.
func runFirstTrials(t *testing.T, sys *sim.System, afterEach func()) (trials []Trial, err error) {
	t.Helper()
	host := reader.Host{PCSC: sys}
	pair, err := Pair(t.Context(), host, nil)
	if err != nil {
		t.Fatal(err)
	}
	err = SelfTest(t.Context(), host, Plan(pair)[:4], func(trial Trial) {
		trials = append(trials, trial)
		afterEach()
	})
	return trials, err
}

func TestSelfTestKeepsEventsOnlyOfFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trials, err := runFirstTrials(t, systemWith(t, sim.ACSCCID, "acr1252u:plain-lengths:slow=5ms", "acr122u:slow=5ms"), func() {})
		if err != nil || len(trials) != 4 {
			t.Fatalf("%d trials, %v", len(trials), err)
		}
		long, short := trials[0], trials[2]
		if long.Err == nil || long.Goodput != 0 || long.Initiator.Events == nil || long.Target.Events == nil {
			t.Errorf("long frames: %v, with %d and %d events", long.Err, len(long.Initiator.Events), len(long.Target.Events))
		}
		if short.Err != nil || short.Goodput == 0 || short.Initiator.Events != nil || short.Target.Command < 5*time.Millisecond {
			t.Errorf("short frames: %v, at %v bytes a second and %v a command", short.Err, short.Goodput, short.Target.Command)
		}
	})
}

func TestSelfTestSkipsSmallerFramesWhereTheReadersNeverMet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		apart := sim.NewSystem(sim.ACSCCID, sim.NewACR122U(sim.NewField(), "ACS ACR122U 00 00"), sim.NewACR122U(sim.NewField(), "ACS ACR122U 01 00"))
		trials, err := runFirstTrials(t, apart, func() {})
		if err != nil || len(trials) != 2 {
			t.Fatalf("%d trials, %v", len(trials), err)
		}
		for _, trial := range trials {
			if !errors.Is(trial.Err, session.ErrNoPeer) || trial.FrameSize != 192 {
				t.Errorf("frames of %d: %v", trial.FrameSize, trial.Err)
			}
		}
	})
}

func TestSelfTestStopsAtAFaultOfTheTargetsReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		field := sim.NewField()
		target := sim.NewACR122U(field, "ACS ACR122U 01 00")
		trials, err := runFirstTrials(t, sim.NewSystem(sim.ACSCCID, sim.NewACR122U(field, "ACS ACR122U 00 00"), target), target.Unplug)
		if !reader.Faulty(err) || len(trials) != 2 {
			t.Errorf("%d trials, %v", len(trials), err)
		}
	})
}

func TestBestNeedsAClearLead(t *testing.T) {
	failed := Trial{Goodput: 900, Err: session.ErrNoPeer}
	for _, c := range []struct {
		trials []Trial
		want   float64
	}{
		{[]Trial{{Goodput: 100}, {Goodput: 104}}, 100},
		{[]Trial{{Goodput: 100}, {Goodput: 106}, failed}, 106},
		{[]Trial{failed}, 0},
	} {
		if best, found := Best(c.trials); best.Goodput != c.want || found != (c.want != 0) {
			t.Errorf("got %v and %v, want %v", best.Goodput, found, c.want)
		}
	}
}

func TestMeanCommandCountsWholeCommandsInItsSpan(t *testing.T) {
	at := time.UnixMilli
	log := eventLog{events: []trace.Event{
		{Layer: trace.Reader, Time: at(5), Out: true}, {Layer: trace.Reader, Time: at(11)}, // began too early
		{Layer: trace.Reader, Time: at(12), Out: true}, {Layer: trace.PDU, Time: at(13)}, {Layer: trace.Reader, Time: at(14)},
		{Layer: trace.Reader, Time: at(15)}, // a second reply
		{Layer: trace.Reader, Time: at(20), Out: true}, {Layer: trace.Reader, Time: at(24)},
		{Layer: trace.Reader, Time: at(29), Out: true}, {Layer: trace.Reader, Time: at(99)}, // ended too late
	}}
	if got := log.meanCommand(at(10), at(30)); got != 3*time.Millisecond {
		t.Errorf("got %v", got)
	}
	if got := log.meanCommand(at(100), at(200)); got != 0 {
		t.Errorf("with no command: %v", got)
	}
}
