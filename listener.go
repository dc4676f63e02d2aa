package nfcsec

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/session"
	"nfcsec/internal/stream"
)

// faultGap is the pause before a Listener tries a reader again that has failed.
const faultGap = time.Second

var errNotAccepted = errors.New("too many connections are waiting for Accept")

// A Listener takes the streams of peers that dial. It is a [net.Listener]. A peer that is refused, or
// a reader that is unplugged for a while, does not end it.
//
// Only one peer touches at a time. Up to 16 streams can be open, of which all but one wait for a touch.
type Listener struct {
	name    string
	streams *stream.Listener

	// mu keeps a stream from entering the backlog after Close has emptied it.
	mu      sync.Mutex
	backlog chan *stream.Stream
	closed  chan struct{}

	stop    context.CancelFunc
	stopped chan struct{} // closed once the reader is free
}

var _ net.Listener = (*Listener)(nil)

// Listen opens the reader, and waits for peers on it until the Listener is closed. The context bounds
// only the opening.
func Listen(ctx context.Context, reader string, config *Config) (*Listener, error) {
	endpoint, request, err := config.open(ctx, reader, link.Target, pdu.SCH)
	if err != nil {
		return nil, wrap(err)
	}
	serving, stop := context.WithCancel(context.Background())
	l := &Listener{
		name:    reader,
		backlog: make(chan *stream.Stream, stream.MaxStreams),
		closed:  make(chan struct{}),
		stop:    stop,
		stopped: make(chan struct{}),
	}
	options := stream.Options{ResumeTimeout: config.timeout(), Observer: stream.Observer{Opened: l.enqueue}}
	l.streams = stream.NewListener(stream.MaxStreams, options)
	go l.serve(serving, endpoint, request, config)
	return l, nil
}

func (l *Listener) serve(ctx context.Context, endpoint *session.Endpoint, request session.Request, config *Config) {
	defer close(l.stopped)
	defer endpoint.Close()
	for ctx.Err() == nil {
		_, err := l.streams.Serve(ctx, endpoint, request)
		if err != nil && ctx.Err() == nil {
			config.report(err)
		}
		if reader.Faulty(err) {
			_ = pause.For(ctx, faultGap)
		}
	}
}

func (l *Listener) enqueue(s *stream.Stream) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isClosed() {
		s.Abort(net.ErrClosed)
		return
	}
	select {
	case l.backlog <- s:
	default:
		s.Abort(errNotAccepted)
	}
}

// Accept returns the next peer's stream, which is a [*Conn]. It fails only once the Listener is closed.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case s := <-l.backlog:
		return &Conn{stream: s}, nil
	case <-l.closed:
		return nil, wrap(net.ErrClosed)
	}
}

// Close takes no more streams. Those that were accepted go on, and the reader is released after the
// last of them. If there is none, that is before Close returns.
func (l *Listener) Close() error {
	if err := l.stopAccepting(); err != nil {
		return err
	}
	if l.streams.Idle() {
		l.stop()
		<-l.stopped
		return nil
	}
	go func() {
		l.streams.AwaitIdle()
		l.stop()
	}()
	return nil
}

func (l *Listener) stopAccepting() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isClosed() {
		return wrap(net.ErrClosed)
	}
	close(l.closed)
	l.streams.StopAccepting()
	for {
		select {
		case s := <-l.backlog:
			s.Abort(net.ErrClosed)
		default:
			return nil
		}
	}
}

func (l *Listener) isClosed() bool {
	select {
	case <-l.closed:
		return true
	default:
		return false
	}
}

// Addr is the reader, as it was given to Listen.
func (l *Listener) Addr() net.Addr { return address(l.name) }
