package systemtest

import (
	"fmt"
	"testing"
	"time"

	"nfcsec/internal/reader"
)

// timeOf returns how long 20 kB takes, from opening the readers to closing them.
func timeOf(tb testing.TB, initiator, target readerRoute, from int) time.Duration {
	s, start := newSetup(tb, initiator, target, "pid2-sch"), time.Now()
	s.mustMove(from, noise(20_000))
	return time.Since(start)
}

var (
	transparent, plain, asCard = readerRoute{"acr1252u", reader.Transparent}, readerRoute{"plain", reader.APDU}, readerRoute{"acr122u", reader.APDU}
	touchatag                  = readerRoute{"touchatag", reader.Raw}
	slowness                   = []string{"slow=5ms", "slow=30ms"}
)

// pairs has every pair of routes. released is its milliseconds in the first release, under each
// slowness, from the Initiator and then from the Target.
var pairs = []struct {
	initiator, target readerRoute
	released          []int64
}{
	{raw, raw, []int64{5254, 11554, 5251, 11551}},
	{raw, firmware, []int64{6695, 18645, 5423, 12598}},
	{firmware, raw, []int64{5918, 15068, 8043, 25393}},
	{firmware, firmware, []int64{4755, 9730, 4753, 9728}},
	{transparent, raw, []int64{5437, 11567, 5434, 11564}},
	{transparent, firmware, []int64{7212, 18967, 5691, 12671}},
	{touchatag, touchatag, []int64{6623, 19023, 6620, 19020}},
	{plain, asCard, nil},
	{asCard, asCard, nil},
}

// The bubble's clock counts the models' time, and none of this machine's.
func TestSpeedOfEveryPairOfRoutes(t *testing.T) {
	for _, p := range pairs {
		var took []int64
		for i := range 2 * len(slowness) {
			inBubble(t, func(t *testing.T) {
				took = append(took, timeOf(t, p.initiator.with(slowness[i%2]), p.target.with(slowness[i%2]), i/2).Milliseconds())
			})
			// The apdu route has to reach 80% of raw frames. The others may take one exchange more than in the first release.
			slowerThanRaw := p.released == nil && took[i]*80 > pairs[0].released[i]*100
			slowerThanReleased := p.released != nil && took[i]*1000 > p.released[i]*1015
			if slowerThanRaw || slowerThanReleased {
				t.Errorf("%v to %v is too slow in column %d", p.initiator, p.target, i)
			}
		}
		t.Log(p.initiator, p.target, took, "ms")
	}
}

// BenchmarkRoutes takes the same times on the real clock.
func BenchmarkRoutes(b *testing.B) {
	for _, p := range pairs {
		for _, slow := range slowness {
			b.Run(fmt.Sprintf("%s-%s/%s-%s/%s", p.initiator.model, p.initiator.route, p.target.model, p.target.route, slow), func(b *testing.B) {
				var took time.Duration
				for b.Loop() {
					took = timeOf(b, p.initiator.with(slow), p.target.with(slow), 0)
				}
				b.ReportMetric(20/took.Seconds(), "kB/s")
			})
		}
	}
}
