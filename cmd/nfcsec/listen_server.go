package main

import (
	"context"
	"errors"
	"sync"
	"time"

	"nfcsec/internal/stream"
)

// slotWait is how long a new stream waits for the handler of an old one to end.
const slotWait = time.Second

var errTooManyHandlers = errors.New("too many earlier connections are still being handled")

// A streamServer runs a handler on each stream of a listener.
type streamServer struct {
	app      *app
	ctx      context.Context
	cancel   context.CancelFunc
	listener *stream.Listener
	handle   streamHandler
	// slots has an element for each handler that runs. One may outlast its stream.
	slots    chan struct{}
	handlers sync.WaitGroup
}

func (a *app) newStreamServer(ctx context.Context, capacity int, handle streamHandler) *streamServer {
	server := &streamServer{app: a, handle: handle, slots: make(chan struct{}, capacity)}
	server.ctx, server.cancel = context.WithCancel(ctx)
	options := a.streamOptions()
	announce := options.Opened
	options.Opened = func(s *stream.Stream) {
		announce(s)
		server.start(s)
	}
	server.listener = stream.NewListener(capacity, options)
	return server
}

func (server *streamServer) serveOne(e endpoint) error {
	if server.listener.Idle() {
		// A peer that came while every handler is busy would only be turned away.
		select {
		case server.slots <- struct{}{}:
			<-server.slots
		case <-server.ctx.Done():
		}
	}
	s, err := server.listener.Serve(server.ctx, e.Endpoint, e.request)
	if s != nil {
		server.app.signalOutcome(server.ctx, s.Err()) // its handler reports the failure
	}
	return err
}

func (server *streamServer) start(s *stream.Stream) {
	select {
	case server.slots <- struct{}{}:
	case <-time.After(slotWait):
		s.Abort(errTooManyHandlers)
		server.app.logFailure(s.Err())
		return
	}
	server.handlers.Go(func() {
		defer func() { <-server.slots }()
		handlerErr := server.handle(server.ctx, s)
		<-s.Over()
		err := server.app.reportStream(s, firstCause(handlerErr, s.Err()))
		endsListener := server.ctx.Err() != nil || server.app.stdoutFailure() != nil
		if err != nil && !endsListener { // the end of the listener has its own report
			server.app.logFailure(err)
		}
	})
}

// stop cuts the streams that are left, and waits for their handlers.
func (server *streamServer) stop() {
	server.cancel()
	server.listener.CutAll(context.Canceled)
	server.handlers.Wait()
}
