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
	inboxSize     = 8
)

// An Extender is a Responder that can ask for more time. Extend returns how much was granted.
type Extender interface {
	Extend(ctx context.Context) (time.Duration, error)
}

// targetEnd makes a link of requests. A Target may only answer, and must do so in time whatever
// its user is doing, so one goroutine serves the air for as long as the link lasts.
type targetEnd struct {
	peer    Responder
	status  *Status
	timeout time.Duration
	rwt     time.Duration

	inbox    chan []byte
	outbox   chan outgoing
	waiting  chan int      // from Receive: the count of PDUs taken, and that there is nothing to say
	progress chan struct{} // a part of a chain has passed
	stop     context.CancelFunc
	done     chan struct{}
	err      error // set before done is closed

	taken  int
	silent bool // the peer has used up the link's timeout
}

type outgoing struct {
	pdu  []byte
	sent chan struct{}
}

// NewTarget makes a link of a Responder. The timeout is that of Options.
func NewTarget(r Responder, s *Status, timeout time.Duration) *Conn {
	ctx, stop := context.WithCancel(context.Background())
	e := &targetEnd{
		peer: r, status: s, timeout: timeout, rwt: s.Info().ResponseTime, stop: stop,
		inbox: make(chan []byte, inboxSize), outbox: make(chan outgoing), waiting: make(chan int),
		progress: make(chan struct{}, 1), done: make(chan struct{}),
	}
	go func() {
		defer close(e.done)
		if e.err = e.serve(ctx); ctx.Err() != nil {
			e.err = ErrLost
		}
	}()
	return &Conn{end: e, status: s, timeout: timeout}
}

func (e *targetEnd) serve(ctx context.Context) error {
	for delivered := 0; ; {
		pdu, err := e.request(ctx)
		if err != nil {
			return err
		}
		if len(pdu) > 0 {
			e.status.heard()
			select {
			case e.inbox <- pdu:
				delivered++
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		out, err := e.choose(ctx, delivered, len(pdu) == 0)
		if err == nil {
			err = e.respond(ctx, out)
		}
		if err != nil {
			return err
		}
	}
}

func (e *targetEnd) request(ctx context.Context) ([]byte, error) {
	var c chain
	for {
		p, err := e.peer.Request(ctx)
		if err == nil {
			e.status.crossed(p)
			err = c.add(p)
		}
		if err != nil || !p.More {
			return c.pdu, err
		}
		e.progressed()
	}
}

// choose picks the answer to a request: the user's next PDU, or none once the user is waiting too.
// A busy user gets more time, which also holds back a peer that sends faster than it reads.
func (e *targetEnd) choose(ctx context.Context, delivered int, poll bool) (outgoing, error) {
	hold := e.rwt / 3
	if poll {
		hold = min(hold, pollHold)
	}
	timer := time.NewTimer(hold)
	defer timer.Stop()
	for extensions := 0; ; {
		select {
		case out := <-e.outbox:
			return out, nil
		case taken := <-e.waiting:
			if taken == delivered {
				return outgoing{}, nil
			}
		case <-timer.C:
			peer, canExtend := e.peer.(Extender)
			if poll || !canExtend || extensions >= maxExtensions && !e.pending() {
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

func (e *targetEnd) respond(ctx context.Context, out outgoing) error {
	for p := (Part{More: true}); p.More; {
		p, out.pdu = e.status.cut(out.pdu)
		if err := e.peer.Respond(ctx, p); err != nil {
			return err
		}
		if p.More { // the last part is never acknowledged
			e.status.crossed(p)
			e.progressed()
		}
	}
	if out.sent != nil {
		close(out.sent)
	}
	return nil
}

func (e *targetEnd) progressed() {
	select {
	case e.progress <- struct{}{}:
	default:
	}
}

func (e *targetEnd) Send(ctx context.Context, pdu []byte) error {
	out, outbox := outgoing{pdu: pdu, sent: make(chan struct{})}, e.outbox
	p := newPatience(e.timeout)
	timer := time.NewTimer(p.left())
	defer timer.Stop()
	for {
		select {
		case outbox <- out:
			outbox = nil
		case <-out.sent:
			return nil
		case <-e.progress:
			p.credit()
			timer.Reset(p.left())
		case <-timer.C:
			e.silent = true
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
	p := newPatience(timeout)
	timer := time.NewTimer(p.left())
	defer timer.Stop()
	for {
		select {
		case pdu := <-e.inbox:
			e.taken, e.silent = e.taken+1, false
			return pdu, nil
		case e.waiting <- e.taken:
		case <-e.progress:
			p.credit()
			timer.Reset(p.left())
		case <-timer.C:
			e.silent = timeout == e.timeout
			return nil, ErrSilent
		case <-e.done:
			if !e.pending() {
				return nil, e.err
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (e *targetEnd) pending() bool { return len(e.inbox) > 0 }

// Close stays a little for the Initiator to release the link: it may yet ask for the last answer again.
func (e *targetEnd) Close() error {
	if !e.silent {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second+2*e.rwt)
		defer cancel()
		for ctx.Err() == nil {
			if _, err := e.receive(ctx, 0); err != nil {
				break
			}
		}
	}
	e.stop()
	<-e.done
	return nil
}
