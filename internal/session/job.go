package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/reader"
)

// reopenGap is the pause between two tries at opening a reader that is away.
const reopenGap = 200 * time.Millisecond

// Job is work that may take several touches.
type Job interface {
	// Run works on one session.
	Run(ctx context.Context, s *Session) error
	// Resumable reports whether another session could go on where the last one broke off.
	Resumable() bool
	// Progress grows as work gets done.
	Progress() int64
}

// Do runs a job. When the link is lost or the reader is unplugged, and the job can go on, it waits for
// the next touch. The timeout starts afresh only after progress, so a peer cannot hold it by touching alone.
func (e *Endpoint) Do(ctx context.Context, r Request, job Job) error {
	w := newWait(r.Timeout)
	begun := job.Progress() > 0
	for {
		before := job.Progress()
		s, err := e.establish(ctx, r.Sec, w)
		if err == nil {
			begun = true
			err = e.runOnce(ctx, job, s)
		}

		unplugged := begun && reader.Unplugged(err)
		interrupted := unplugged || errors.Is(err, link.ErrLost)
		timedOut := errors.Is(err, ErrNoPeer)
		if !interrupted || timedOut || !job.Resumable() {
			return err
		}

		progressed := job.Progress() > before
		if progressed {
			w = newWait(r.Timeout)
		}
		if s != nil || errors.Is(err, link.ErrLost) { // a reader that is unplugged in a wait says nothing of the peer
			w.noteInterruption(err, progressed)
		}
		if e.settings.Interrupted != nil {
			e.settings.Interrupted(err)
		}
		if unplugged {
			if err := e.awaitReader(ctx, w); err != nil {
				return err
			}
		}
	}
}

// runOnce runs the job on one session, and ends that.
func (e *Endpoint) runOnce(ctx context.Context, job Job, s *Session) error {
	before := job.Progress()
	err := runRecovering(ctx, job, s)
	switch {
	case !errors.Is(err, link.ErrLost):
		s.end(ctx, finished)
	case job.Progress() > before:
		s.end(ctx, lostAfterProgress)
	default:
		s.end(ctx, lost)
	}
	return e.closeIfFaulty(err)
}

func runRecovering(ctx context.Context, job Job, s *Session) (err error) {
	defer recoverInto(&err)
	return job.Run(ctx, s)
}

// awaitReader opens the reader when it is back, or at the deadline says why it cannot.
func (e *Endpoint) awaitReader(ctx context.Context, w *wait) error {
	for {
		if err := pause.For(ctx, reopenGap); err != nil {
			return err
		}
		err := e.ensureOpen(ctx)
		if !reader.Faulty(err) {
			return err
		}
		if w.expired() {
			return fmt.Errorf("the reader did not come back within %v: %w", w.timeout, err)
		}
	}
}
