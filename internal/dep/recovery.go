package dep

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
)

const (
	// The Initiator gives up after this many frames in a row, and this long, without any answer,
	minSilentFrames = 3
	minSilence      = 2 * time.Second
	// or after this many mishaps of any kind with one frame; a third of them will do, if they took long.
	maxMishaps   = 24
	longStruggle = 8 * time.Second
	// It is stuck once a frame has failed this often with the Target there. Until full frames have
	// crossed, it then soon gives up for a way that works.
	stuckFailures = 3
	shortStruggle = 4 * time.Second

	// fifoSize is the longest frame that a PN532 Target is sure to keep while its host is not reading.
	fifoSize = 64
	maxGuard = 250 * time.Millisecond
)

// A struggle is the recovery of one frame so far.
type struggle struct {
	began, lastHeard time.Time
	mishaps          int
	silent           int // frames in a row without any answer
	failures         int // mishaps just after the Target was heard
}

func newStruggle() struggle { return struggle{began: time.Now(), lastHeard: time.Now()} }

// note takes the outcome of one frame.
func (s *struggle) note(err error) {
	if s.silent++; !errors.Is(err, ErrTimeout) {
		s.silent, s.lastHeard = 0, time.Now()
	}
	if err != nil {
		if s.mishaps++; s.silent <= 1 {
			s.failures++
		}
	}
}

func (s *struggle) stuck() bool { return s.failures >= stuckFailures && s.silent <= 1 }

// over reports whether to give up the link.
func (s *struggle) over(info link.Info) bool {
	took, silentFrames := time.Since(s.began), minSilentFrames
	if !info.Heard {
		silentFrames-- // there is little to lose yet
	}
	return s.mishaps > maxMishaps || s.mishaps >= maxMishaps/3 && took >= longStruggle ||
		s.silent >= silentFrames && time.Since(s.lastHeard) >= minSilence ||
		s.stuck() && !info.Proven() && (took >= shortStruggle || s.failures >= maxMishaps/2)
}

// A guard is a pause before long frames, for a Target that misses them unless its host is reading.
// It is as long as an ATN's round trip, and lasts longer each time that it is needed again.
type guard struct {
	pause      time.Duration
	left, span int // in frames
}

func (g *guard) missed(atnTook time.Duration) {
	g.pause, g.span = min(atnTook, maxGuard), min(8*g.span+8, 1<<20)
	g.left = g.span
}

func (g *guard) wait(ctx context.Context) {
	if g.left == 0 {
		g.span = max(g.span-1, 0)
		return
	}
	g.left--
	_ = pause.For(ctx, g.pause)
}
