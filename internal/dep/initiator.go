package dep

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

const (
	atrWait     = time.Second // a Target run by a host needs two USB round trips
	releaseWait = 300 * time.Millisecond
	rwtMargin   = 20 * time.Millisecond
)

// initiator runs the Initiator's half of DEP on the host.
type initiator struct {
	air      Poller
	tap      trace.Tap
	status   *link.Status
	rwt      time.Duration
	lr       int // the longest body that it announced
	kind     Kind
	pni      byte
	fetching bool // the Target is in the middle of a chain
	guard    guard
}

// Initiate makes one attempt to find and activate a Target. It fails with ErrNobody or a
// *NotPeerError if there is none, and with link.ErrLost if one answered and then left.
func Initiate(ctx context.Context, air Poller, opts link.Options) (*link.Conn, error) {
	opts = opts.WithDefaults()
	rates := []link.Rate{link.Rate424, link.Rate212, link.Rate106}
	if opts.StartSlow {
		slices.Reverse(rates)
	}
	rates = slices.DeleteFunc(rates, func(rate link.Rate) bool { return rate > opts.MaxRate })
	failure := link.ErrNobody
	for i, mayRestart := 0, !opts.StartSlow; i < len(rates); i++ {
		found, err := air.Poll(ctx, rates[i])
		if err == nil {
			err = found.Check()
		}
		if err == nil && mayRestart && i > 0 {
			// It may have arrived only now, and would be stuck at this rate.
			i, mayRestart, err = -1, false, link.ErrNobody
		} else if err == nil {
			var conn *link.Conn
			if conn, err = activate(ctx, air, opts, found); err == nil {
				return conn, nil
			}
			mayRestart = false
		}
		if offErr := air.FieldOff(ctx); !link.Retryable(err) || offErr != nil {
			return nil, cmp.Or(offErr, err)
		}
		if !errors.Is(err, link.ErrNobody) {
			failure = err
		}
	}
	return nil, failure
}

func activate(ctx context.Context, air Poller, opts link.Options, found Found) (_ *link.Conn, err error) {
	rate := found.Rate
	local, peer := ATR{LR: opts.FrameSize, Secure: opts.Carriage != link.Information}, ATR{}
	if local.ID, err = opts.NewID(); err != nil {
		return nil, err
	}
	if rate != link.Rate106 {
		local.ID = IDFromNFCID2(found.NFCID2)
	}
	req := local.Marshal(link.Initiator)
	opts.Tap.Sent(trace.Link, req)
	res, err := air.Exchange(ctx, req, atrWait)
	if err == nil {
		opts.Tap.Received(trace.Link, res)
		peer, err = ParseATR(res, link.Target)
	}
	if found.Untold && errors.Is(err, ErrTimeout) {
		return nil, &link.NotPeerError{What: "a card or tag", TryAPDUs: true}
	} else if err != nil {
		return nil, lostIfMishap("during activation", err)
	}

	info := Describe(link.Initiator, local, peer, rate)
	i := &initiator{air: air, tap: opts.Tap, rwt: info.ResponseTime, lr: opts.FrameSize}
	if opts.Carriage == link.Protected || local.Secure && peer.Secure {
		i.kind = KindProtected
	}
	info.Carriage = i.kind.carriage()
	if opts.StartSlow {
		if info.Rate, err = i.raiseRate(ctx, rate, opts.MaxRate, info.FrameSize); err != nil {
			return nil, err
		}
	}
	i.status = link.NewStatus(info)
	return link.NewInitiator(i, i.status, opts.Timeout), nil
}

// IDFromNFCID2 is the NFCID3 that goes with a Target found at 212 or 424.
func IDFromNFCID2(nfcid2 [8]byte) (id link.ID) {
	copy(id[:], nfcid2[:])
	return id
}

// lostIfMishap turns a fault of the air or the peer into link.ErrLost, and leaves a reader's alone.
func lostIfMishap(when string, err error) error {
	if errors.Is(err, ErrTimeout) || errors.Is(err, ErrDamaged) || errors.Is(err, ErrProtocol) {
		return fmt.Errorf("%w %s: %w", link.ErrLost, when, err)
	}
	return err
}

// raiseRate offers each rate from the highest down: a Target ignores one that it will not use.
func (i *initiator) raiseRate(ctx context.Context, from, to link.Rate, size int) (link.Rate, error) {
	for ; to > from; to /= 2 {
		req := append(head(link.Initiator, cmdPSL), 0, to.Code()<<3|to.Code(), lrCode(size))
		res, err := i.roundTrip(ctx, req, i.rwt+releaseWait)
		switch {
		case errors.Is(err, ErrTimeout):
		case err != nil:
			return 0, lostIfMishap("in PSL", err)
		case !bytes.Equal(res, append(head(link.Target, cmdPSL), 0)):
			return 0, lostIfMishap("in PSL", ErrProtocol)
		default:
			return to, i.air.SetRate(ctx, to)
		}
	}
	return from, nil
}

func (i *initiator) roundTrip(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	i.tap.Sent(trace.Frame, body)
	return i.heard(i.air.Exchange(ctx, body, wait))
}

func (i *initiator) heard(body []byte, err error) ([]byte, error) {
	if err == nil {
		i.tap.Received(trace.Frame, body)
	}
	return body, err
}

// Exchange implements Requester.
func (i *initiator) Exchange(ctx context.Context, p link.Part) (link.Part, error) {
	req := Frame{Kind: i.kind, PNI: i.pni, Part: p}
	if i.fetching {
		req = Frame{Kind: KindACK, PNI: i.pni}
	}
	res, err := i.transact(ctx, req)
	due := res.Kind.IsData()
	if p.More {
		due = res.Kind == KindACK
	}
	if err == nil && (!due || res.PNI != i.pni) {
		err = fmt.Errorf("%w: %v with PNI %d in answer to PNI %d", ErrProtocol, res.Kind, res.PNI, i.pni)
	}
	if err != nil {
		return link.Part{}, lostIfMishap("after a frame", err)
	}
	i.pni, i.fetching = (i.pni+1)&pniMask, res.More
	return res.Part, nil
}

// transact gets the answer to one numbered frame, through losses, damage and requests for time.
func (i *initiator) transact(ctx context.Context, req Frame) (Frame, error) {
	long := len(Wrap(req.Marshal(link.Initiator), link.Rate106)) > fifoSize
	next, s := req, newStruggle()
	for ctx.Err() == nil {
		if long && next.Kind == req.Kind {
			i.guard.wait(ctx)
		}
		asked := time.Now()
		res, err := i.ask(ctx, next)
		s.note(err)
		switch {
		case errors.Is(err, ErrTimeout):
			if next.Kind != KindNACK {
				next = Frame{Kind: KindATN}
			}
		case errors.Is(err, ErrDamaged):
			if next.Kind != KindATN {
				next = Frame{Kind: KindNACK, PNI: i.pni}
			}
		case err != nil:
			return res, err
		case res.Kind == KindRTOX:
			next, s = Frame{Kind: KindRTOX, Part: res.Part}, newStruggle()
			continue
		case res.Kind == KindATN && next.Kind == KindATN:
			if next = req; long {
				i.guard.missed(time.Since(asked))
			}
			i.status.Retransmitted()
			continue
		default:
			return res, nil
		}
		if s.over(i.status.Info()) {
			i.status.Update(func(info *link.Info) { info.Stuck = s.stuck() })
			return res, err
		}
		i.status.Retransmitted()
	}
	return Frame{}, ctx.Err()
}

// ask sends one frame and reads its answer, passing over late answers to earlier frames.
func (i *initiator) ask(ctx context.Context, f Frame) (Frame, error) {
	wait := i.rwt + rwtMargin
	if f.Kind == KindRTOX {
		wait += time.Duration(f.Data[0]-1) * i.rwt
	}
	body, err := i.roundTrip(ctx, f.Marshal(link.Initiator), wait)
	for skipped := 0; err == nil; skipped++ {
		res, parseErr := ParseFrame(body, link.Target)
		if parseErr == nil && (len(body) > i.lr || res.DID != 0) {
			parseErr = fmt.Errorf("%w: a frame longer than LR %d, or with a DID", ErrProtocol, i.lr)
		}
		air, canLinger := i.air.(Lingerer)
		if !canLinger || parseErr != nil || !i.late(f, res) || skipped == maxMishaps {
			return res, parseErr
		}
		body, err = i.heard(air.Linger(ctx, wait))
	}
	return Frame{}, err
}

// late reports whether res can only be the answer to a frame before sent.
func (i *initiator) late(sent, res Frame) bool {
	if res.Kind.IsData() || res.Kind == KindACK {
		return res.PNI == (i.pni-1)&pniMask
	}
	return res.Kind == KindATN && sent.Kind != KindATN
}

// Release implements Requester. The field goes off whether or not RLS is answered.
func (i *initiator) Release(ctx context.Context) error {
	_, _ = i.roundTrip(ctx, head(link.Initiator, cmdRLS), releaseWait)
	return i.air.FieldOff(ctx)
}
