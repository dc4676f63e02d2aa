package sec

import (
	"context"
	"errors"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/trace"
)

// closeWait bounds the attempt to tell the peer of a failure.
const closeWait = 2 * time.Second

// wire applies the rules that hold for PDUs in every state.
type wire struct {
	link link.Link
	tap  trace.Tap
	pid  pdu.PID // zero while Idle
	// service is the session's; while Idle, that of the last PDU.
	service  pdu.Service
	lastSent pdu.Msg
	// closed is set once nothing more may be sent: the link failed, or either end sent ERROR or TMN.
	closed bool
}

func (w *wire) send(ctx context.Context, p pdu.PDU) error {
	raw := p.Marshal()
	w.tap.Sent(trace.PDU, raw)
	w.lastSent = p.Msg
	if err := w.link.Send(ctx, raw); err != nil {
		// A peer that refuses may leave at once; its reason says more than the lost link.
		if ended := w.pendingEnd(ctx); ended != nil {
			return ended
		}
		w.closed = true
		return linkError(err)
	}
	return nil
}

// receive returns the next PDU if it is the one that the state calls for.
func (w *wire) receive(ctx context.Context, want pdu.Msg) (pdu.PDU, error) {
	raw, err := w.link.Receive(ctx)
	if err != nil {
		w.closed = !errors.Is(err, link.ErrSilent)
		return pdu.PDU{}, linkError(err)
	}
	w.tap.Received(trace.PDU, raw)
	p, err := pdu.Parse(raw)
	if w.pid == 0 {
		w.service = p.Service
	}
	w.closed = p.Msg == pdu.Error || p.Msg == pdu.Tmn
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

// linkError treats a PDU that is too long for the link as a failed check.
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
	failed, isCheck := errors.AsType[*CheckError](err)
	switch {
	case isCheck:
		w.abort(ctx, pdu.NewError(w.service, failed.Check.publicText()))
	case errors.Is(err, link.ErrSilent), ctx.Err() != nil: // after an interrupt, TMN would pass for a normal end
		w.closed = true
	default: // the peer did nothing wrong
		w.abort(ctx, pdu.PDU{Service: w.service, Msg: pdu.Tmn})
	}
	return err
}

// abort is end for a session that is failing.
func (w *wire) abort(ctx context.Context, last pdu.PDU) {
	ctx, cancel := context.WithTimeout(ctx, closeWait)
	defer cancel()
	_ = w.end(ctx, last)
}

// end sends the session's last PDU. It fails if the peer has refused an earlier one meanwhile.
func (w *wire) end(ctx context.Context, last pdu.PDU) error {
	if w.closed || ctx.Err() != nil {
		return ctx.Err()
	}
	err := w.send(ctx, last)
	ended := w.pendingEnd(ctx)
	w.closed = true
	if err != nil {
		return err
	}
	if errors.Is(ended, ErrTerminated) { // both ends closed at once
		return nil
	}
	return ended
}

// pendingEnd looks for ERROR or TMN among the PDUs that have arrived, and drops the rest.
func (w *wire) pendingEnd(ctx context.Context) error {
	for !w.closed && w.link.Pending() {
		_, err := w.receive(ctx, pdu.Enc)
		if w.closed {
			return err
		}
	}
	return nil
}
