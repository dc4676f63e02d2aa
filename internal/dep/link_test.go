package dep

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pause"
)

type message struct {
	from  link.Role
	pdu   []byte
	delay time.Duration
}

// exchangeMessages sends and receives one end's messages, and reports whether all of them passed.
// Any PDU that arrives must be the next one due.
func exchangeMessages(t *testing.T, conn *link.Conn, messages []message) bool {
	defer conn.Close()
	for n, m := range messages {
		var err error
		if m.from == conn.Info().Role {
			time.Sleep(m.delay)
			err = conn.Send(t.Context(), m.pdu)
		} else {
			var got []byte
			got, err = conn.Receive(t.Context())
			if err == nil && !bytes.Equal(got, m.pdu) {
				t.Errorf("message %d: got %d bytes that are not the %d sent", n, len(got), len(m.pdu))
			}
		}
		if err != nil {
			if !errors.Is(err, link.ErrLost) && !errors.Is(err, link.ErrSilent) {
				t.Errorf("message %d: unclean failure: %v", n, err)
			}
			return false
		}
	}
	return true
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func TestLinkDeliversEachPDUOnceAndInOrderOrFails(t *testing.T) {
	completed := map[int]int{}
	const runs = 150
	for _, percent := range []int{0, 10, 70} {
		for seed := range uint64(runs) {
			synctest.Test(t, func(t *testing.T) {
				r := rand.New(rand.NewPCG(seed, uint64(percent)))
				messages := make([]message, 8)
				for n := range messages {
					pdu := make([]byte, 1+r.IntN(700))
					_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(pdu)
					delay := pick(r, 0, 0, 100*time.Millisecond, 8*time.Second)
					messages[n] = message{from: pick(r, link.Initiator, link.Target), pdu: pdu, delay: delay}
				}
				options := func() link.Options {
					return link.Options{FrameSize: pick(r, lrSizes...), Carriage: pick(r, link.Auto, link.Information), Timeout: time.Minute}
				}
				a := newAir()
				var mu sync.Mutex
				active := false
				a.fate = func() fate {
					mu.Lock()
					defer mu.Unlock()
					if !active || r.IntN(100) >= percent {
						return arrives
					}
					return pick(r, lost, damaged)
				}
				i, tg := a.connect(t, options(), options())
				active = true
				other := make(chan bool)
				go func() { other <- exchangeMessages(t, tg, messages) }()
				initiatorOK := exchangeMessages(t, i, messages)
				targetOK := <-other
				if initiatorOK && targetOK {
					completed[percent]++
				}
			})
		}
	}
	if completed[0] != runs || completed[10] < runs*9/10 || completed[70] > runs/2 {
		t.Errorf("runs completed, by percentage of bad frames: %v of %d", completed, runs)
	}
}

// hostile is an air whose other end is a function, from the frame last sent to the next one heard.
type hostile struct {
	*air
	role  link.Role
	reply func(last Frame) Frame
	last  []byte
	pause time.Duration
}

func (h *hostile) Exchange(ctx context.Context, body []byte, _ time.Duration) ([]byte, error) {
	h.last = body
	if body[1] == cmdATR {
		return unhex(atrRes[2:]), nil
	}
	return h.Hear(ctx)
}

func (h *hostile) Listen(context.Context, [8]byte, link.Rate) ([]byte, link.Rate, error) {
	return unhex(atrReq[2:]), link.Rate106, nil
}

func (h *hostile) Answer(_ context.Context, body []byte, _ link.Rate) error {
	h.last = body
	return nil
}

func (h *hostile) Hear(ctx context.Context) ([]byte, error) {
	last, err := ParseFrame(h.last, h.role.Peer())
	if h.role == link.Initiator && err == nil {
		last.PNI = (last.PNI + 1) & pniMask
	}
	return h.reply(last).Marshal(h.role), pause.For(ctx, h.pause)
}

func TestLinkEndsWithAnEndlessPeer(t *testing.T) {
	const timeout = 5 * time.Second
	parts := func(size int, more bool) func(Frame) Frame {
		return func(last Frame) Frame {
			return Frame{PNI: last.PNI, Part: link.Part{Data: make([]byte, size), More: more}}
		}
	}
	stall := func(Frame) Frame { return Frame{Kind: KindRTOX, Part: link.Part{Data: []byte{maxRTOX}}} }
	for name, tc := range map[string]struct {
		reply  func(Frame) Frame
		pause  time.Duration
		want   error
		within time.Duration
	}{
		"chain":         {parts(251, true), time.Millisecond, link.ErrTooLong, time.Second},
		"empty chain":   {parts(0, true), time.Millisecond, link.ErrTooLong, 2 * time.Second},
		"slow chain":    {parts(251, true), time.Second, link.ErrSilent, 2 * timeout},
		"empty polling": {parts(0, false), time.Millisecond, link.ErrSilent, timeout + link.MaxPollGap},
		"RTOX":          {stall, time.Millisecond, link.ErrSilent, timeout},
	} {
		for _, role := range []link.Role{link.Initiator, link.Target} {
			synctest.Test(t, func(t *testing.T) {
				peer := &hostile{air: newAir(), role: role, reply: tc.reply, pause: tc.pause}
				conn, err := connectTo(t.Context(), peer, role.Peer(), link.Options{Timeout: timeout})
				if err != nil {
					t.Fatal(err)
				}
				defer conn.Close()
				start := time.Now() // synctest's clock
				if _, err := conn.Receive(t.Context()); !errors.Is(err, tc.want) || time.Since(start) > tc.within {
					t.Errorf("%s from the %s: %v after %v", name, role, err, time.Since(start))
				}
			})
		}
	}
}

func connectTo(ctx context.Context, radio interface {
	Poller
	Listener
}, role link.Role, opts link.Options) (*link.Conn, error) {
	if role == link.Initiator {
		return Initiate(ctx, radio, opts)
	}
	return Accept(ctx, radio, 8, opts)
}

func TestLinkCarriesTheLargestPDU(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		i, tg := newAir().connect(t, link.Options{FrameSize: 64}, link.Options{})
		big := make([]byte, link.MaxPDU)
		messages := []message{{from: link.Initiator, pdu: big}, {from: link.Target, pdu: big}}
		go exchangeMessages(t, tg, messages)
		if !exchangeMessages(t, i, messages) {
			t.Error("the link failed")
		}
		synctest.Wait()
	})
}

// recorded is an air that replays length-prefixed bodies, and then loses the link.
type recorded struct {
	*air
	rest []byte
}

func (r *recorded) Hear(context.Context) ([]byte, error) {
	if len(r.rest) == 0 || int(r.rest[0]) >= len(r.rest) {
		return nil, link.ErrLost
	}
	body := r.rest[1 : 1+int(r.rest[0])]
	r.rest = r.rest[1+len(body):]
	if len(body) == 0 {
		return nil, ErrDamaged
	}
	return body, nil
}

func (r *recorded) Exchange(ctx context.Context, _ []byte, _ time.Duration) ([]byte, error) {
	return r.Hear(ctx)
}

func (r *recorded) Listen(ctx context.Context, _ [8]byte, _ link.Rate) ([]byte, link.Rate, error) {
	body, err := r.Hear(ctx)
	return body, link.Rate106, err
}

func (r *recorded) Answer(context.Context, []byte, link.Rate) error { return nil }

func FuzzLink(f *testing.F) {
	f.Add(true, unhex("11"+atrRes[2:]+"03d50500 04d5079001 00 04d50730aa 04d50721bb"))
	f.Add(false, unhex("10"+atrReq[2:]+"05d404001200 04d40630aa 03d40680 03d40650 04d40621bb 02d40a"))
	f.Fuzz(func(t *testing.T, initiator bool, frames []byte) {
		synctest.Test(t, func(t *testing.T) {
			role := link.Target
			if initiator {
				role = link.Initiator
			}
			conn, err := connectTo(t.Context(), &recorded{newAir(), frames}, role, link.Options{StartSlow: true, Timeout: time.Minute})
			if err != nil {
				return
			}
			defer conn.Close()
			total := 0
			for {
				pdu, err := conn.Receive(t.Context())
				if err != nil {
					return
				}
				total += len(pdu)
				if len(pdu) == 0 || total > len(frames) {
					t.Fatalf("%d bytes delivered out of %d", total, len(frames))
				}
				if err := conn.Send(t.Context(), pdu); err != nil {
					return
				}
			}
		})
	})
}
