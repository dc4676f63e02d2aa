package main

import (
	"math"
	"testing"
	"time"
)

func TestProgressLine(t *testing.T) {
	resumed := progress{base: 4000, done: 6000, total: 12000, inBytes: true}
	stream := progress{done: 6000, total: -1, inBytes: true}
	for _, c := range []struct {
		progress progress
		width    int
		want     string
	}{
		{resumed, 79, " 50% |############             | (6.0 kB/12.0 kB, 1.0 kB/s) [2s:6s]"},
		{resumed, 35, " 50% |######       | 6.0 kB [2s:6s]"},
		{resumed, 23, " 50% |####    | [2s:6s]"},
		{resumed, 15, " 50% |####    |"},
		{resumed, 4, " 50%"},
		{resumed, 3, ""},
		{stream, 79, "6.0 kB, 3.0 kB/s [2s]"},
		{stream, 10, "6.0 kB"},
		{progress{done: 1, total: 5}, 79, " 20% |#####                    | (1/5, 0.5/s) [2s:8s]"},
		{progress{total: 5}, 79, "  0% |                         | (0/5)"},
	} {
		now := c.progress.began.Add(2 * time.Second)
		if got := c.progress.line(now, c.width); got != c.want {
			t.Errorf("in %d columns: got %q, want %q", c.width, got, c.want)
		}
	}
}

func TestProgressLineFitsAnyWidth(t *testing.T) {
	amounts := []int64{-1, 0, 1, 999_999, math.MaxInt64}
	for _, done := range amounts {
		for _, total := range amounts {
			for _, elapsed := range []time.Duration{0, time.Second, 2000 * time.Hour} {
				p := progress{done: done, total: total, inBytes: true}
				for width := range 130 {
					if line := p.line(p.began.Add(elapsed), width); len(line) > width {
						t.Fatalf("%q is wider than %d columns", line, width)
					}
				}
			}
		}
	}
}
