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

// ErrCarriage means that protected PDUs were demanded, and the peer does not use them.
var ErrCarriage = errors.New("the peer does not use protected PDUs")

// extension is about how much time one RTOX asks for. More would slow recovery from a lost frame.
const extension = 3 * time.Second

// target runs the Target's half of DEP on the host. It never starts recovery.
type target struct {
	air            Listener
	opts           Options
	stats          *stats
	atrReq, atrRes []byte
	did            byte
	size           int  // the longest body to send
	settled        bool // PSL or a DEP frame has been seen, so activation is over

	kind    Kind   // of the last data frame, which answers take too
	pni     byte   // of the last frame accepted
	kept    []byte // the last answer, for repeats
	owesACK bool
}

// NewNFCID2 draws an NFCID2 that announces NFC-DEP.
func (o Options) NewNFCID2() ([8]byte, error) {
	id, err := o.NewID()
	id[0], id[1] = 0x01, 0xfe
	return [8]byte(id[:]), err
}

// Accept makes one attempt to be activated. It fails with ErrNobody if no Initiator came, and
// with link.ErrLost if one came and left.
func Accept(ctx context.Context, air Listener, opts Options) (*Conn, error) {
	opts = opts.withDefaults()
	nfcid2, err := opts.NewNFCID2()
	if err != nil {
		return nil, err
	}
	info := Info{Role: link.Target, Local: ATR{WT: opts.WT, LR: opts.LR, Secure: opts.Carriage != Information}}
	if info.Local.ID, err = opts.NewID(); err != nil {
		return nil, err
	}
	req, rate, err := air.Listen(ctx, nfcid2, opts.MaxRate)
	if err != nil {
		return nil, err
	}
	opts.Tap.Received(trace.Link, req)
	if info.Peer, err = ParseATR(req, link.Initiator); err != nil || rate > opts.MaxRate {
		return nil, ErrNobody
	}
	info.Local.DID, info.FoundAt, info.Rate = info.Peer.DID, rate, rate
	t := &target{
		air: air, opts: opts, atrReq: req, atrRes: info.Local.Marshal(link.Target),
		did: info.Peer.DID, size: min(opts.LR, info.Peer.LR), pni: pniMask,
	}
	opts.Tap.Sent(trace.Link, t.atrRes)
	if err := air.Answer(ctx, t.atrRes, 0); err != nil {
		return nil, err
	}
	t.stats = newStats(t.partSize())
	return newTargetConn(t, info, t.stats, opts), nil
}

func (t *target) partSize() int { return t.size - frameHeader - len(withDID(nil, t.did)) }

func (t *target) send(ctx context.Context, body []byte, next Rate) error {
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
func (t *target) Request(ctx context.Context) (Part, error) {
	if t.owesACK {
		if err := t.answer(ctx, Frame{Kind: KindACK, PNI: t.pni}); err != nil {
			return Part{}, err
		}
	}
	f, err := t.await(ctx, func(f Frame) bool {
		return t.isNext(f) && f.Kind.IsData() && (!t.owesACK || f.Kind == t.kind)
	})
	if err != nil {
		return Part{}, err
	}
	if len(f.Data) > 0 {
		if t.opts.Carriage == Protected && f.Kind != KindProtected {
			return Part{}, ErrCarriage
		}
		t.stats.protected.Store(f.Kind == KindProtected)
	}
	t.kind, t.pni, t.owesACK = f.Kind, f.PNI, f.More
	return f.Part, nil
}

// Respond implements Responder.
func (t *target) Respond(ctx context.Context, p Part) error {
	if err := t.answer(ctx, Frame{Kind: t.kind, PNI: t.pni, Part: p}); err != nil || !p.More {
		return err
	}
	ack, err := t.await(ctx, func(f Frame) bool { return t.isNext(f) && f.Kind == KindACK })
	t.pni = ack.PNI
	return err
}

// extend asks for more time, and returns how much was granted.
func (t *target) extend(ctx context.Context) (time.Duration, error) {
	rwt := RWT(t.opts.WT)
	factor := byte(min(max(extension/rwt, 2), maxRTOX))
	if err := t.answer(ctx, Frame{Kind: KindRTOX, Part: Part{Data: []byte{factor}}}); err != nil {
		return 0, err
	}
	_, err := t.await(ctx, func(f Frame) bool { return f.Kind == KindRTOX && f.Data[0] == factor })
	return time.Duration(factor) * rwt, err
}

func (t *target) isNext(f Frame) bool { return f.PNI == (t.pni+1)&pniMask }

// await returns the first wanted frame. It serves or ignores all others.
func (t *target) await(ctx context.Context, wanted func(Frame) bool) (Frame, error) {
	for ctx.Err() == nil {
		body, err := t.air.Hear(ctx)
		if errors.Is(err, ErrDamaged) || errors.Is(err, ErrTimeout) {
			continue
		} else if err != nil {
			return Frame{}, err
		}
		t.opts.Tap.Received(trace.Frame, body)
		f, err := ParseFrame(body, link.Initiator)
		switch {
		case err != nil:
			err = t.command(ctx, body)
		case f.DID != t.did || len(body) > t.opts.LR:
		case wanted(f):
			t.settled = true
			return f, nil
		case f.Kind == KindATN:
			t.settled = true
			err = t.send(ctx, Frame{Kind: KindATN, DID: t.did}.Marshal(link.Target), 0)
		case t.kept != nil && (f.Kind == KindRTOX || f.PNI == t.pni):
			t.stats.retransmissions.Add(1)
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
	rate, ok := RateOf(brs & 7)
	if !ok || brs>>3 != brs&7 || rate > t.opts.MaxRate {
		return nil
	}
	t.settled, t.size = true, min(t.size, lrSizes[fsl&3])
	t.stats.partSize.Store(int32(t.partSize()))
	t.stats.rate.Store(int32(rate))
	return t.send(ctx, append(head(link.Target, cmdPSL), t.did), rate)
}
