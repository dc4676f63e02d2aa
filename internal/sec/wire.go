package sec

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/trace"
)

// farewellWait bounds the sending of ERROR or TMN, which goes ahead even after an interrupt.
const farewellWait = 2 * time.Second

// wire applies the rules that hold for PDUs in every state.
type wire struct {
	link link.Link
	tap  trace.Tap
	pid  pdu.PID // zero while Idle
	// service is the session's; while Idle, that of the last PDU.
	service  pdu.Service
	lastSent pdu.Msg
	// over is set once nothing more may be sent: the link failed, or either end said ERROR or TMN.
	over bool
}

func (w *wire) send(ctx context.Context, p pdu.PDU) error {
	raw := p.Marshal()
	w.tap.Sent(trace.PDU, raw)
	w.lastSent = p.Msg
	if err := w.link.Send(ctx, raw); err != nil {
		// A peer that refuses may leave at once; its reason says more than the lost link.
		for w.link.Pending() {
			if _, last := w.receive(ctx, pdu.Enc); w.over {
				return last
			}
		}
		w.over = ctx.Err() == nil
		return linkError(err)
	}
	return nil
}

// receive returns the next PDU if it is the one that the state calls for.
func (w *wire) receive(ctx context.Context, want pdu.Msg) (pdu.PDU, error) {
	raw, err := w.link.Receive(ctx)
	if err != nil {
		w.over = ctx.Err() == nil && !errors.Is(err, link.ErrSilent)
		return pdu.PDU{}, linkError(err)
	}
	w.tap.Received(trace.PDU, raw)
	p, err := pdu.Parse(raw)
	if w.pid == 0 {
		w.service = p.Service
	}
	w.over = p.Msg == pdu.Error || p.Msg == pdu.Tmn
	switch {
	case p.Msg == pdu.Error:
		return p, &PeerError{Text: p.ErrorText(), PID: w.pid, After: w.lastSent}
	case err != nil:
		return p, &CheckError{Check: CheckFormat, Err: err}
	case p.Msg == pdu.Tmn:
		return p, ErrTerminated
	case p.Msg != want:
		return p, CheckOrder.errorf("PDU out of order: the peer sent %v where %v was due", p.Msg, want)
	case p.Service != w.service:
		return p, CheckService.errorf("the peer's %v names service %v in a session for %v", p.Msg, p.Service, w.service)
	}
	return p, nil
}

func linkError(err error) error {
	if errors.Is(err, link.ErrTooLong) {
		return &CheckError{Check: CheckFormat, Err: err}
	}
	return err
}

func (w *wire) fields(p pdu.PDU, viaTTP bool) (*pdu.Fields, error) {
	f, err := pdu.LayoutOf(w.pid, p.Msg, viaTTP).Parse(p.Payload)
	if err != nil {
		return nil, CheckFormat.errorf("%v: %w", p.Msg, err)
	}
	return f, nil
}

// fail tells the peer that the session is over, if it can still be told, and returns err.
func (w *wire) fail(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, link.ErrSilent): // nobody is listening
		w.over = true
	case ctx.Err() != nil, errors.Is(err, ErrExhausted):
		_ = w.end(ctx, pdu.PDU{Service: w.service, Msg: pdu.Tmn})
	default:
		_ = w.end(ctx, pdu.NewError(w.service, publicText(err)))
	}
	return err
}

// end sends the session's last PDU.
func (w *wire) end(ctx context.Context, last pdu.PDU) error {
	if w.over {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), farewellWait)
	defer cancel()
	err := w.send(ctx, last)
	w.over = true
	return err
}
