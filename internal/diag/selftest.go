package diag

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/trace"
)

const (
	// trialSize is what crosses each way: enough full frames to prove a link.
	trialSize = 2048
	trialWait = 5 * time.Second
	// clearlyFaster keeps chance from picking the best way.
	clearlyFaster = 1.05
)

// ErrNoPair means that a self-test has not exactly two readers that can face each other.
var ErrNoPair = errors.New("a self-test needs two readers, of which one can be the Target")

// An End is one reader's share in a Trial.
type End struct {
	Reader reader.Info
	Route  reader.Route
	// Command is the mean time of a reader command while data flowed, its wait for the peer included.
	Command time.Duration
	// Events is all that this end saw, if the trial failed. No key is among them.
	Events []trace.Event
}

// A Trial is one way of linking two readers, and how it went.
type Trial struct {
	Initiator, Target End
	Rate              link.Rate // zero where the reader chooses
	FrameSize         int
	Goodput           float64 // in bytes a second
	Err               error
}

// Pair returns the two readers for a self-test: those that are named, and then the usable ones of PC/SC.
func Pair(ctx context.Context, host reader.Host, named []string) (pair []reader.Info, err error) {
	for _, spec := range named {
		info := reader.Describe(ctx, host, spec, nil)
		if info.Err != nil {
			return nil, info.Err
		}
		if pair = append(pair, info); len(named) == 1 && strings.HasPrefix(spec, reader.UDPPrefix) {
			return append(pair, info), nil // the air has both ends
		}
	}
	var failure error
	if len(pair) < 2 {
		var infos []reader.Info
		infos, failure = reader.List(ctx, host.PCSC, nil)
		infos = slices.DeleteFunc(infos, func(i reader.Info) bool { return len(pair) == 1 && i.Name == pair[0].Name })
		for _, info := range infos {
			if info.Err == nil {
				pair = append(pair, info)
			} else if !errors.Is(info.Err, reader.ErrUnsupported) {
				failure = fmt.Errorf("%q: %w", info.Name, info.Err)
			}
		}
	}
	var names []string
	for _, info := range pair {
		names = append(names, info.Name)
	}
	switch {
	case len(pair) < 2 && failure != nil:
		return nil, failure
	case len(pair) == 2 && len(Plan(pair)) == 0 && cmp.Or(pair[0].Limit, pair[1].Limit) != nil:
		return nil, fmt.Errorf("neither reader can be the Target: %w", cmp.Or(pair[0].Limit, pair[1].Limit))
	case len(pair) != 2 || len(Plan(pair)) == 0 || names[0] == names[1] && !strings.HasPrefix(names[0], reader.UDPPrefix):
		return nil, fmt.Errorf("%w, and has %q", ErrNoPair, names)
	}
	return pair, nil
}

// Plan lists each pair of routes of two readers, in both directions, at each rate and frame size.
func Plan(pair []reader.Info) (trials []Trial) {
	for i, a := range pair {
		b := pair[1-i]
		if i == 1 && a.Name == b.Name {
			break
		}
		for _, from := range a.Initiator {
			for _, to := range b.Target {
				if (from == reader.APDU) != (to == reader.APDU) {
					continue
				}
				for _, rate := range from.Rates() {
					for _, size := range []int{254, 192, 128, 64} {
						if size <= min(a.MaxFrame(from), b.MaxFrame(to)) {
							trials = append(trials, Trial{Initiator: End{Reader: a, Route: from}, Target: End{Reader: b, Route: to}, Rate: rate, FrameSize: size})
						}
					}
				}
			}
		}
	}
	return trials
}

// SelfTest runs the trials, and reports each. Where the readers did not even meet, it tries no smaller
// frames. It stops at a fault of a reader.
func SelfTest(ctx context.Context, host reader.Host, plan []Trial, report func(Trial)) error {
	apart := false
	for i, t := range plan {
		if apart && t.FrameSize < plan[i-1].FrameSize {
			continue
		}
		if t.run(ctx, host); ctx.Err() != nil {
			return ctx.Err()
		}
		if report(t); reader.Faulty(t.Err) {
			return t.Err
		}
		apart = errors.Is(t.Err, session.ErrNoPeer) && !errors.Is(t.Err, link.ErrLost)
	}
	return nil
}

// Best returns the fastest trial that worked, and the earlier of two that are about as fast.
func Best(trials []Trial) (best Trial, found bool) {
	for _, t := range trials {
		if t.Err == nil && t.Goodput > best.Goodput*clearlyFaster {
			best, found = t, true
		}
	}
	return best, found
}

func (t *Trial) run(ctx context.Context, host reader.Host) {
	data := make([]byte, trialSize)
	rand.Read(data)
	var logs [2]eventLog
	var began time.Time
	var took time.Duration
	targetErr := make(chan error)
	go func() {
		targetErr <- t.play(ctx, host, link.Target, t.Target, logs[1].add, func(s *session.Session) error {
			got, err := s.Receive(ctx)
			if err == nil {
				err = s.Send(ctx, got)
			}
			return cmp.Or(err, s.AwaitEnd(ctx))
		})
	}()
	err := t.play(ctx, host, link.Initiator, t.Initiator, logs[0].add, func(s *session.Session) error {
		began = time.Now()
		if err := s.Send(ctx, data); err != nil {
			return err
		}
		got, err := s.Receive(ctx)
		if took = time.Since(began); err == nil && !bytes.Equal(got, data) {
			err = errors.New("other data came back, which is a bug in nfcsec")
		}
		if rate := s.Link().Rate; err == nil && t.Rate != 0 && rate != t.Rate {
			err = fmt.Errorf("the readers met only at %d kbit/s", rate)
		}
		return err
	})
	if other := <-targetErr; err == nil || reader.Faulty(other) {
		err = other
	}
	for i, end := range []*End{&t.Initiator, &t.Target} {
		if t.Err = err; err != nil {
			end.Events = logs[i].events
		} else {
			end.Command, t.Goodput = logs[i].meanCommand(began, began.Add(took)), 2*trialSize/max(took, time.Microsecond).Seconds()
		}
	}
}

// play is one end of a trial, under PID 02 with keys that are used for nothing else.
func (t *Trial) play(ctx context.Context, host reader.Host, role link.Role, end End, tap trace.Tap, move func(*session.Session) error) error {
	settings := session.Settings{
		Host: host, Reader: end.Reader.Name, Role: role, Route: end.Route, NoFallback: true,
		Link: link.Options{FrameSize: t.FrameSize, Timeout: 2 * trialWait, Tap: tap},
	}
	if role == link.Initiator {
		settings.Link.MaxRate = t.Rate
	}
	e, err := session.Open(ctx, settings)
	if err != nil {
		return err
	}
	defer e.Close()
	security := sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}, Tap: tap}
	s, err := e.Establish(ctx, session.Request{Sec: security, Timeout: trialWait})
	if err != nil {
		return err
	}
	defer s.Close(ctx)
	return move(s)
}

type eventLog struct {
	mu     sync.Mutex
	events []trace.Event
}

func (l *eventLog) add(e trace.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e.Data = bytes.Clone(e.Data)
	l.events = append(l.events, e)
}

// meanCommand is over the reader commands that lie within a span.
func (l *eventLog) meanCommand(from, until time.Time) time.Duration {
	var sent time.Time
	var total, count time.Duration
	for _, e := range l.events {
		switch {
		case e.Layer != trace.Reader || e.Time.Before(from) || e.Time.After(until):
		case e.Out:
			sent = e.Time
		case !sent.IsZero():
			total, count, sent = total+e.Time.Sub(sent), count+1, time.Time{}
		}
	}
	return total / max(count, 1)
}
