package dep

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
)

var errReader = errors.New("the reader failed")

// scriptedTarget is a Poller on which each frame takes frameTime, and has the outcome that the next
// letter of the script gives it:
//
//	.  the right answer
//	-  a timeout
//	?  a damaged answer
//	x  a request for five times the waiting time
//
// After the script, the reader fails.
type scriptedTarget struct {
	Poller
	script    string
	frameTime time.Duration

	sent  []Kind
	waits []time.Duration
}

func (s *scriptedTarget) Exchange(_ context.Context, body []byte, wait time.Duration) ([]byte, error) {
	req, err := ParseFrame(body, link.Initiator)
	if err != nil {
		return nil, err
	}
	n := len(s.sent)
	s.sent = append(s.sent, req.Kind)
	s.waits = append(s.waits, wait)
	time.Sleep(s.frameTime)
	switch {
	case n >= len(s.script):
		return nil, errReader
	case s.script[n] == '-':
		return nil, ErrTimeout
	case s.script[n] == '?':
		return nil, ErrDamaged
	case s.script[n] == 'x':
		return unhex("d5079005"), nil
	case req.Kind == KindATN:
		return unhex("d50780"), nil
	default:
		return Frame{PNI: req.PNI}.Marshal(link.Target), nil
	}
}

func newInitiator(air Poller, info link.Info) *initiator {
	return &initiator{air: air, status: link.NewStatus(info), rwt: 100 * time.Millisecond, lr: 254}
}

func TestRecoveryGivesUp(t *testing.T) {
	const ms = time.Millisecond
	fresh := link.Info{}
	unproven := link.Info{Heard: true, FullParts: 7}
	proven := link.Info{Heard: true, FullParts: 8}
	for _, tc := range []struct {
		name        string
		info        link.Info
		first, then string // the script is first, and then repeats
		frameTime   time.Duration
		wantFrames  int
		wantStuck   bool
	}{
		{"after 25 errors", proven, "", "?", ms, 25, true},
		{"an answered ATN is no error", proven, "", "-.", ms, 49, true},
		{"RTOX starts the count again", proven, strings.Repeat("?", 20) + "x", "?", ms, 46, true},
		{"slow errors: after 8 s", proven, "", "?", 500 * ms, 16, true},
		{"slow errors: not before 8 of them", proven, "", "?", 2000 * ms, 8, true},
		{"gone: after 2 s of silence", proven, "", "-", 100 * ms, 20, false},
		{"gone: not before 3 timeouts", proven, "", "-", 5000 * ms, 3, false},
		{"gone: after 2 timeouts before the first PDU", fresh, "", "-", 5000 * ms, 2, false},
		{"gone: a damaged answer ends the silence", proven, "?????", "-", 250 * ms, 13, false},
		{"gone: only timeouts in a row count", proven, "", "--?", 1500 * ms, 8, false},
		{"unproven: after 12 damaged answers", unproven, "", "?", ms, 12, true},
		{"unproven: after 12 missed frames", unproven, "", "-.", ms, 23, true},
		{"unproven: after 4 s", unproven, "", "?", 500 * ms, 8, true},
		{"unproven: not before 3 failures", unproven, "", "?", 3000 * ms, 3, true},
		{"unproven: timeouts in a row are one failure", unproven, "", "---.", ms, 33, true},
		{"unproven: a Target that has left is not stuck", unproven, "?????", "-", 500 * ms, 9, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				target := &scriptedTarget{script: tc.first + strings.Repeat(tc.then, 100), frameTime: tc.frameTime}
				i := newInitiator(target, tc.info)
				if _, err := i.Exchange(t.Context(), link.Part{}); !errors.Is(err, link.ErrLost) {
					t.Errorf("got %v, want a loss", err)
				}
				if len(target.sent) != tc.wantFrames {
					t.Errorf("gave up after %d frames, want %d", len(target.sent), tc.wantFrames)
				}
				if stuck := i.status.Info().Stuck; stuck != tc.wantStuck {
					t.Errorf("Stuck is %v", stuck)
				}
			})
		})
	}
}

func TestRecoveryFrames(t *testing.T) {
	const data = KindInformation
	for script, want := range map[string][]Kind{
		"-..":  {data, KindATN, data},
		"-?..": {data, KindATN, KindATN, data},
		"?.":   {data, KindNACK},
		"?-.":  {data, KindNACK, KindNACK},
	} {
		target := &scriptedTarget{script: script}
		i := newInitiator(target, link.Info{})
		i.pni = 2 // A NACK must carry it.
		if _, err := i.Exchange(t.Context(), link.Part{}); err != nil {
			t.Errorf("%s: %v", script, err)
		}
		if !slices.Equal(target.sent, want) {
			t.Errorf("%s: sent %v, want %v", script, target.sent, want)
		}
		if got := i.status.Info().Retransmissions; got != len(want)-1 {
			t.Errorf("%s: counted %d retransmissions", script, got)
		}
	}
}

func TestRecoveryWaitsLongerForOneFrameAfterRTOX(t *testing.T) {
	target := &scriptedTarget{script: "x?."}
	if _, err := newInitiator(target, link.Info{}).Exchange(t.Context(), link.Part{}); err != nil {
		t.Fatal(err)
	}
	want := []time.Duration{120 * time.Millisecond, 520 * time.Millisecond, 120 * time.Millisecond}
	if !slices.Equal(target.waits, want) {
		t.Errorf("waited %v, want %v", target.waits, want)
	}
}

func TestRecoveryDoesNotRetryAReadersError(t *testing.T) {
	target := &scriptedTarget{}
	_, err := newInitiator(target, link.Info{}).Exchange(t.Context(), link.Part{})
	if !errors.Is(err, errReader) || errors.Is(err, link.ErrLost) || len(target.sent) != 1 {
		t.Errorf("got %v after %d frames", err, len(target.sent))
	}
}

func TestRecoveryEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 25*time.Millisecond)
		defer cancel()
		target := &scriptedTarget{script: "??????.", frameTime: 10 * time.Millisecond}
		_, err := newInitiator(target, link.Info{}).Exchange(ctx, link.Part{})
		if !errors.Is(err, context.DeadlineExceeded) || len(target.sent) != 3 {
			t.Errorf("got %v after %d frames", err, len(target.sent))
		}
	})
}

func TestRecoveryDelaysLongFrames(t *testing.T) {
	const (
		ms = time.Millisecond
		// With F0, LEN and the header, a short part just fills the FIFO.
		short, long = 59, 60
		miss        = "-.."
	)
	answers := func(n int) string { return strings.Repeat(".", n) }
	for _, tc := range []struct {
		name        string
		script      string
		first, rest int // the size of the first part, and of the others
		frameTime   time.Duration
		want        time.Duration // of all delays together
	}{
		{"not before a miss", answers(20), long, long, 10 * ms, 0},
		{"8 frames after a miss", miss + answers(20), long, long, 10 * ms, 8 * 10 * ms},
		{"by 250 ms at most", miss + answers(20), long, long, 900 * ms, 8 * 250 * ms},
		{"not after a short frame was missed", miss + answers(20), short, long, 10 * ms, 0},
		{"not short frames", miss + answers(20), long, short, 10 * ms, 10 * ms},
		{"not a NACK", "-.??.", long, long, 10 * ms, 10 * ms},
		{"72 frames after a second miss", miss + miss + answers(100), long, long, 10 * ms, (2 + 72) * 10 * ms},
		{"8 again after many good frames", miss + answers(30) + miss + answers(100), long, long, 10 * ms, (8 + 8) * 10 * ms},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				target := &scriptedTarget{script: tc.script, frameTime: tc.frameTime}
				i := newInitiator(target, link.Info{})
				start := time.Now()
				for size := tc.first; len(target.sent) < len(tc.script); size = tc.rest {
					if _, err := i.Exchange(t.Context(), link.Part{Data: make([]byte, size)}); err != nil {
						t.Fatal(err)
					}
				}
				inFrames := time.Duration(len(target.sent)) * tc.frameTime
				if got := time.Since(start) - inFrames; got != tc.want {
					t.Errorf("delayed by %v, want %v", got, tc.want)
				}
			})
		})
	}
}

func TestRecoveryBoundsTheSpanOfADelay(t *testing.T) {
	var d longFrameDelay
	for range 30 {
		d.start(time.Millisecond)
	}
	if d.left != 1<<20 {
		t.Errorf("%d frames are to be delayed", d.left)
	}
}

// lingering is a recorded air that can wait for a further answer.
type lingering struct{ recorded }

func (l *lingering) Linger(ctx context.Context, _ time.Duration) ([]byte, error) { return l.Hear(ctx) }

func TestRecoverySkipsLateAnswers(t *testing.T) {
	// Each body follows its length. The Initiator is at PNI 0.
	const data, ack, atn, due = "04d50703ee", "03d50743", "03d50780", "04d50700aa"
	for _, tc := range []struct {
		name, answers string
		want          error
	}{
		{"data", data + due, nil},
		{"an ACK", ack + due, nil},
		{"an ATN", atn + due, nil},
		{"24 of them", strings.Repeat(data, 24) + due, nil},
		{"not 25", strings.Repeat(data, 25) + due, ErrProtocol},
		{"not a PNI from further back", "04d50702ee" + due, ErrProtocol},
		{"not a NACK", "03d50753" + due, ErrProtocol},
	} {
		air := &lingering{recorded{rest: unhex(tc.answers)}}
		got, err := newInitiator(air, link.Info{}).Exchange(t.Context(), link.Part{})
		if !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", tc.name, err, tc.want)
		}
		if err == nil && string(got.Data) != "\xaa" {
			t.Errorf("%s: got the data %x", tc.name, got.Data)
		}
	}
	if newInitiator(nil, link.Info{}).isLate(Frame{Kind: KindATN}, Frame{Kind: KindATN}) {
		t.Error("the answer to an ATN counts as late")
	}
}

func TestRecoveryAsTheTargetSeesIt(t *testing.T) {
	first := []string{atrReq, atrRes, "> d40620", "< d50720"}
	atn := []string{"> d40680", "< d50780"}
	nack := []string{"> d40650", "< d50720"}
	repeat := []string{"> d40620", "< d50720"}
	next := []string{"> d40621", "< d50721"}
	for _, tc := range []struct {
		name        string
		steps       []string
		wantStuck   bool
		wantRepeats int
	}{
		{"one ATN", atn, false, 0},
		{"two ATNs", slices.Concat(atn, atn), true, 0},
		{"two NACKs", slices.Concat(nack, nack), true, 2},
		{"repeated requests", slices.Concat(repeat, repeat), false, 2},
		{"the next frame arrives after all", slices.Concat(atn, atn, next), false, 0},
		{"a repeated RTOX, which has no PNI", slices.Concat(next, []string{"> d4069001", "< d50721"}), false, 1},
		{"a PNI that is neither the last nor the next", []string{"> d40622", "< -"}, false, 0},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a := newAir()
				go a.play(t, link.Target, slices.Concat(first, tc.steps, []string{"> d40a", "< d50b"})...)
				conn, err := Accept(t.Context(), a, 8, zeroRandom(link.Options{Timeout: time.Minute}))
				if err != nil {
					t.Fatal(err)
				}
				defer conn.Close()
				_, err = conn.Receive(t.Context())
				if !errors.Is(err, link.ErrLost) || errors.Is(err, link.ErrStuck) != tc.wantStuck {
					t.Errorf("got %v", err)
				}
				if got := conn.Info().Retransmissions; got != tc.wantRepeats {
					t.Errorf("counted %d retransmissions, want %d", got, tc.wantRepeats)
				}
				synctest.Wait()
			})
		})
	}
}

func TestRecoveryTakesAnAnswerThatComesInPlaceOfATN(t *testing.T) {
	answer, err := runInitiator(t, link.Options{}, []byte{0xaa},
		atrReq, atrRes, "> d40620aa", "> d40680", "< d50720bb", "> d40a", "< d50b")
	if err != nil || string(answer) != "\xbb" {
		t.Errorf("got %x, %v", answer, err)
	}
}

func TestRecoveryTargetListensOnAfterItsRadioTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAir()
		go func() {
			a.play(t, link.Target, atrReq, atrRes)
			time.Sleep(hearLimit + time.Minute)
			a.play(t, link.Target, "> d40620aa", "< d50720aa", "> d40a", "< d50b")
		}()
		if err := echo(t, a, link.Options{Timeout: 2 * hearLimit}, 0); !errors.Is(err, link.ErrLost) {
			t.Errorf("got %v, want the link released", err)
		}
		synctest.Wait()
	})
}

func TestRecoveryEndsActivation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAir()
		go a.play(t, link.Target, atrReq, atrRes, "> d40680", "< d50780", "> d404001203", "< -", "> d40a", "< d50b")
		if err := echo(t, a, link.Options{Timeout: time.Minute}, 0); !errors.Is(err, link.ErrLost) {
			t.Errorf("got %v, want the link released", err)
		}
		synctest.Wait()
	})
}

func TestRecoveryRepeatsNothingBeforeTheFirstAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAir()
		go a.play(t, link.Target, atrReq, atrRes, "> d40653", "> d4069001", "> d40a", "< d50b")
		if err := echo(t, a, link.Options{Timeout: time.Minute}, 0); !errors.Is(err, link.ErrLost) {
			t.Errorf("got %v, want the link released", err)
		}
		synctest.Wait()
	})
}
