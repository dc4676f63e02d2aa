package stream

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/hello"
	"nfcsec/internal/link"
	"nfcsec/internal/sec"
	"nfcsec/internal/stream/wire"
)

// scripted is a Channel whose peer says each message in turn, and then leaves.
type scripted struct {
	says    [][]byte
	heard   [][]byte
	aborted string
}

func (c *scripted) Fit(size int) int                       { return size }
func (c *scripted) Abort(_ context.Context, reason string) { c.aborted = reason }

func (c *scripted) Send(_ context.Context, data []byte) error {
	c.heard = append(c.heard, data)
	return nil
}

func (c *scripted) Receive(context.Context) ([]byte, error) {
	if len(c.says) == 0 {
		return nil, link.ErrLost
	}
	data := c.says[0]
	c.says = c.says[1:]
	return data, nil
}

func (c *scripted) firstHello(t *testing.T) wire.Hello {
	t.Helper()
	outer, _ := hello.Parse(c.heard[0])
	h, err := wire.ParseHello(outer)
	if err != nil {
		t.Fatal(err)
	}
	return h
}

const room = receiveBuffer

var (
	key      = wire.Token{1}
	asTarget = Peer{Role: link.Target, Identity: "alice", Fingerprint: [16]byte{7}}
)

func open(turn wire.Turn) []byte {
	return wire.Hello{Kind: wire.Open, Fingerprint: asTarget.Fingerprint, Token: key, Turn: turn}.Marshal()
}

func resume(token wire.Token, turn wire.Turn) []byte {
	return wire.Hello{Kind: wire.Resume, Fingerprint: asTarget.Fingerprint, Token: token, Turn: turn}.Marshal()
}

func decline() []byte {
	return wire.Hello{Kind: wire.Decline, Fingerprint: asTarget.Fingerprint}.Marshal()
}

// oneEnd is an end with one stream, to which "hello" has been written.
type oneEnd struct {
	*job
	stream *Stream
}

func newOneEnd() oneEnd {
	e := oneEnd{newJob(&table{timeout: time.Minute}, Observer{}), New()}
	e.table.add(e.stream)
	_, _ = e.stream.Write([]byte("hello"))
	return e
}

func (e oneEnd) meet(t *testing.T, peer Peer, says ...[]byte) (*scripted, error) {
	c := &scripted{says: says}
	return c, e.carry(t.Context(), c, peer)
}

func TestPeerThatLiesGetsAQuickError(t *testing.T) {
	opening := open(wire.Turn{Room: room})
	var flood [][]byte
	for range receiveBuffer/wire.MaxData + 1 {
		flood = append(flood, wire.Turn{Flags: wire.More, Received: 5, Room: room, Data: make([]byte, wire.MaxData)}.Marshal())
	}
	var endless [][]byte
	for range maxHellos + 1 {
		endless = append(endless, resume(wire.Token{9}, wire.Turn{}))
	}
	for want, says := range map[string][][]byte{
		"it must be from 0 to 0":          {open(wire.Turn{Received: 1, Room: room})},
		"4 bytes have arrived, and 5":     {opening, wire.Turn{Received: 4, Room: room}.Marshal()},
		"6 bytes have arrived, and 5":     {opening, wire.Turn{Received: 6, Room: room}.Marshal()},
		"took back room":                  {opening, wire.Turn{Received: 5, Room: 10}.Marshal()},
		"more than there was room for":    append([][]byte{opening}, flood...),
		"more after its end":              {open(wire.Turn{Flags: wire.End, Room: room}), wire.Turn{Received: 5, Room: room, Data: []byte("x")}.Marshal()},
		"its turn is invalid":             {opening, {}},
		"its hello is invalid":            {opening[:20]},
		"it accepts what was not propose": {wire.Hello{Kind: wire.Accept}.Marshal()},
		"its hellos do not end":           endless,
	} {
		synctest.Test(t, func(t *testing.T) {
			e := newOneEnd()
			began := time.Now()
			c, err := e.meet(t, asTarget, says...)
			if !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), want) || c.aborted == "" || time.Since(began) > time.Second {
				t.Errorf("want %q, got %v after %v", want, err, time.Since(began))
			}
			if e.stream.isOpened() && !errors.Is(e.stream.Err(), ErrProtocol) {
				t.Errorf("%s: the stream goes on", want)
			}
		})
	}
}

func TestPeerGetsNoMoreThanItHasRoomFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newOneEnd()
		_, _ = e.stream.Write(make([]byte, 5000))
		turn := func(received int64) []byte { return wire.Turn{Received: received, Room: 1300 - received}.Marshal() }
		_, _ = e.meet(t, asTarget, open(wire.Turn{Room: 1300}), turn(1135), turn(1300), turn(1300))
		if sent, _ := e.stream.Counts(); sent != 1300 || e.stream.out.sent != 1300 || e.stream.Err() != nil {
			t.Errorf("%d bytes were sent, and %d confirmed: %v", e.stream.out.sent, sent, e.stream.Err())
		}
	})
}

func TestFingerprintsThatDifferDeliverNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newOneEnd()
		misbound := asTarget
		misbound.Fingerprint[0]++
		c, err := e.meet(t, misbound, open(wire.Turn{Room: room, Data: []byte("request")}))
		answer := c.firstHello(t)
		if !errors.Is(err, hello.ErrFingerprint) || e.stream.isOpened() || len(e.stream.in.buffer) > 0 {
			t.Errorf("%v, with %q delivered", err, e.stream.in.buffer)
		}
		if answer.Kind != wire.Decline || answer.Fingerprint != misbound.Fingerprint {
			t.Errorf("the peer is told %+v", answer)
		}
	})
}

func TestResumeNeedsTheSamePeerAndTheKey(t *testing.T) {
	right := proof(key, link.Initiator, asTarget.Fingerprint)
	mallory := asTarget
	mallory.Identity = "mallory"
	for name, tc := range map[string]struct {
		peer  Peer
		token wire.Token
		want  bool
	}{
		"the peer with its proof":     {asTarget, right, true},
		"another peer with the key":   {mallory, right, false},
		"the key itself":              {asTarget, key, false},
		"this end's own proof":        {asTarget, proof(key, link.Target, asTarget.Fingerprint), false},
		"a proof for another session": {asTarget, proof(key, link.Initiator, [16]byte{8}), false},
	} {
		synctest.Test(t, func(t *testing.T) {
			e := newOneEnd()
			_, _ = e.meet(t, asTarget, open(wire.Turn{Room: room}))
			c, _ := e.meet(t, tc.peer, resume(tc.token, wire.Turn{Room: room}))
			gotData := bytes.Contains(bytes.Join(c.heard, nil), []byte("hello"))
			if accepted := c.firstHello(t).Kind == wire.AcceptResume; accepted != tc.want || gotData != tc.want || e.stream.Err() != nil {
				t.Errorf("%s: accepted %v, with data %v; %v", name, accepted, gotData, e.stream.Err())
			}
		})
	}
}

func TestResumeIsNotAcceptedWithoutTheKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newOneEnd()
		_, _ = e.meet(t, asTarget, open(wire.Turn{Room: room}))
		asInitiator := asTarget
		asInitiator.Role = link.Initiator
		forged := wire.Hello{Kind: wire.AcceptResume, Token: wire.Token{9}, Turn: wire.Turn{Room: room, Data: []byte("forged")}}
		c, err := e.meet(t, asInitiator, forged.Marshal())
		if !errors.Is(err, ErrUnknownStream) || len(c.heard) != 1 || len(e.stream.in.buffer) > 0 || e.stream.Err() != nil {
			t.Errorf("%v, after %q; the stream has %q and %v", err, c.heard, e.stream.in.buffer, e.stream.Err())
		}
	})
}

func TestStreamIsCutOnceItsCertifiedPeerHasForgottenIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newOneEnd()
		peer := asTarget
		peer.Cert = new(x509.Certificate)
		_, _ = e.meet(t, peer, open(wire.Turn{Room: room}))
		peer.Role = link.Initiator
		_, _ = e.meet(t, peer, decline())
		if !errors.Is(e.stream.Err(), errPeerForgot) {
			t.Error(e.stream.Err())
		}
	})
}

// The peer never heard the answer to its Open, and repeats it after this end has given the stream up.
func TestRepeatedOpenIsNotANewStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opened := 0
		l := NewListener(1, Options{ResumeTimeout: time.Minute, Observer: Observer{Opened: func(*Stream) { opened++ }}})
		e := oneEnd{job: l.job}
		_, _ = e.meet(t, asTarget, open(wire.Turn{Flags: wire.End, Room: room, Data: []byte("open the door")}))
		time.Sleep(2 * time.Minute)
		c, _ := e.meet(t, asTarget, open(wire.Turn{Room: room}))
		if answer := c.firstHello(t); opened != 1 || !answer.Turn.Has(wire.Abort) {
			t.Errorf("%d streams were opened, and the answer is %+v", opened, answer)
		}
	})
}

func TestListenerHoldsAndRemembersOnlySoManyStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opened := 0
		l := NewListener(MaxStreams, Options{ResumeTimeout: time.Minute, Observer: Observer{Opened: func(*Stream) { opened++ }}})
		e := oneEnd{job: l.job}
		const rounds = 10
		for round := range rounds {
			for i := range 2 * MaxStreams {
				h := wire.Hello{Kind: wire.Open, Fingerprint: asTarget.Fingerprint, Token: wire.Token{byte(round), byte(i)}, Turn: wire.Turn{Room: room}}
				_, _ = e.meet(t, asTarget, h.Marshal())
			}
			time.Sleep(2 * time.Minute)
		}
		if opened != rounds*MaxStreams || len(l.job.table.entries) > maxOver+MaxStreams || !l.Idle() {
			t.Errorf("%d streams were opened, and %d are kept", opened, len(l.job.table.entries))
		}
	})
}

func TestTouchingAloneDoesNotHoldAStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newOneEnd()
		_, _ = e.meet(t, asTarget, open(wire.Turn{Room: room}))
		for range 7 {
			time.Sleep(10 * time.Second)
			_, _ = e.meet(t, asTarget, resume(proof(key, link.Initiator, asTarget.Fingerprint), wire.Turn{Room: room}))
		}
		if !errors.Is(e.stream.Err(), ErrCut) {
			t.Error("the stream outlasts its timeout")
		}
	})
}

// pipeEnd is one end of a Channel in memory.
type pipeEnd struct {
	in  <-chan []byte
	out chan<- []byte
}

func (pipeEnd) Fit(size int) int              { return size }
func (pipeEnd) Abort(context.Context, string) {}

func (p pipeEnd) Send(_ context.Context, data []byte) error {
	p.out <- data
	return nil
}

func (p pipeEnd) Receive(ctx context.Context) ([]byte, error) {
	select {
	case data, more := <-p.in:
		if !more {
			return nil, sec.ErrTerminated
		}
		return data, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func TestStreamGoesOnWhenSequenceNumbersRunOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ends := [2]oneEnd{newOneEnd(), newOneEnd()}
		data := bytes.Repeat([]byte("0123456789"), 2000)
		go func() {
			_, _ = ends[0].stream.Write(data)
			_ = ends[0].stream.CloseWrite()
		}()
		_ = ends[1].stream.CloseWrite()
		ends[0].maxTurns, ends[1].maxTurns = 3, 3

		sessions := 0
		for ; !ends[0].stream.isOver() && sessions < 20; sessions++ {
			there, back := make(chan []byte, 1), make(chan []byte, 1)
			go func() {
				defer close(back)
				_ = ends[1].carry(t.Context(), pipeEnd{there, back}, asTarget)
			}()
			_ = ends[0].carry(t.Context(), pipeEnd{back, there}, Peer{Role: link.Initiator, Identity: "bob", Fingerprint: asTarget.Fingerprint})
			close(there)
			synctest.Wait()
			time.Sleep(time.Second)
		}
		ends[1].stream.Abort(errors.New("the test is over"))
		got, err := io.ReadAll(ends[1].stream)
		if err != nil || string(got) != "hello"+string(data) || sessions < 5 {
			t.Errorf("%d bytes in %d sessions: %v", len(got), sessions, err)
		}
	})
}

// No messages may make an end panic, hang, or hold more than its buffer.
func FuzzSession(f *testing.F) {
	turn := wire.Turn{Flags: wire.End | wire.Stop, Received: 5, Room: room, Data: []byte("x")}.Marshal()
	f.Add(open(wire.Turn{Room: room}), turn, turn, resume(proof(key, link.Initiator, asTarget.Fingerprint), wire.Turn{Room: room}))
	f.Add(decline(), wire.Hello{Kind: wire.Accept, Turn: wire.Turn{Received: 5, Room: room}}.Marshal(), turn, open(wire.Turn{Room: room}))
	f.Fuzz(func(t *testing.T, first, second, third, afterBreak []byte) {
		synctest.Test(t, func(t *testing.T) {
			e := newOneEnd()
			_ = e.stream.CloseWrite()
			_, _ = e.meet(t, asTarget, first, second, third)
			_, _ = e.meet(t, asTarget, afterBreak, second, third)
			if sent, _ := e.stream.Counts(); sent < 0 || sent > 5 || len(e.stream.in.buffer) > receiveBuffer {
				t.Errorf("%d bytes count as sent, and %d are held", sent, len(e.stream.in.buffer))
			}
		})
	})
}

func TestResumeCannotTakeBackAConfirmation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newOneEnd()
		_, _ = e.meet(t, asTarget, open(wire.Turn{Room: room}), wire.Turn{Received: 5, Room: room}.Marshal())
		_, err := e.meet(t, asTarget, resume(proof(key, link.Initiator, asTarget.Fingerprint), wire.Turn{Received: 2, Room: 2 * room}))
		if !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), "from 5 to 5") {
			t.Error(err)
		}
	})
}

func TestAcceptMustFitItsProposal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newOneEnd()
		asInitiator := asTarget
		asInitiator.Role = link.Initiator
		_, err := e.meet(t, asInitiator, wire.Hello{Kind: wire.AcceptResume, Turn: wire.Turn{Room: room}}.Marshal())
		if !errors.Is(err, ErrProtocol) || e.stream.isOpened() {
			t.Error(err)
		}
	})
}
