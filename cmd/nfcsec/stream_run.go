package main

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/stream"
)

// A streamHandler reads and writes one stream, which may not have a peer yet. It leaves the stream
// over, or about to be.
type streamHandler func(context.Context, *stream.Stream) error

func (a *app) streamOptions() stream.Options {
	return stream.Options{
		ResumeTimeout: a.cfg.Timeout,
		Observer: stream.Observer{
			Opened:      func(s *stream.Stream) { a.announce(s.Peer().Session) },
			Resumed:     func(*stream.Stream) { a.notice("the stream goes on") },
			Failed:      func(err error) { a.notice("%v; still waiting for the next touch", err) },
			Unconfirmed: func() { a.notice("all has arrived, but the peer may not know that; touch again, so that it does") },
		},
	}
}

// runOneStream carries one stream while its handler runs.
func (a *app) runOneStream(ctx context.Context, e endpoint, handle streamHandler) error {
	s := stream.New()
	handled := make(chan error, 1)
	go func() { handled <- handle(ctx, s) }()
	streamErr := stream.Run(ctx, e.Endpoint, e.request, s, a.streamOptions())
	handlerErr := <-handled
	if s.Peer().Session == nil {
		return firstCause(handlerErr, streamErr)
	}
	return a.reportStream(s, firstCause(handlerErr, streamErr))
}

// firstCause prefers a cut to what the handler made of it, unless the handler's own failure led to the cut.
func firstCause(handlerErr, streamErr error) error {
	if streamErr == nil || errors.Is(streamErr, errLocalFailure) {
		return handlerErr
	}
	return streamErr
}

type streamReport struct {
	sessionReport
	Kind     string    `json:"kind"`
	Sent     int64     `json:"sent"`
	Received int64     `json:"received"`
	Time     time.Time `json:"time"`
}

// reportStream gives the result of a stream that is over, or returns its failure.
func (a *app) reportStream(s *stream.Stream, err error) error {
	peer := describe(s.Peer().Session)
	if err != nil {
		return sessionError{err, peer}
	}

	if s.Dropped() {
		a.warn("the peer stopped reading, so not all that was written for it was sent")
	}
	report := streamReport{sessionReport: peer, Kind: "connection", Time: resultTime()}
	report.Sent, report.Received = s.Counts()
	if a.json {
		printJSON(a.console, report)
	}
	a.notice("sent %s and received %s", size(report.Sent), size(report.Received))
	return nil
}
