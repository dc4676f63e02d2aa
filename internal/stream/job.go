package stream

import (
	"context"
	"crypto/x509"
	"errors"
	"sync/atomic"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/session"
)

// abortWait is how long a session has to tell the peer that this end has cut a stream.
const abortWait = 2 * time.Second

// Peer is the other end of a session, as far as a stream needs to know it.
type Peer struct {
	Role        link.Role // of this end
	Fingerprint [16]byte
	// Identity tells authenticated peers apart, and is empty for any other.
	Identity string
	Cert     *x509.Certificate
	// Session has the rest, for reports. It must not be used to send or receive.
	Session *session.Session
}

// Options are the same for all the streams of one end.
type Options struct {
	// ResumeTimeout is how long a stream waits for the next touch; zero is for ever.
	ResumeTimeout time.Duration
	Observer
}

// Observer is told what happens to streams, on the goroutine that runs their sessions. Any field may be nil.
type Observer struct {
	// Opened is called once for each stream, when a peer has it, and Resumed at each later touch.
	Opened, Resumed func(*Stream)
	// Failed is told of a failure that does not end the wait for a stream's own peer.
	Failed func(error)
	// Unconfirmed is called when a stream is complete, and its peer may need another touch to learn that.
	Unconfirmed func()
}

// A job is the session.Job that carries the streams of a table.
type job struct {
	table *table
	Observer
	maxTurns int

	answers int64
	// last is the stream of the last session, if that had one.
	last *entry
	// inSession is set while the peer could still be told something.
	inSession atomic.Bool
}

func newJob(t *table, o Observer) *job { return &job{table: t, Observer: o, maxTurns: maxTurns} }

// do runs sessions until one ends other than by a loss that its stream outlasts. When ctx ends it cuts
// every stream, and gives a session a moment to say so, lest the peer wait for another touch.
func (j *job) do(ctx context.Context, endpoint *session.Endpoint, r session.Request) error {
	sessions, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	j.last = nil
	defer j.inSession.Store(false)
	stop := context.AfterFunc(ctx, func() {
		j.table.cutAll(context.Cause(ctx))
		if j.inSession.Load() {
			_ = pause.For(sessions, abortWait)
		}
		cancel()
	})
	defer stop()
	err := endpoint.Do(sessions, r, j)
	if errors.Is(err, session.ErrPanic) && j.inSession.Load() {
		j.table.cutAll(err) // no offset can be trusted after that
	}
	return err
}

func (j *job) Progress() int64 { return j.answers }

func (j *job) Resumable() bool { return j.last == nil || !j.last.stream.isOver() }

func (j *job) Run(ctx context.Context, s *session.Session) error {
	peer := Peer{Role: s.Role, Fingerprint: s.Fingerprint, Identity: s.Identity, Cert: s.PeerCert, Session: s}
	j.inSession.Store(true)
	err := j.carry(ctx, s, peer)
	if isLoss(err) {
		j.inSession.Store(false)
	}
	return err
}

// carry runs one session.
func (j *job) carry(ctx context.Context, channel Channel, peer Peer) error {
	a := &agreement{table: j.table, channel: channel, peer: peer}
	result, err := a.run(ctx)
	e := result.entry
	if err == nil {
		err = j.converse(ctx, a, result)
	} else {
		e = a.pending
	}
	if errors.Is(err, ErrProtocol) {
		channel.Abort(ctx, abortViolation)
	}

	j.last = e
	switch {
	case e == nil:
		return err
	case err == nil:
		j.table.settle(e)
	case result.entry == nil:
		j.keepAfterFailedProposal(e, peer, err)
	case isBreak(err):
		j.pause(e, err)
	default:
		e.stream.Abort(err)
		j.table.settle(e)
	}
	return err
}

// keepAfterFailedProposal is for a session that failed while the peer's answer was due. This may not
// have been the stream's own peer, so the stream goes on waiting.
func (j *job) keepAfterFailedProposal(e *entry, peer Peer, err error) {
	mayHaveArrived := isLoss(err)
	if mayHaveArrived || e.stream.isOpened() {
		j.pause(e, err)
		return
	}
	j.table.withdraw(e, peer)
}

func (j *job) pause(e *entry, cause error) {
	j.table.pause(e, cause)
	if e.stream.isComplete() && !e.stream.isSettled() && j.Unconfirmed != nil {
		j.Unconfirmed()
	}
}

// converse takes turns on the stream that was agreed on.
func (j *job) converse(ctx context.Context, a *agreement, result agreed) error {
	e := result.entry
	j.table.attach(e)
	d := newDialogue(a.channel, e.stream, j.maxTurns, func() {
		j.answers++
		j.table.answered(e)
	})
	if err := e.stream.rewindTo(result.peers.Received); err != nil {
		return err
	}
	if err := d.take(result.peers); err != nil {
		return err
	}
	j.announce(e.stream, a.peer)

	if result.accept == 0 {
		return d.answer(ctx, result.peers)
	}
	d.hold(ctx, result.peers)
	acceptance := a.acceptance(result)
	if err := a.send(ctx, acceptance); err != nil {
		return err
	}
	return d.awaitAnswer(ctx, acceptance.Turn)
}

func (j *job) announce(s *Stream, peer Peer) {
	tell := j.Resumed
	if s.open(peer) {
		tell = j.Opened
	}
	if tell != nil {
		tell(s)
	}
}
