package stream

import (
	"context"
	"sync/atomic"

	"nfcsec/internal/reader"
	"nfcsec/internal/session"
)

// A Listener takes new streams from any peer, while it keeps the others for their own peers. It hands
// each to Observer.Opened.
type Listener struct {
	job      *job
	capacity atomic.Int32
}

// NewListener makes a listener that holds up to capacity streams at once.
func NewListener(capacity int, o Options) *Listener {
	l := new(Listener)
	l.capacity.Store(int32(min(capacity, MaxStreams)))
	t := &table{timeout: o.ResumeTimeout, capacity: func() int { return int(l.capacity.Load()) }}
	l.job = newJob(t, o.Observer)
	return l
}

// Serve runs sessions until one has ended for good, and is then to be called again. It returns that session's
// stream, or else the failure of the peer or the reader. When ctx ends, so does every stream.
func (l *Listener) Serve(ctx context.Context, endpoint *session.Endpoint, r session.Request) (*Stream, error) {
	r.Timeout = 0
	err := l.job.do(ctx, endpoint, r)
	if ctx.Err() != nil {
		l.job.table.cutAll(context.Cause(ctx))
		return nil, ctx.Err()
	}
	last := l.job.last
	wentToStream := last != nil && last.stream.isOpened() && (isBreak(err) || last.stream.isOver())
	if wentToStream && !reader.Faulty(err) {
		return last.stream, nil
	}
	return nil, err
}

// StopAccepting refuses new streams from now on.
func (l *Listener) StopAccepting() { l.capacity.Store(0) }

// Idle reports whether no stream wants another session.
func (l *Listener) Idle() bool { return l.job.table.unsettled() == nil }

// AwaitIdle returns when that is so.
func (l *Listener) AwaitIdle() {
	for {
		e := l.job.table.unsettled()
		if e == nil {
			return
		}
		e.stream.AwaitSettled(context.Background())
	}
}

// CutAll cuts every stream.
func (l *Listener) CutAll(cause error) { l.job.table.cutAll(cause) }
