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
	// trialWait outlasts one listen of an ACR122U, which only then can tell of a field that it ignored.
	trialWait = 6 * time.Second
	// clearlyFaster is by how much a later trial must beat the best so far, so that chance does not decide.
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

// A Trial is one choice of link settings for two readers, and how it went.
type Trial struct {
	Initiator, Target End
	Rate              link.Rate // zero where the reader chooses
	FrameSize         int
	Goodput           float64 // in bytes a second
	Err               error
}

// Pair returns the two readers for a self-test: those that are named, and then the usable ones of PC/SC.
func Pair(ctx context.Context, host reader.Host, named []string) ([]reader.Info, error) {
	var pair []reader.Info
	for _, spec := range named {
		info := reader.Describe(ctx, host, spec, nil)
		if info.Err != nil {
			return nil, info.Err
		}
		pair = append(pair, info)
	}
	if len(pair) == 1 && hasBothEnds(pair[0]) {
		return append(pair, pair[0]), nil
	}
	if len(pair) < 2 {
		others, fault := otherUsable(ctx, host, reader.Names(pair))
		pair = append(pair, others...)
		if len(pair) < 2 && fault != nil {
			return nil, fault
		}
	}
	if err := checkPair(pair); err != nil {
		return nil, err
	}
	return pair, nil
}

// hasBothEnds reports whether a reader is the simulated air, which can face itself.
func hasBothEnds(info reader.Info) bool { return strings.HasPrefix(info.Name, reader.UDPPrefix) }

// otherUsable returns the usable PC/SC readers that are not taken, and the last fault that it met.
func otherUsable(ctx context.Context, host reader.Host, taken []string) (usable []reader.Info, fault error) {
	infos, fault := reader.List(ctx, host.PCSC, nil)
	for _, info := range infos {
		if slices.Contains(taken, info.Name) || errors.Is(info.Err, reader.ErrUnsupported) {
			continue
		}
		if info.Err != nil {
			fault = fmt.Errorf("%q: %w", info.Name, info.Err)
			continue
		}
		usable = append(usable, info)
	}
	return usable, fault
}

// checkPair fails unless there are two readers that can link with each other.
func checkPair(pair []reader.Info) error {
	noPair := fmt.Errorf("%w, and has %q", ErrNoPair, reader.Names(pair))
	if len(pair) != 2 {
		return noPair
	}
	if len(Plan(pair)) == 0 {
		if limit := cmp.Or(pair[0].Limit, pair[1].Limit); limit != nil {
			return fmt.Errorf("neither reader can be the Target: %w", limit)
		}
		return noPair
	}
	if pair[0].Name == pair[1].Name && !hasBothEnds(pair[0]) {
		return noPair
	}
	return nil
}

// Plan lists each pair of routes of two readers, in both directions, at each rate and frame size.
func Plan(pair []reader.Info) []Trial {
	a, b := pair[0], pair[1]
	if a.Name == b.Name {
		return planDirection(a, b)
	}
	return slices.Concat(planDirection(a, b), planDirection(b, a))
}

func planDirection(initiator, target reader.Info) (trials []Trial) {
	for _, from := range initiator.Initiator {
		for _, to := range target.Target {
			sameCarrier := (from == reader.APDU) == (to == reader.APDU)
			if sameCarrier {
				trials = append(trials, planRoutes(End{Reader: initiator, Route: from}, End{Reader: target, Route: to})...)
			}
		}
	}
	return trials
}

// planRoutes puts the frame sizes of each rate together, the largest first, which SelfTest relies on.
func planRoutes(initiator, target End) (trials []Trial) {
	maxFrame := min(initiator.Reader.MaxFrame(initiator.Route), target.Reader.MaxFrame(target.Route))
	for _, rate := range initiator.Route.Rates() {
		for _, size := range []int{254, 192, 128, 64} {
			if size <= maxFrame {
				trials = append(trials, Trial{Initiator: initiator, Target: target, Rate: rate, FrameSize: size})
			}
		}
	}
	return trials
}

// SelfTest runs the trials, and reports each. Where the readers did not even meet, it tries no smaller
// frames. It stops at a fault of a reader.
func SelfTest(ctx context.Context, host reader.Host, plan []Trial, report func(Trial)) error {
	neverMet := false
	for i, t := range plan {
		if neverMet && t.FrameSize < plan[i-1].FrameSize {
			continue
		}
		t.run(ctx, host)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		report(t)
		if reader.Faulty(t.Err) {
			return t.Err
		}
		neverMet = errors.Is(t.Err, session.ErrNoPeer) && !errors.Is(t.Err, link.ErrLost)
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

// run has the Target echo random data, and fills in the outcome.
func (t *Trial) run(ctx context.Context, host reader.Host) {
	var initiatorLog, targetLog eventLog
	targetDone := make(chan error)
	go func() {
		targetDone <- t.runEnd(ctx, host, link.Target, t.Target, targetLog.add, func(s *session.Session) error {
			return echo(ctx, s)
		})
	}()
	var began, ended time.Time
	err := t.runEnd(ctx, host, link.Initiator, t.Initiator, initiatorLog.add, func(s *session.Session) error {
		data := make([]byte, trialSize)
		rand.Read(data)
		began = time.Now()
		err := checkEcho(ctx, s, data)
		ended = time.Now()
		if err != nil {
			return err
		}
		if rate := s.Link().Rate; t.Rate != 0 && rate != t.Rate {
			return fmt.Errorf("the readers met only at %d kbit/s", rate)
		}
		return nil
	})
	targetErr := <-targetDone
	err = combine(err, targetErr)

	t.Err = err
	if err != nil {
		t.Initiator.Events = initiatorLog.events
		t.Target.Events = targetLog.events
		return
	}
	t.Initiator.Command = initiatorLog.meanCommand(began, ended)
	t.Target.Command = targetLog.meanCommand(began, ended)
	took := max(ended.Sub(began), time.Microsecond)
	t.Goodput = 2 * trialSize / took.Seconds()
}

// combine makes one outcome of those of both ends. Where no link worked, the Target's chip may have
// seen what the Initiator could not.
func combine(initiatorErr, targetErr error) error {
	if initiatorErr == nil || reader.Faulty(targetErr) {
		return targetErr
	}
	seen, ok := errors.AsType[*session.NoPeerError](targetErr)
	if !ok || seen.Last == nil {
		return initiatorErr
	}
	if own, ok := errors.AsType[*session.NoPeerError](initiatorErr); ok && own.Last == nil {
		return fmt.Errorf("at the Target, %w", targetErr)
	}
	return fmt.Errorf("%w; at the Target, %v", initiatorErr, seen.Last) //nolint:errorlint // the Initiator's error decides
}

// echo sends one message back, and waits for the end of the session.
func echo(ctx context.Context, s *session.Session) error {
	data, err := s.Receive(ctx)
	if err == nil {
		err = s.Send(ctx, data)
	}
	endErr := s.AwaitEnd(ctx)
	return cmp.Or(err, endErr)
}

// checkEcho sends data, and expects it back.
func checkEcho(ctx context.Context, s *session.Session, data []byte) error {
	if err := s.Send(ctx, data); err != nil {
		return err
	}
	got, err := s.Receive(ctx)
	if err != nil {
		return err
	}
	if !bytes.Equal(got, data) {
		return errors.New("other data came back, which is a bug in nfcsec")
	}
	return nil
}

// runEnd runs one end of a trial, under PID 02 with keys that are used for nothing else.
func (t *Trial) runEnd(ctx context.Context, host reader.Host, role link.Role, end End, tap trace.Tap, exchange func(*session.Session) error) error {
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
	return exchange(s)
}

// An eventLog keeps all that one end's tap sees.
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

// meanCommand is the mean time of the reader commands that began and ended within a span.
func (l *eventLog) meanCommand(from, until time.Time) time.Duration {
	var sent time.Time // of the command that awaits its reply
	var total time.Duration
	count := 0
	for _, e := range l.events {
		inSpan := !e.Time.Before(from) && !e.Time.After(until)
		if e.Layer != trace.Reader || !inSpan {
			continue
		}
		if e.Out {
			sent = e.Time
		} else if !sent.IsZero() {
			total += e.Time.Sub(sent)
			count++
			sent = time.Time{}
		}
	}
	return total / time.Duration(max(count, 1))
}
