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

// extension is about how much time one RTOX asks for. More would slow recovery from a lost frame.
const extension = 3 * time.Second

// target runs the Target's half of DEP on the host. It never starts recovery.
type target struct {
	air            Listener
	opts           link.Options
	status         *link.Status
	atrReq, atrRes []byte
	did            byte
	settled        bool // PSL or a DEP frame has been seen, so activation is over

	kind    Kind   // of the last data frame, which answers take too
	pni     byte   // of the last frame accepted
	kept    []byte // the last answer, for repeats
	owesACK bool
}

// NewNFCID2 draws an NFCID2 that announces NFC-DEP.
func NewNFCID2(o link.Options) ([8]byte, error) {
	id, err := o.NewID()
	id[0], id[1] = 0x01, 0xfe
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
	if local.ID, err = opts.NewID(); err != nil {
		return nil, err
	}
	req, rate, err := air.Listen(ctx, nfcid2, opts.MaxRate)
	if err != nil {
		return nil, err
	}
	opts.Tap.Received(trace.Link, req)
	peer, err := ParseATR(req, link.Initiator)
	if err != nil || rate > opts.MaxRate {
		return nil, link.ErrNobody
	}
	local.DID = peer.DID

	t := &target{
		air: air, opts: opts, status: link.NewStatus(Describe(link.Target, local, peer, rate)),
		atrReq: req, atrRes: local.Marshal(link.Target), did: peer.DID, pni: pniMask,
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
	t.kept = f.Marshal(link.Target)
	return t.send(ctx, t.kept, 0)
}

// Request implements Responder.
func (t *target) Request(ctx context.Context) (link.Part, error) {
	if t.owesACK {
		if err := t.answer(ctx, Frame{Kind: KindACK, PNI: t.pni}); err != nil {
			return link.Part{}, err
		}
	}
	f, err := t.await(ctx, func(f Frame) bool {
		return t.isNext(f) && f.Kind.IsData() && (!t.owesACK || f.Kind == t.kind)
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
	t.kind, t.pni, t.owesACK = f.Kind, f.PNI, f.More
	return f.Part, nil
}

// Respond implements Responder.
func (t *target) Respond(ctx context.Context, p link.Part) error {
	if err := t.answer(ctx, Frame{Kind: t.kind, PNI: t.pni, Part: p}); err != nil || !p.More {
		return err
	}
	ack, err := t.await(ctx, func(f Frame) bool { return t.isNext(f) && f.Kind == KindACK })
	t.pni = ack.PNI
	return err
}

// Extend implements link.Extender.
func (t *target) Extend(ctx context.Context) (time.Duration, error) {
	rwt := t.status.Info().ResponseTime
	factor := byte(min(max(extension/rwt, 2), maxRTOX))
	if err := t.answer(ctx, Frame{Kind: KindRTOX, Part: link.Part{Data: []byte{factor}}}); err != nil {
		return 0, err
	}
	_, err := t.await(ctx, func(f Frame) bool { return f.Kind == KindRTOX && f.Data[0] == factor })
	return time.Duration(factor) * rwt, err
}

func (t *target) isNext(f Frame) bool { return f.PNI == (t.pni+1)&pniMask }

// await returns the first wanted frame. It serves or ignores all others.
func (t *target) await(ctx context.Context, wanted func(Frame) bool) (Frame, error) {
	for recoveries := 0; ctx.Err() == nil; {
		body, err := t.air.Hear(ctx)
		if errors.Is(err, ErrDamaged) || errors.Is(err, ErrTimeout) {
			continue
		} else if err != nil {
			return Frame{}, err
		}
		t.opts.Tap.Received(trace.Frame, body)
		f, err := ParseFrame(body, link.Initiator)
		if err == nil {
			// Each ATN or NACK tells of one failure, and the Initiator may give up at the next.
			if recoveries += int(bitIf(f.Kind == KindATN || f.Kind == KindNACK, 1)); wanted(f) {
				recoveries = 0
			}
			t.status.Update(func(i *link.Info) { i.Stuck = recoveries >= stuckFailures-1 })
		}
		switch {
		case err != nil:
			err = t.command(ctx, body)
		case f.DID != t.did || len(body) > t.opts.FrameSize:
		case wanted(f):
			t.settled = true
			return f, nil
		case f.Kind == KindATN:
			t.settled = true
			err = t.send(ctx, Frame{Kind: KindATN, DID: t.did}.Marshal(link.Target), 0)
		case t.kept != nil && (f.Kind == KindRTOX || f.PNI == t.pni):
			t.status.Retransmitted()
			err = t.send(ctx, t.kept, 0)
		}
		if err != nil {
			return Frame{}, err
		}
	}
	return Frame{}, ctx.Err()
}

// command serves a body that is not a DEP frame.
func (t *target) command(ctx context.Context, body []byte) error {
	for _, end := range []byte{cmdDSL, cmdRLS} {
		if bytes.Equal(body, withDID(head(link.Initiator, end), t.did)) {
			_ = t.send(ctx, withDID(head(link.Target, end), t.did), 0) // the field may be off already
			return fmt.Errorf("%w: the peer released it", link.ErrLost)
		}
	}
	if t.settled {
		return nil
	}
	if bytes.Equal(body, t.atrReq) {
		return t.send(ctx, t.atrRes, 0)
	}
	psl, ok := bytes.CutPrefix(body, append(head(link.Initiator, cmdPSL), t.did))
	if !ok || len(psl) != 2 {
		return nil
	}
	brs, fsl := psl[0], psl[1]
	rate, ok := link.RateOf(brs & 7)
	if !ok || brs>>3 != brs&7 || rate > t.opts.MaxRate {
		return nil
	}
	t.settled = true
	t.status.Update(func(i *link.Info) {
		i.Rate, i.FrameSize = rate, min(i.FrameSize, lrSizes[fsl&3])
		i.PartSize = partSize(i.FrameSize, t.did)
	})
	return t.send(ctx, append(head(link.Target, cmdPSL), t.did), rate)
}
