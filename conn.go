package nfcsec

import (
	"context"
	"errors"
	"net"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/stream"
)

// closeTimeout bounds a Close that has data to deliver.
const closeTimeout = 15 * time.Second

var errCloseTimeout = errors.New("the peer did not take the last data in time")

// Dial waits for a peer that listens, and opens a stream to it. The context bounds only that: once Dial
// has returned, it has no effect on the Conn. The reader is in use until the Conn is closed.
func Dial(ctx context.Context, reader string, config *Config) (*Conn, error) {
	endpoint, request, err := config.open(ctx, reader, link.Initiator, pdu.SCH)
	if err != nil {
		return nil, wrap(err)
	}

	s := stream.New()
	options := stream.Options{ResumeTimeout: config.timeout(), Observer: stream.Observer{Failed: config.report}}
	carrying, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	var failure error
	go func() {
		defer close(stopped)
		defer endpoint.Close()
		failure = stream.Run(carrying, endpoint, request, s, options)
	}()
	// release lets the session end by itself until ctx ends, and returns once the reader is free.
	release := func(ctx context.Context) {
		select {
		case <-stopped:
		case <-ctx.Done():
		}
		stop()
		<-stopped
	}

	select {
	case <-s.Opened():
	case <-stopped:
	case <-ctx.Done():
		release(ctx)
		return nil, wrap(ctx.Err())
	}
	if s.Peer().Session == nil {
		release(ctx)
		return nil, wrap(failure)
	}
	return &Conn{stream: s, release: release}, nil
}

// A Conn is a two-way stream to a peer. It is a [net.Conn], and its methods may be called from
// several goroutines.
type Conn struct {
	stream *stream.Stream
	// release is nil if the reader is a Listener's.
	release func(context.Context)
}

var _ net.Conn = (*Conn)(nil)

// Peer says who the other end is. It stays the same over any number of touches.
func (c *Conn) Peer() Peer { return peerOf(c.stream.Peer().Session) }

// Read returns io.EOF only once the peer has ended its direction. If the stream is cut before that,
// the error wraps [ErrCut].
func (c *Conn) Read(p []byte) (int, error) { return c.stream.Read(p) }

// Write returns once the data is buffered. Close tells whether all of it arrived.
func (c *Conn) Write(p []byte) (int, error) { return c.stream.Write(p) }

// CloseWrite ends this end's direction, so that the peer reads io.EOF. The other direction goes on.
func (c *Conn) CloseWrite() error { return c.stream.CloseWrite() }

// Close ends both directions. It returns nil once the peer has all that was written. If that takes
// more than 15 seconds, it cuts the stream and returns an error.
func (c *Conn) Close() error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), closeTimeout, errCloseTimeout)
	defer cancel()
	err := c.stream.Finish(ctx, false)
	if errors.Is(err, net.ErrClosed) {
		return err
	}
	c.stream.AwaitSettled(ctx)
	if c.release != nil {
		c.release(ctx)
	}
	return err
}

// LocalAddr is the reader's name.
func (c *Conn) LocalAddr() net.Addr { return address(c.stream.Peer().Session.Reader) }

// RemoteAddr is the peer's name, or "peer" if it has none. Use [Conn.Peer] to decide anything.
func (c *Conn) RemoteAddr() net.Addr {
	if name := c.Peer().Name; name != "" {
		return address(name)
	}
	return address("peer")
}

// SetDeadline sets both deadlines. One that passes fails the calls that wait, and does not end the stream.
func (c *Conn) SetDeadline(t time.Time) error {
	c.stream.SetReadDeadline(t)
	c.stream.SetWriteDeadline(t)
	return nil
}

// SetReadDeadline is as for any [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.stream.SetReadDeadline(t)
	return nil
}

// SetWriteDeadline is as for any [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.stream.SetWriteDeadline(t)
	return nil
}

type address string

func (address) Network() string  { return "nfcsec" }
func (a address) String() string { return string(a) }
