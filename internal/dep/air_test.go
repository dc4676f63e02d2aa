package dep

import (
	"cmp"
	"context"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nfcsec/internal/link"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

type fate int

const (
	arrives fate = iota
	lost
	damaged
)

// air joins a Poller and a Listener in memory. A nil body on a channel is a damaged frame.
type air struct {
	toTarget, toInitiator chan []byte
	off                   chan struct{}
	fate                  func() fate
	foundAt               link.Rate
}

func newAir() *air {
	return &air{
		toTarget:    make(chan []byte, 64),
		toInitiator: make(chan []byte, 64),
		off:         make(chan struct{}, 1),
		fate:        func() fate { return arrives },
	}
}

func (a *air) carry(to chan []byte, body []byte) {
	switch a.fate() {
	case arrives:
		to <- body
	case damaged:
		to <- nil
	}
}

func (a *air) wait(ctx context.Context, from chan []byte, limit time.Duration, off chan struct{}) ([]byte, error) {
	select {
	case body := <-from:
		if body == nil {
			return nil, ErrDamaged
		}
		return body, nil
	case <-off:
		return nil, link.ErrLost
	case <-time.After(limit):
		return nil, ErrTimeout
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (a *air) Poll(_ context.Context, rate link.Rate) (Found, error) {
	a.foundAt = rate
	return Found{Rate: rate, SelRes: 0x40, NFCID2: [8]byte{1, 0xfe, 3}}, nil
}

func (a *air) Exchange(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	a.carry(a.toTarget, body)
	return a.wait(ctx, a.toInitiator, wait, nil)
}

func (a *air) SetRate(context.Context, link.Rate) error { return nil }

func (a *air) FieldOff(context.Context) error {
	select {
	case a.off <- struct{}{}:
	default:
	}
	return nil
}

func (a *air) Listen(ctx context.Context, _ [8]byte, _ link.Rate) ([]byte, link.Rate, error) {
	body, err := a.Hear(ctx)
	return body, cmp.Or(a.foundAt, link.Rate106), err
}

func (a *air) Answer(_ context.Context, body []byte, _ link.Rate) error {
	a.carry(a.toInitiator, body)
	return nil
}

// hearLimit is how long the Target's radio waits before ErrTimeout.
const hearLimit = time.Hour

func (a *air) Hear(ctx context.Context) ([]byte, error) {
	return a.wait(ctx, a.toTarget, hearLimit, a.off)
}

// connect activates both ends, and closes them when the test ends.
func (a *air) connect(t *testing.T, initiator, target link.Options) (i, tg *link.Conn) {
	t.Helper()
	accepted := make(chan *link.Conn)
	go func() {
		conn, _ := Accept(t.Context(), a, 8, target)
		accepted <- conn
	}()
	i, err := Initiate(t.Context(), a, initiator)
	if err != nil {
		t.Fatal(err)
	}
	tg = <-accepted
	t.Cleanup(func() {
		i.Close()
		tg.Close()
	})
	return i, tg
}

// play acts as the peer. "> hex" is a body to the Target and "< hex" one to the Initiator; "?" in
// place of hex is a damaged frame, and "-" expects silence. The steps that go to the end under
// test are sent, and the others are checked.
func (a *air) play(t *testing.T, underTest link.Role, steps ...string) {
	t.Helper()
	for n, step := range steps {
		channel, to := a.toInitiator, link.Initiator
		if step[0] == '>' {
			channel, to = a.toTarget, link.Target
		}
		switch body := step[2:]; {
		case to == underTest && body == "?":
			channel <- nil
		case to == underTest:
			channel <- unhex(body)
		default:
			limit := time.Minute
			if body == "-" {
				limit, body = time.Millisecond, ""
			}
			got, _ := a.wait(t.Context(), channel, limit, nil)
			if string(got) != string(unhex(body)) {
				t.Errorf("step %d: got %x, want %s", n, got, step)
				return
			}
		}
	}
}
