package diag

import (
	"slices"
	"testing"
	"time"
)

func TestPercentilesAndHistogram(t *testing.T) {
	s := &Soak{Latencies: []time.Duration{10, 10, 11, 12, 13, 14, 15, 20, 30, 49}}
	for p, want := range map[float64]time.Duration{0: 10, 50: 13, 90: 30, 99: 49, 100: 49} {
		if got := s.Percentile(p); got != want {
			t.Errorf("percentile %v: %d, want %d", p, got, want)
		}
	}
	if got, want := s.Histogram(4), []Bucket{{20, 7}, {30, 1}, {40, 1}, {50, 1}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
