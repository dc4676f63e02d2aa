package dep

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

const (
	releaseWait = 300 * time.Millisecond
	rwtMargin   = 20 * time.Millisecond
)

// initiator runs the Initiator's half of DEP on the host.
type initiator struct {
	air      Poller
	tap      trace.Tap
	status   *link.Status
	rwt      time.Duration
	lr       int  // the longest body that it announced
	kind     Kind // of its data frames
	pni      byte
	fetching bool // the Target is in the middle of a chain
	delay    longFrameDelay
}

// asLoss turns an error of the air or the peer into link.ErrLost. It returns others as they are.
func asLoss(when string, err error) error {
	if errors.Is(err, ErrTimeout) || errors.Is(err, ErrDamaged) || errors.Is(err, ErrProtocol) {
		return fmt.Errorf("%w %s: %w", link.ErrLost, when, err)
	}
	return err
}

// roundTrip sends a body and returns the answer, and traces both.
func (i *initiator) roundTrip(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	i.tap.Sent(trace.Frame, body)
	answer, err := i.air.Exchange(ctx, body, wait)
	if err != nil {
		return nil, err
	}
	i.tap.Received(trace.Frame, answer)
	return answer, nil
}

// Exchange implements link.Requester.
func (i *initiator) Exchange(ctx context.Context, p link.Part) (link.Part, error) {
	req := Frame{Kind: i.kind, PNI: i.pni, Part: p}
	if i.fetching {
		req = Frame{Kind: KindACK, PNI: i.pni}
	}
	res, err := i.transact(ctx, req)
	if err != nil {
		return link.Part{}, asLoss("after a frame", err)
	}
	rightKind := res.Kind.IsData()
	if p.More {
		rightKind = res.Kind == KindACK
	}
	if !rightKind || res.PNI != i.pni {
		err := fmt.Errorf("%w: %v with PNI %d in answer to PNI %d", ErrProtocol, res.Kind, res.PNI, i.pni)
		return link.Part{}, asLoss("after a frame", err)
	}
	i.pni = (i.pni + 1) & pniMask
	i.fetching = res.More
	return res.Part, nil
}

// transact gets the answer to one numbered frame, through timeouts, damage and requests for time.
func (i *initiator) transact(ctx context.Context, req Frame) (Frame, error) {
	isLong := len(Wrap(req.Marshal(link.Initiator), link.Rate106)) > fifoSize
	retries := newRetryState()
	next := req
	for ctx.Err() == nil {
		if isLong && next.Kind == req.Kind {
			i.delay.wait(ctx)
		}
		sentAt := time.Now()
		res, err := i.exchangeFrame(ctx, next)
		retries.record(err)
		switch {
		case errors.Is(err, ErrTimeout), errors.Is(err, ErrDamaged):
			if retries.shouldGiveUp(i.status.Info()) {
				i.status.Update(func(info *link.Info) { info.Stuck = retries.stuck() })
				return Frame{}, err
			}
			next = i.recoveryFrame(next, err)
			i.status.Retransmitted()
		case err != nil:
			return Frame{}, err
		case res.Kind == KindRTOX:
			next = Frame{Kind: KindRTOX, Part: res.Part}
			retries = newRetryState()
		case res.Kind == KindATN && next.Kind == KindATN:
			// The Target is there, so it missed the request, or its answer was lost.
			if isLong {
				i.delay.start(time.Since(sentAt))
			}
			next = req
			i.status.Retransmitted()
		default:
			return res, nil
		}
	}
	return Frame{}, ctx.Err()
}

// recoveryFrame returns what to send after a frame failed with ErrTimeout or ErrDamaged.
func (i *initiator) recoveryFrame(failed Frame, err error) Frame {
	switch {
	case failed.Kind == KindATN, failed.Kind == KindNACK:
		return failed
	case errors.Is(err, ErrTimeout):
		return Frame{Kind: KindATN}
	default:
		return Frame{Kind: KindNACK, PNI: i.pni}
	}
}

// exchangeFrame sends one frame and reads its answer. It skips late answers to earlier frames.
func (i *initiator) exchangeFrame(ctx context.Context, f Frame) (Frame, error) {
	wait := i.rwt + rwtMargin
	if f.Kind == KindRTOX {
		wait = time.Duration(f.Data[0])*i.rwt + rwtMargin
	}
	body, err := i.roundTrip(ctx, f.Marshal(link.Initiator), wait)
	if err != nil {
		return Frame{}, err
	}
	air, canLinger := i.air.(Lingerer)
	for skipped := 0; ; skipped++ {
		res, err := i.parseAnswer(body)
		if err != nil {
			return Frame{}, err
		}
		if !canLinger || !i.isLate(f, res) {
			return res, nil
		}
		if skipped == maxLateAnswers {
			return res, nil
		}
		body, err = air.Linger(ctx, wait)
		if err != nil {
			return Frame{}, err
		}
		i.tap.Received(trace.Frame, body)
	}
}

// parseAnswer reads a frame from the Target, and holds it to what this end announced.
func (i *initiator) parseAnswer(body []byte) (Frame, error) {
	res, err := ParseFrame(body, link.Target)
	if err != nil {
		return Frame{}, err
	}
	tooLong := len(body) > i.lr
	if tooLong || res.DID != 0 {
		return Frame{}, fmt.Errorf("%w: a frame longer than LR %d, or with a DID", ErrProtocol, i.lr)
	}
	return res, nil
}

// isLate reports whether res can only be the answer to a frame before sent.
func (i *initiator) isLate(sent, res Frame) bool {
	if res.Kind.IsData() || res.Kind == KindACK {
		return res.PNI == (i.pni-1)&pniMask
	}
	return res.Kind == KindATN && sent.Kind != KindATN
}

// Release implements link.Requester. The field goes off whether or not RLS is answered.
func (i *initiator) Release(ctx context.Context) error {
	_, _ = i.roundTrip(ctx, head(link.Initiator, cmdRLS), releaseWait)
	return i.air.FieldOff(ctx)
}
