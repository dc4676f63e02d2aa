package nfcsec

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/nettest"
)

var withPSK = &Config{PSK: bytes.Repeat([]byte{7}, 16)}

func freeReader(t *testing.T) string {
	probe, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer probe.Close()
	return "udp:" + probe.LocalAddr().String()
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// listen returns a Listener that is closed within a minute, so that no Accept waits for ever.
func listen(t *testing.T, config *Config) (*Listener, string) {
	reader := freeReader(t)
	l, err := Listen(bounded(t), reader, config)
	if err != nil {
		t.Fatal(err)
	}
	context.AfterFunc(bounded(t), func() { l.Close() })
	return l, reader
}

func connect(t *testing.T, l *Listener, reader string, config *Config) (dialed, accepted *Conn) {
	t.Helper()
	dialed, err := Dial(bounded(t), reader, config)
	if err != nil {
		t.Fatal(err)
	}
	conn, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	return dialed, conn.(*Conn)
}

// closeBoth does not let one Close wait for a peer that is not reading.
func closeBoth(a, b net.Conn) {
	var closing sync.WaitGroup
	closing.Go(func() { a.Close() })
	closing.Go(func() { b.Close() })
	closing.Wait()
}

func TestConnIsANetConn(t *testing.T) {
	for _, first := range []string{"dialed", "accepted"} {
		t.Run(first, func(t *testing.T) {
			t.Parallel()
			nettest.TestConn(t, func() (c1, c2 net.Conn, stop func(), err error) {
				l, reader := listen(t, withPSK)
				c1, c2 = connect(t, l, reader, withPSK)
				if first == "accepted" {
					c1, c2 = c2, c1
				}
				return c1, c2, func() {
					closeBoth(c1, c2)
					l.Close()
				}, nil
			})
		})
	}
}

func TestDialsContextBoundsOnlyTheOpening(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := Dial(ctx, freeReader(t), withPSK); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with no peer: %v", err)
	}

	l, reader := listen(t, withPSK)
	ctx, cancel = context.WithCancel(bounded(t))
	dialed, err := Dial(ctx, reader, withPSK)
	cancel()
	if err != nil {
		t.Fatal(err)
	}
	accepted, _ := l.Accept()
	l.Close()
	_ = accepted.SetReadDeadline(time.Now())
	if _, err := accepted.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("past the deadline: %v", err)
	}

	_ = accepted.SetReadDeadline(time.Now().Add(time.Minute))
	fmt.Fprint(dialed, "after all three")
	closeErr := dialed.Close()
	if got, err := io.ReadAll(accepted); string(got) != "after all three" || err != nil || closeErr != nil {
		t.Errorf("%q, %v, %v", got, err, closeErr)
	}
	if err := accepted.Close(); err != nil {
		t.Error(err)
	}
}

func TestListenerOutlivesARefusedPeer(t *testing.T) {
	failures := make(chan error, 100)
	l, reader := listen(t, &Config{PSK: withPSK.PSK, OnError: func(err error) { failures <- err }})
	for _, config := range []*Config{{PSK: make([]byte, 16)}, {Unauthenticated: true}} {
		if _, err := Dial(bounded(t), reader, config); err == nil || errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("%+v: %v", config, err)
		}
	}
	for range 3 {
		closeBoth(connect(t, l, reader, withPSK))
	}
	if len(failures) != 2 {
		t.Errorf("%d failures were reported", len(failures))
	}
}

func TestListenerReleasesItsReader(t *testing.T) {
	l, reader := listen(t, withPSK)
	closeBoth(connect(t, l, reader, withPSK))
	l.Close()
	if _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Error(err)
	}
	select {
	case <-l.stopped:
	case <-bounded(t).Done():
		t.Fatal("it still has the reader")
	}
	again, err := Listen(bounded(t), reader, withPSK)
	if err != nil {
		t.Fatal(err)
	}
	defer again.Close()
	closeBoth(connect(t, again, reader, withPSK))
}

func TestConnIsCutIfItIsNeverAccepted(t *testing.T) {
	l, reader := listen(t, withPSK)
	dialed, err := Dial(bounded(t), reader, withPSK)
	if err != nil {
		t.Fatal(err)
	}
	defer dialed.Close()
	l.Close()
	_ = dialed.SetDeadline(time.Now().Add(30 * time.Second))
	if _, err := io.ReadAll(dialed); !errors.Is(err, ErrCut) {
		t.Error(err)
	}
}

// A program may exit as soon as both have returned, and its peer must not take that for a cut.
func TestCloseOfConnAndListenerLeavesNothingUndone(t *testing.T) {
	for range 20 {
		l, reader := listen(t, withPSK)
		dialed, accepted := connect(t, l, reader, withPSK)
		go func() { _, _ = dialed.Write(make([]byte, 5<<20)) }()
		fmt.Fprint(accepted, "hello")
		if err := errors.Join(accepted.Close(), l.Close()); err != nil {
			t.Fatal(err)
		}
		select {
		case <-l.stopped:
		default:
			t.Fatal("the session is still going on")
		}
		dialed.Close()
	}
}
