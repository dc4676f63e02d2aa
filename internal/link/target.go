package link

import (
	"context"
	"time"
)

const (
	// pollHold is how long a poll waits for this end to have something to say.
	pollHold = 20 * time.Millisecond
	// maxExtensions is the most requests for time in a row that every known Initiator grants.
	maxExtensions = 3
	// inboxSize is how many PDUs may wait for Receive.
	inboxSize = 8
)

// An Extender is a Responder that can ask for more time. Extend returns how much was granted.
type Extender interface {
	Extend(ctx context.Context) (time.Duration, error)
}

// targetEnd makes a link of requests. A Target may only answer, and must do so in time whatever
// its user is doing, so one goroutine serves the peer for as long as the link lasts.
type targetEnd struct {
	peer         Responder
	status       *Status
	timeout      time.Duration
	responseTime time.Duration

	inbox    chan []byte
	outbox   chan outgoing
	waiting  chan int      // Receive says that it waits, and how many PDUs it has taken
	progress chan struct{} // a part of a chain has passed
	stop     context.CancelFunc
	done     chan struct{}
	err      error // set before done is closed

	// Only the user's goroutine touches these.
	taken    int  // PDUs that Receive took from the inbox
	timedOut bool // the peer has used up the link's timeout
}

// outgoing is the answer to a request. The zero value is the empty answer.
type outgoing struct {
	pdu  []byte
	sent chan struct{}
}

// NewTarget makes a link of a Responder. The timeout is that of Options.
func NewTarget(r Responder, s *Status, timeout time.Duration) *Conn {
	ctx, stop := context.WithCancel(context.Background())
	e := &targetEnd{
		peer:         r,
		status:       s,
		timeout:      timeout,
		responseTime: s.Info().ResponseTime,
		inbox:        make(chan []byte, inboxSize),
		outbox:       make(chan outgoing),
		waiting:      make(chan int),
		progress:     make(chan struct{}, 1),
		stop:         stop,
		done:         make(chan struct{}),
	}
	go func() {
		defer close(e.done)
		e.err = e.serve(ctx)
		if ctx.Err() != nil { // Close stopped it.
			e.err = ErrLost
		}
	}()
	return &Conn{end: e, status: s, timeout: timeout}
}

// serve answers requests until the link ends.
func (e *targetEnd) serve(ctx context.Context) error {
	delivered := 0
	for {
		pdu, err := e.readRequest(ctx)
		if err != nil {
			return err
		}
		isPoll := len(pdu) == 0
		if !isPoll {
			e.status.setHeard()
			select {
			case e.inbox <- pdu:
				delivered++
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		out, err := e.awaitAnswer(ctx, delivered, isPoll)
		if err != nil {
			return err
		}
		if err := e.respond(ctx, out); err != nil {
			return err
		}
	}
}

// readRequest gathers the parts of the Initiator's next PDU, which is empty for a poll.
func (e *targetEnd) readRequest(ctx context.Context) ([]byte, error) {
	var request chain
	for {
		p, err := e.peer.Request(ctx)
		if err != nil {
			return nil, err
		}
		e.status.countIfFull(p)
		if err := request.add(p); err != nil {
			return nil, err
		}
		if !p.More {
			return request.pdu, nil
		}
		e.signalProgress()
	}
}

// awaitAnswer returns the user's next PDU, or the empty answer once the user has taken every
// delivered PDU and waits for more. For a busy user it asks the peer for more time.
func (e *targetEnd) awaitAnswer(ctx context.Context, delivered int, isPoll bool) (outgoing, error) {
	hold := e.responseTime / 3
	if isPoll {
		hold = min(hold, pollHold)
	}
	timer := time.NewTimer(hold)
	defer timer.Stop()
	extensions := 0
	for {
		select {
		case out := <-e.outbox:
			return out, nil
		case taken := <-e.waiting:
			if taken == delivered {
				return outgoing{}, nil
			}
		case <-timer.C:
			peer, canExtend := e.peer.(Extender)
			// The limit does not apply while a PDU is unread, which holds back a peer that sends
			// faster than the user reads.
			extendedEnough := extensions >= maxExtensions && !e.pending()
			if isPoll || !canExtend || extendedEnough {
				return outgoing{}, nil
			}
			granted, err := peer.Extend(ctx)
			if err != nil {
				return outgoing{}, err
			}
			extensions++
			timer.Reset(granted / 2)
		case <-ctx.Done():
			return outgoing{}, ctx.Err()
		}
	}
}

// respond sends every part of an answer.
func (e *targetEnd) respond(ctx context.Context, out outgoing) error {
	pdu := out.pdu
	for {
		p, rest := cutPart(pdu, e.status.Info().PartSize)
		if err := e.peer.Respond(ctx, p); err != nil {
			return err
		}
		if !p.More {
			break // The last part is never acknowledged, so it does not count as arrived.
		}
		e.status.countIfFull(p)
		e.signalProgress()
		pdu = rest
	}
	if out.sent != nil {
		close(out.sent)
	}
	return nil
}

// signalProgress extends the deadline of a waiting Send or Receive.
func (e *targetEnd) signalProgress() {
	select {
	case e.progress <- struct{}{}:
	default:
	}
}

func (e *targetEnd) Send(ctx context.Context, pdu []byte) error {
	out := outgoing{pdu: pdu, sent: make(chan struct{})}
	outbox := e.outbox
	d := newDeadline(e.timeout)
	timer := time.NewTimer(d.left())
	defer timer.Stop()
	for {
		select {
		case outbox <- out:
			outbox = nil // The PDU is handed over once.
		case <-out.sent:
			return nil
		case <-e.progress:
			d.extend()
			timer.Reset(d.left())
		case <-timer.C:
			e.timedOut = true
			return ErrSilent
		case <-e.done:
			select {
			case <-out.sent:
				return nil
			default:
				return e.err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (e *targetEnd) receive(ctx context.Context, timeout time.Duration) ([]byte, error) {
	d := newDeadline(timeout)
	timer := time.NewTimer(d.left())
	defer timer.Stop()
	for {
		select {
		case pdu := <-e.inbox:
			e.taken++
			e.timedOut = false
			return pdu, nil
		case e.waiting <- e.taken:
			// The serving goroutine now knows that this end has nothing to send.
		case <-e.progress:
			d.extend()
			timer.Reset(d.left())
		case <-timer.C:
			e.timedOut = timeout == e.timeout // Await's shorter wait does not count.
			return nil, ErrSilent
		case <-e.done:
			if !e.pending() { // PDUs that arrived before the failure come first.
				return nil, e.err
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (e *targetEnd) pending() bool { return len(e.inbox) > 0 }

// Close waits briefly for the Initiator to release the link, as it may ask for the last answer again.
func (e *targetEnd) Close() error {
	if !e.timedOut {
		e.awaitRelease()
	}
	e.stop()
	<-e.done
	return nil
}

// awaitRelease discards PDUs until the link ends, for a bounded time.
func (e *targetEnd) awaitRelease() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second+2*e.responseTime)
	defer cancel()
	for ctx.Err() == nil {
		if _, err := e.receive(ctx, 0); err != nil {
			return
		}
	}
}
