package dep

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
)

// The limits on the Initiator's retries of one frame. Each group belongs to one rule of shouldGiveUp.
const (
	maxErrors = 24

	slowErrors     = 8
	slowErrorsTime = 8 * time.Second

	goneTimeouts         = 3
	goneTimeoutsAtOutset = 2 // before the first PDU, when there is little to lose
	goneSilence          = 2 * time.Second

	stuckFailures       = 3
	maxUnprovenFailures = 12
	maxUnprovenTime     = 4 * time.Second
)

// maxLateAnswers is how many answers to earlier frames the Initiator skips after one frame.
const maxLateAnswers = 24

// retryState is what has happened so far in the attempts to get one frame answered.
type retryState struct {
	began      time.Time
	lastHeard  time.Time // when the Target last answered, even with a damaged frame
	errorCount int       // timeouts and damaged answers
	timeouts   int       // in a row
	failures   int       // errors that came while the Target was present
}

func newRetryState() retryState {
	now := time.Now()
	return retryState{began: now, lastHeard: now}
}

// record takes the outcome of one frame.
func (r *retryState) record(err error) {
	if errors.Is(err, ErrTimeout) {
		r.timeouts++
	} else {
		r.timeouts = 0
		r.lastHeard = time.Now()
	}
	if err == nil {
		return
	}
	r.errorCount++
	if r.targetPresent() {
		r.failures++
	}
}

// targetPresent reports whether the Target answered the last frame or the one before it.
func (r *retryState) targetPresent() bool { return r.timeouts <= 1 }

// stuck reports whether the frame keeps failing although the Target is there.
func (r *retryState) stuck() bool { return r.failures >= stuckFailures && r.targetPresent() }

// shouldGiveUp reports whether to end the link instead of retrying.
func (r *retryState) shouldGiveUp(info link.Info) bool {
	return r.tooManyErrors() || r.tooSlow() || r.targetGone(info) || r.needsFallback(info)
}

func (r *retryState) tooManyErrors() bool { return r.errorCount > maxErrors }

// tooSlow lowers the limit on errors for a link on which each of them takes long.
func (r *retryState) tooSlow() bool {
	return r.errorCount >= slowErrors && time.Since(r.began) >= slowErrorsTime
}

// targetGone reports whether the Target has been silent for several frames and for some time.
func (r *retryState) targetGone(info link.Info) bool {
	limit := goneTimeouts
	if !info.Heard {
		limit = goneTimeoutsAtOutset
	}
	return r.timeouts >= limit && time.Since(r.lastHeard) >= goneSilence
}

// needsFallback ends a stuck link early if its settings have not yet been shown to work, so that
// slower ones can be tried.
func (r *retryState) needsFallback(info link.Info) bool {
	if !r.stuck() || info.Proven() {
		return false
	}
	return r.failures >= maxUnprovenFailures || time.Since(r.began) >= maxUnprovenTime
}

const (
	// fifoSize is the longest frame that a PN532 Target is sure to keep while its host is not reading.
	fifoSize = 64

	maxDelay = 250 * time.Millisecond
	// The first miss delays spanFactor long frames, and each further miss about that many times more.
	spanFactor = 8
	maxSpan    = 1 << 20
)

// A longFrameDelay is a pause before long frames, for a Target that misses them unless its host is
// already reading. It applies to a span of frames after a miss.
type longFrameDelay struct {
	duration time.Duration
	span     int // how many frames the last miss delayed, less those sent without delay since
	left     int // how many frames are still to be delayed
}

// start begins a span after a miss. An ATN's round trip shows how long the Target's host needs.
func (d *longFrameDelay) start(atnRoundTrip time.Duration) {
	d.duration = min(atnRoundTrip, maxDelay)
	d.span = min(spanFactor*(d.span+1), maxSpan)
	d.left = d.span
}

// wait is called before each long frame.
func (d *longFrameDelay) wait(ctx context.Context) {
	if d.left == 0 {
		d.span = max(d.span-1, 0)
		return
	}
	d.left--
	_ = pause.For(ctx, d.duration) // The exchange that follows reports an ended context.
}
