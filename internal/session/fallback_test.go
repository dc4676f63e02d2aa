package session

import (
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
)

var (
	allRoutes = []reader.Route{reader.Raw, reader.Firmware, reader.APDU}
	now       = time.Unix(1e9, 0)
)

// The choices of an Initiator with allRoutes.
const (
	raw = iota
	rawSmall
	raw106
	raw106Small
	firmware
	firmwareSmall
	apdu
	apduSmall
)

// What a link may have done.
var (
	silent       = link.Info{}
	heard        = link.Info{Heard: true}
	fewFull      = link.Info{Heard: true, FullParts: 2}
	manyFull     = link.Info{Heard: true, FullParts: 50}
	stuck        = link.Info{Heard: true, Stuck: true}
	stuckAndFull = link.Info{Heard: true, Stuck: true, FullParts: 50}
)

// inState completes the changing fields of a fallback with those of an Initiator that has allRoutes.
func inState(f fallback) fallback {
	fresh := newFallback(link.Initiator, allRoutes, Settings{})
	f.choices, f.lossLimit = fresh.choices, fresh.lossLimit
	return f
}

func TestFallbackAfterLink(t *testing.T) {
	soon, later, restart := now.Add(lossExpiry), now.Add(earlyLossExpiry), now.Add(restartAfter)
	for _, tc := range []struct {
		name     string
		before   fallback
		info     link.Info
		outcome  outcome
		want     fallback
		fellBack bool
	}{
		{"a stuck link takes a step at once", fallback{}, stuck, lost, fallback{current: rawSmall}, true},
		{"a stuck link does so though the job went on", fallback{}, stuck, lostAfterProgress, fallback{current: rawSmall}, true},
		{"a stuck link does so after full frames to no purpose", fallback{}, stuckAndFull, lost, fallback{current: rawSmall}, true},
		{
			"a stuck link that carried much of the job is a lift",
			fallback{}, stuckAndFull, lostAfterProgress, fallback{heard: true, proven: true}, false,
		},
		{
			"a stuck link confirms the steps before it",
			fallback{current: rawSmall, steppedOnLossesOnly: true}, stuck, lost, fallback{current: raw106}, true,
		},
		{
			"a step forgets what the old settings did",
			fallback{heard: true, proven: true, losses: 2, restartAt: restart}, stuck, lost, fallback{current: rawSmall}, true,
		},
		{
			"a stuck route is not given up for later peers",
			fallback{current: raw106Small, fastest: raw106Small}, stuck, lost, fallback{current: firmware, fastest: raw106Small}, true,
		},
		{"the last settings lead to the first", fallback{current: apduSmall, fastest: firmware}, stuck, lost, fallback{}, true},

		{
			"a good session keeps its settings for a while",
			fallback{current: raw106, losses: 2}, manyFull, finished, fallback{current: raw106, heard: true, restartAt: restart}, false,
		},

		{
			"steps from losses are undone when a good link is lost too",
			fallback{current: rawSmall, steppedOnLossesOnly: true}, manyFull, lostAfterProgress,
			fallback{steppedOnLossesOnly: true, retriedFastest: true}, false,
		},
		{
			"steps are undone only once",
			fallback{current: rawSmall, steppedOnLossesOnly: true, retriedFastest: true}, manyFull, lostAfterProgress,
			fallback{current: rawSmall, steppedOnLossesOnly: true, retriedFastest: true, heard: true, proven: true}, false,
		},
		{
			"steps from a stuck link are not undone",
			fallback{current: rawSmall}, manyFull, lostAfterProgress, fallback{current: rawSmall, heard: true, proven: true}, false,
		},
		{
			"steps are not undone before a link has worked",
			fallback{current: rawSmall, steppedOnLossesOnly: true}, heard, lost,
			fallback{current: rawSmall, steppedOnLossesOnly: true, heard: true, losses: 1, lossesExpireAt: soon}, false,
		},

		{"a loss with proven settings is a lift", fallback{proven: true}, heard, lost, fallback{heard: true, proven: true}, false},
		{"a loss after progress in full frames is a lift", fallback{}, fewFull, lostAfterProgress, fallback{heard: true}, false},
		{"a loss before a PDU is a lift if an earlier link had one", fallback{heard: true}, silent, lost, fallback{heard: true}, false},

		{"a loss after full frames with no progress counts", fallback{}, fewFull, lost, fallback{heard: true, losses: 1, lossesExpireAt: soon}, false},
		{"a loss after progress in short frames counts", fallback{}, heard, lostAfterProgress, fallback{heard: true, losses: 1, lossesExpireAt: soon}, false},
		{"a loss before a PDU counts for longer", fallback{}, silent, lost, fallback{losses: 1, lossesExpireAt: later}, false},
		{"the third loss is not yet enough", fallback{losses: 2}, heard, lost, fallback{heard: true, losses: 3, lossesExpireAt: soon}, false},
		{
			"the fourth loss takes a step",
			fallback{losses: 3}, heard, lost, fallback{current: rawSmall, steppedOnLossesOnly: true, lossesExpireAt: soon}, true,
		},
		{
			"losses after a stuck link leave its step confirmed",
			fallback{current: rawSmall, losses: 3}, heard, lost, fallback{current: raw106, lossesExpireAt: soon}, true,
		},
		{
			"losses before a PDU skip smaller frames",
			fallback{losses: 3}, silent, lost, fallback{current: raw106, steppedOnLossesOnly: true, lossesExpireAt: later}, true,
		},
		{
			"a route that carried nothing is given up for later peers",
			fallback{current: raw106, fastest: raw106, losses: 3}, silent, lost,
			fallback{current: firmware, fastest: firmware, steppedOnLossesOnly: true, lossesExpireAt: later}, true,
		},
		{
			"a route is not given up for what its slower settings did",
			fallback{current: raw106, losses: 3}, silent, lost, fallback{current: firmware, lossesExpireAt: later}, true,
		},
		{
			"NFC-DEP is never given up for APDUs, which last only for a while",
			fallback{current: firmware, fastest: firmware, losses: 3}, silent, lost,
			fallback{current: apdu, fastest: firmware, steppedOnLossesOnly: true, lossesExpireAt: later, restartAt: restart}, true,
		},
		{
			"with nothing else left, losses before a PDU try smaller frames",
			fallback{current: apdu, losses: 3}, silent, lost, fallback{current: apduSmall, lossesExpireAt: later, restartAt: restart}, true,
		},
		{
			"the firmware route has two losses after a PDU",
			fallback{current: firmware, losses: 1}, heard, lost, fallback{current: firmwareSmall, lossesExpireAt: soon}, true,
		},
		{
			"the firmware route has the usual number before a PDU",
			fallback{current: firmware, losses: 1}, silent, lost, fallback{current: firmware, losses: 2, lossesExpireAt: later}, false,
		},
	} {
		got, fellBack := inState(tc.before).afterLink(endedLink{tc.info, tc.outcome, now})
		if !reflect.DeepEqual(got, inState(tc.want)) || fellBack != tc.fellBack {
			got.choices = nil
			t.Errorf("%s:\n got %+v, %v\nwant %+v, %v", tc.name, got, fellBack, tc.want, tc.fellBack)
		}
	}
}

func TestFallbackBeforeAttempt(t *testing.T) {
	past, future := now.Add(-time.Second), now.Add(time.Second)
	for _, tc := range []struct {
		name         string
		before, want fallback
	}{
		{"a restart is due", fallback{current: apdu, fastest: firmware, restartAt: past}, fallback{current: firmware, fastest: firmware}},
		{"a restart is not yet due", fallback{current: apdu, restartAt: future}, fallback{current: apdu, restartAt: future}},
		{"no restart is planned", fallback{current: raw106}, fallback{current: raw106}},
		{"the fastest settings keep their record", fallback{heard: true, restartAt: past}, fallback{heard: true, restartAt: past}},
	} {
		if got := tc.before.beforeAttempt(now); !reflect.DeepEqual(got, tc.want) {
			t.Errorf("%s: %+v", tc.name, got)
		}
	}
}

func TestFallbackAfterActivation(t *testing.T) {
	past, future := now.Add(-time.Second), now.Add(time.Second)
	for _, tc := range []struct {
		name         string
		before, want fallback
	}{
		{"a peer that is back at once keeps its losses", fallback{losses: 2, lossesExpireAt: future}, fallback{losses: 2, lossesExpireAt: future}},
		{"a peer that is back later was lifted", fallback{losses: 2, lossesExpireAt: past}, fallback{lossesExpireAt: past}},
		{"a peer cancels the restart", fallback{restartAt: future}, fallback{}},
	} {
		if got := tc.before.afterActivation(now); !reflect.DeepEqual(got, tc.want) {
			t.Errorf("%s: %+v", tc.name, got)
		}
	}
}

func TestFallbackWithOneChoiceReportsNoChange(t *testing.T) {
	f := newFallback(link.Initiator, allRoutes, Settings{NoFallback: true, FirstRoute: reader.Firmware})
	for _, info := range []link.Info{stuck, heard, heard, heard, heard} {
		var fellBack bool
		f, fellBack = f.afterLink(endedLink{info, lost, now})
		if fellBack || f.params() != (LinkParams{Route: reader.Firmware}) {
			t.Fatalf("after %+v: %+v, %v", info, f.params(), fellBack)
		}
	}
}

func TestFallbackStartsAsItsSettingsSay(t *testing.T) {
	f := newFallback(link.Initiator, allRoutes, Settings{FirstRoute: reader.Firmware})
	if f.current != firmware || f.fastest != firmware || !f.anyCarrier {
		t.Errorf("%+v", f)
	}
	f = newFallback(link.Target, []reader.Route{reader.APDU}, Settings{})
	if f.lossLimit >= initiatorLossLimit || f.anyCarrier {
		t.Errorf("%+v", f)
	}
}

func TestFallbackChoices(t *testing.T) {
	for _, tc := range []struct {
		role   link.Role
		routes []reader.Route
		opts   link.Options
		want   string
	}{
		{
			link.Initiator, allRoutes, link.Options{},
			"[{raw 0 0} {raw 0 64} {raw 106 0} {raw 106 64} {firmware 0 0} {firmware 0 64} {apdu 0 0} {apdu 0 64}]",
		},
		{
			link.Target, allRoutes, link.Options{},
			"[{raw 0 0} {firmware 0 0} {raw 0 64} {firmware 0 64} {raw 106 0} {firmware 106 0} {raw 106 64} {firmware 106 64}]",
		},
		{link.Target, []reader.Route{reader.APDU}, link.Options{}, "[{apdu 0 0} {apdu 0 64}]"},
		{link.Initiator, allRoutes[:1], link.Options{MaxRate: link.Rate106, FrameSize: 64}, "[{raw 0 0}]"},
	} {
		if got := fmt.Sprint(listParams(tc.role, slices.Clone(tc.routes), tc.opts)); got != tc.want {
			t.Errorf("the %s on %v: %s", tc.role, tc.routes, got)
		}
	}
}

func TestLinkParamsOnlyTightenTheUsersLimits(t *testing.T) {
	user := link.Options{MaxRate: link.Rate212, FrameSize: 128}
	if got := (LinkParams{}).limit(user); got.MaxRate != link.Rate212 || got.FrameSize != 128 {
		t.Errorf("%+v", got)
	}
	if got := (LinkParams{Rate: link.Rate106, FrameSize: 64}).limit(user); got.MaxRate != link.Rate106 || got.FrameSize != 64 {
		t.Errorf("%+v", got)
	}
}
