package link

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/pause"
)

// The settings of every link in these tests. The clock is synctest's.
const (
	testPartSize     = 20
	testTimeout      = 5 * time.Second
	testResponseTime = 300 * time.Millisecond
	testExtension    = 2 * time.Second
)

// scriptedPeer is the other end of a link in either role. It takes partTime over each of its parts.
type scriptedPeer struct {
	script   func(n int) (Part, error) // returns its nth part
	partTime time.Duration

	start time.Time
	count int
	got   []Part
	gotAt []time.Duration
}

// says returns a script of these parts, followed by err, or by empty parts if that is nil.
func says(err error, parts ...Part) func(int) (Part, error) {
	return func(n int) (Part, error) {
		if n < len(parts) {
			return parts[n], nil
		}
		return Part{}, err
	}
}

// chainOf returns a script of one chain with count parts of size bytes, followed by empty parts.
func chainOf(count, size int) func(int) (Part, error) {
	return func(n int) (Part, error) {
		if n >= count {
			return Part{}, nil
		}
		return Part{Data: make([]byte, size), More: n < count-1}, nil
	}
}

func part(text string) Part { return Part{Data: []byte(text)} }

func (p *scriptedPeer) Request(ctx context.Context) (Part, error) {
	if err := pause.For(ctx, p.partTime); err != nil {
		return Part{}, err
	}
	p.count++
	return p.script(p.count - 1)
}

func (p *scriptedPeer) Respond(_ context.Context, got Part) error {
	p.got = append(p.got, got)
	p.gotAt = append(p.gotAt, time.Since(p.start))
	return nil
}

func (p *scriptedPeer) Exchange(ctx context.Context, got Part) (Part, error) {
	_ = p.Respond(ctx, got)
	return p.Request(ctx)
}

// Release never gets an answer.
func (p *scriptedPeer) Release(ctx context.Context) error {
	<-ctx.Done()
	return nil
}

// extendingPeer is an Initiator that grants more time.
type extendingPeer struct {
	*scriptedPeer
	extendedAt []time.Duration
	err        error
}

func (p *extendingPeer) Extend(context.Context) (time.Duration, error) {
	p.extendedAt = append(p.extendedAt, time.Since(p.start))
	return testExtension, p.err
}

func newStatus(role Role) *Status {
	return NewStatus(Info{Role: role, PartSize: testPartSize, ResponseTime: testResponseTime})
}

// connect returns the end in this role of a link with peer, and closes it when the test ends.
func connect(t *testing.T, role Role, peer *scriptedPeer) *Conn {
	peer.start = time.Now()
	var conn *Conn
	if role == Initiator {
		conn = NewInitiator(peer, newStatus(role), testTimeout)
	} else {
		conn = NewTarget(peer, newStatus(role), testTimeout)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func inBothRoles(t *testing.T, test func(t *testing.T, role Role)) {
	for _, role := range []Role{Initiator, Target} {
		t.Run(string(role), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, role) })
		})
	}
}

func mustReceive(t *testing.T, conn *Conn, want string) {
	t.Helper()
	got, err := conn.Receive(t.Context())
	if err != nil || string(got) != want {
		t.Fatalf("received %q, %v; want %q", got, err, want)
	}
}

func mustSend(t *testing.T, conn *Conn, pdu string) {
	t.Helper()
	if err := conn.Send(t.Context(), []byte(pdu)); err != nil {
		t.Fatalf("sending %q: %v", pdu, err)
	}
}
