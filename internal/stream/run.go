package stream

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/session"
)

// retryGap is the pause after a session that was of no use, or a fault of the reader.
const retryGap = 500 * time.Millisecond

// Run opens s with the first peer that comes, and carries it until it is over. It returns why s did
// not open, or was cut, and s is cut in either case. When ctx ends, so does s.
func Run(ctx context.Context, endpoint *session.Endpoint, r session.Request, s *Stream, o Options) error {
	j := newJob(&table{timeout: o.ResumeTimeout}, o.Observer)
	e := j.table.add(s)

	untilSettled, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		e.stream.AwaitSettled(untilSettled)
		stop()
	}()

	err := j.carryOne(untilSettled, endpoint, r, e)
	neverOpened := !s.isOpened() && !s.isOver()
	s.Abort(err)
	j.table.settle(e)
	if neverOpened {
		return err
	}
	return s.Err()
}

// carryOne runs sessions until the stream has settled, or cannot open.
func (j *job) carryOne(ctx context.Context, endpoint *session.Endpoint, r session.Request, e *entry) error {
	lastFailure := ""
	for {
		err := j.do(ctx, endpoint, r)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if e.stream.isSettled() || j.table.unsettled() == nil {
			return err // the stream is over, or no peer has it and so there is none to wait for
		}

		r.Timeout = 0 // from here on the stream's own timer ends the wait
		if errors.Is(err, link.ErrLost) || errors.Is(err, session.ErrNoPeer) || errors.Is(err, errSessionUsedUp) {
			continue
		}
		// Another peer's touch, or a fault of the reader, must not end the stream.
		j.table.noteFailure(err)
		if j.Failed != nil && err.Error() != lastFailure {
			j.Failed(err)
		}
		lastFailure = err.Error()
		_ = pause.For(ctx, retryGap)
	}
}
