package dep

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

// extensionTime is about how much time one RTOX asks for. More would slow recovery from a lost frame.
const extensionTime = 3 * time.Second

// target runs the Target's half of DEP on the host. It never starts recovery.
type target struct {
	air            Listener
	opts           link.Options
	status         *link.Status
	atrReq, atrRes []byte
	did            byte
	activated      bool // PSL or a DEP frame has come, so ATR_REQ and PSL_REQ are now ignored

	kind       Kind   // of the last data frame; the answer has the same kind
	pni        byte   // of the last frame accepted
	lastAnswer []byte // sent again when the Initiator asks for it
	owesACK    bool   // the last frame was part of a chain, and is not yet acknowledged
}

// NewNFCID2 draws an NFCID2 that announces NFC-DEP.
func NewNFCID2(o link.Options) ([8]byte, error) {
	id, err := o.NewID()
	copy(id[:], nfcid2Prefix)
	return [8]byte(id[:]), err
}

// Accept makes one attempt to be activated, and announces the waiting time wt. It fails with
// link.ErrNobody if no Initiator came, and with link.ErrLost if one came and left.
func Accept(ctx context.Context, air Listener, wt int, opts link.Options) (*link.Conn, error) {
	opts = opts.WithDefaults()
	nfcid2, err := NewNFCID2(opts)
	if err != nil {
		return nil, err
	}
	local := ATR{WT: wt, LR: opts.FrameSize, Secure: opts.Carriage != link.Information}
	local.ID, err = opts.NewID()
	if err != nil {
		return nil, err
	}
	req, rate, err := air.Listen(ctx, nfcid2, opts.MaxRate)
	if err != nil {
		return nil, err
	}
	opts.Tap.Received(trace.Link, req)
	peer, err := ParseATR(req, link.Initiator)
	if err != nil {
		return nil, &link.ActivationError{What: "an Initiator activated this end with a bad ATR_REQ", Cause: err, Failed: true}
	}
	if rate > opts.MaxRate {
		return nil, &link.ActivationError{What: fmt.Sprintf("an Initiator came at %d kbit/s, which is above this end's limit", rate)}
	}
	local.DID = peer.DID

	t := &target{
		air:    air,
		opts:   opts,
		status: link.NewStatus(Describe(link.Target, local, peer, rate)),
		atrReq: req,
		atrRes: local.Marshal(link.Target),
		did:    peer.DID,
		pni:    pniMask, // so that PNI 0 is next
	}
	opts.Tap.Sent(trace.Link, t.atrRes)
	if err := air.Answer(ctx, t.atrRes, 0); err != nil {
		return nil, err
	}
	return link.NewTarget(t, t.status, opts.Timeout), nil
}

func (t *target) send(ctx context.Context, body []byte, next link.Rate) error {
	t.opts.Tap.Sent(trace.Frame, body)
	return t.air.Answer(ctx, body, next)
}

// answer sends a frame and keeps it for repeats.
func (t *target) answer(ctx context.Context, f Frame) error {
	f.DID = t.did
	t.lastAnswer = f.Marshal(link.Target)
	return t.send(ctx, t.lastAnswer, 0)
}

// Request implements link.Responder.
func (t *target) Request(ctx context.Context) (link.Part, error) {
	if t.owesACK {
		if err := t.answer(ctx, Frame{Kind: KindACK, PNI: t.pni}); err != nil {
			return link.Part{}, err
		}
	}
	f, err := t.await(ctx, func(f Frame) bool {
		changesKindInChain := t.owesACK && f.Kind != t.kind
		return t.isNext(f) && f.Kind.IsData() && !changesKindInChain
	})
	if err != nil {
		return link.Part{}, err
	}
	if len(f.Data) > 0 {
		if t.opts.Carriage == link.Protected && f.Kind != KindProtected {
			return link.Part{}, link.ErrCarriage
		}
		t.status.Update(func(i *link.Info) { i.Carriage = f.Kind.carriage() })
	}
	t.kind = f.Kind
	t.pni = f.PNI
	t.owesACK = f.More
	return f.Part, nil
}

// Respond implements link.Responder.
func (t *target) Respond(ctx context.Context, p link.Part) error {
	if err := t.answer(ctx, Frame{Kind: t.kind, PNI: t.pni, Part: p}); err != nil {
		return err
	}
	if !p.More {
		return nil
	}

	ack, err := t.await(ctx, func(f Frame) bool { return t.isNext(f) && f.Kind == KindACK })
	t.pni = ack.PNI
	return err
}

// Extend implements link.Extender.
func (t *target) Extend(ctx context.Context) (time.Duration, error) {
	rwt := t.status.Info().ResponseTime
	factor := byte(min(max(extensionTime/rwt, 2), maxRTOX))
	if err := t.answer(ctx, Frame{Kind: KindRTOX, Part: link.Part{Data: []byte{factor}}}); err != nil {
		return 0, err
	}
	_, err := t.await(ctx, func(f Frame) bool { return f.Kind == KindRTOX && f.Data[0] == factor })
	return time.Duration(factor) * rwt, err
}

func (t *target) isNext(f Frame) bool { return f.PNI == (t.pni+1)&pniMask }

// await returns the first wanted frame. It serves or ignores all others.
func (t *target) await(ctx context.Context, wanted func(Frame) bool) (Frame, error) {
	recoveryFrames := 0
	for ctx.Err() == nil {
		body, err := t.air.Hear(ctx)
		if errors.Is(err, ErrDamaged) || errors.Is(err, ErrTimeout) {
			continue // Recovery is the Initiator's job.
		}
		if err != nil {
			return Frame{}, err
		}
		t.opts.Tap.Received(trace.Frame, body)
		f, err := ParseFrame(body, link.Initiator)
		if err != nil {
			if err := t.serveCommand(ctx, body); err != nil {
				return Frame{}, err
			}
			continue
		}

		// Each ATN or NACK tells of one failure, and the Initiator may give up at the next.
		if wanted(f) {
			recoveryFrames = 0
		} else if f.Kind == KindATN || f.Kind == KindNACK {
			recoveryFrames++
		}
		t.status.Update(func(i *link.Info) { i.Stuck = recoveryFrames >= stuckFailures-1 })

		if f.DID != t.did {
			continue // It is for another Target.
		}
		if len(body) > t.opts.FrameSize {
			continue
		}
		if wanted(f) {
			t.activated = true
			return f, nil
		}
		if err := t.serveRecovery(ctx, f); err != nil {
			return Frame{}, err
		}
	}
	return Frame{}, ctx.Err()
}

// serveRecovery answers an ATN, and repeats the last answer if f shows that it did not arrive.
func (t *target) serveRecovery(ctx context.Context, f Frame) error {
	if f.Kind == KindATN {
		t.activated = true
		atn := Frame{Kind: KindATN, DID: t.did}
		return t.send(ctx, atn.Marshal(link.Target), 0)
	}
	asksAgain := f.Kind == KindRTOX || f.PNI == t.pni
	if asksAgain && t.lastAnswer != nil {
		t.status.Retransmitted()
		return t.send(ctx, t.lastAnswer, 0)
	}
	return nil
}

// serveCommand serves a body that is not a DEP frame, and ignores one that is invalid or not due.
func (t *target) serveCommand(ctx context.Context, body []byte) error {
	for _, command := range []byte{cmdDSL, cmdRLS} {
		req := withDID(head(link.Initiator, command), t.did)
		if bytes.Equal(body, req) {
			res := withDID(head(link.Target, command), t.did)
			_ = t.send(ctx, res, 0) // The field may be off already.
			return fmt.Errorf("%w: the peer released it", link.ErrLost)
		}
	}
	if t.activated {
		return nil
	}
	if bytes.Equal(body, t.atrReq) {
		return t.send(ctx, t.atrRes, 0)
	}
	return t.servePSL(ctx, body)
}

// servePSL changes the rate and frame size if body is a PSL_REQ that this end can follow.
func (t *target) servePSL(ctx context.Context, body []byte) error {
	params, ok := bytes.CutPrefix(body, append(head(link.Initiator, cmdPSL), t.did))
	if !ok || len(params) != 2 {
		return nil
	}
	brs, fsl := params[0], params[1]
	rate, known := link.RateOf(brs & 7)
	sameBothWays := brs>>3 == brs&7
	if !known || !sameBothWays || rate > t.opts.MaxRate {
		return nil
	}
	t.activated = true
	t.status.Update(func(i *link.Info) {
		i.Rate = rate
		i.FrameSize = min(i.FrameSize, lrSizes[fsl&3])
		i.PartSize = partSize(i.FrameSize, t.did)
	})
	return t.send(ctx, append(head(link.Target, cmdPSL), t.did), rate)
}
