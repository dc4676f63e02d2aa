package dep

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

// atrWait allows for a Target that is run by a host, which needs two USB round trips. A longer wait
// would delay a Target that ended its listen just after the poll, and a PN532 rounds this one up to 819 ms.
const atrWait = 700 * time.Millisecond

// maxRestarts is how often one attempt begins its search again at the highest rate.
const maxRestarts = 2

// Initiate makes one attempt to find and activate a Target. It fails with ErrNobody or a
// *NotPeerError if there is none, and with link.ErrLost if one answered and then left.
func Initiate(ctx context.Context, air Poller, opts link.Options) (*link.Conn, error) {
	opts = opts.WithDefaults()
	rates := pollRates(opts)
	restarts := maxRestarts
	if opts.StartSlow {
		restarts = 0
	}
	failure := link.ErrNobody
	for i := 0; i < len(rates); {
		found, err := findTarget(ctx, air, rates[i])
		answered := err == nil
		// A Target that is found at a lower rate may have begun to listen only now, and would stay at that rate.
		restart := answered && i > 0 && restarts > 0
		if answered && !restart {
			var conn *link.Conn
			conn, err = activate(ctx, air, opts, found)
			if err == nil {
				return conn, nil
			}
			// One that is lost at once may have ended its listen, and begun another.
			restart = errors.Is(err, link.ErrLost) && restarts > 0 && i+1 < len(rates)
			restarts = 0
		}
		if err := air.FieldOff(ctx); err != nil {
			return nil, err
		}
		if err != nil && !link.Retryable(err) {
			return nil, err
		}
		if err != nil && !errors.Is(err, link.ErrNobody) {
			failure = err
		}
		i++
		if restart {
			restarts--
			i = 0
		}
	}
	return nil, failure
}

// pollRates returns the rates at which to look for a Target, in order.
func pollRates(opts link.Options) []link.Rate {
	rates := []link.Rate{link.Rate424, link.Rate212, link.Rate106}
	if opts.StartSlow {
		slices.Reverse(rates)
	}
	return slices.DeleteFunc(rates, func(rate link.Rate) bool { return rate > opts.MaxRate })
}

// findTarget polls once for a device that offers NFC-DEP.
func findTarget(ctx context.Context, air Poller, rate link.Rate) (Found, error) {
	found, err := air.Poll(ctx, rate)
	if err != nil {
		return Found{}, err
	}
	return found, found.Check()
}

// activate makes a link with a Target that has answered a poll.
func activate(ctx context.Context, air Poller, opts link.Options, found Found) (*link.Conn, error) {
	id, err := opts.NewID()
	if err != nil {
		return nil, err
	}
	if found.Rate != link.Rate106 {
		id = IDFromNFCID2(found.NFCID2)
	}
	local := ATR{ID: id, LR: opts.FrameSize, Secure: opts.Carriage != link.Information}
	peer, err := exchangeATR(ctx, air, opts.Tap, local)
	if found.Untold && errors.Is(err, ErrTimeout) {
		return nil, &link.NotPeerError{What: "a card or tag", TryAPDUs: true}
	}
	if err != nil {
		return nil, asLoss("during activation", err)
	}

	info := Describe(link.Initiator, local, peer, found.Rate)
	i := &initiator{air: air, tap: opts.Tap, rwt: info.ResponseTime, lr: opts.FrameSize}
	bothAnnounced := local.Secure && peer.Secure
	if opts.Carriage == link.Protected || bothAnnounced {
		i.kind = KindProtected
	}
	info.Carriage = i.kind.carriage()
	if opts.StartSlow {
		info.Rate, err = i.raiseRate(ctx, found.Rate, opts.MaxRate, info.FrameSize)
		if err != nil {
			return nil, err
		}
	}
	i.status = link.NewStatus(info)
	return link.NewInitiator(i, i.status, opts.Timeout), nil
}

// exchangeATR sends ATR_REQ and returns what the Target announces.
func exchangeATR(ctx context.Context, air Poller, tap trace.Tap, local ATR) (ATR, error) {
	req := local.Marshal(link.Initiator)
	tap.Sent(trace.Link, req)
	res, err := air.Exchange(ctx, req, atrWait)
	if err != nil {
		return ATR{}, err
	}
	tap.Received(trace.Link, res)
	return ParseATR(res, link.Target)
}

// IDFromNFCID2 is the NFCID3 that goes with a Target found at 212 or 424.
func IDFromNFCID2(nfcid2 [8]byte) (id link.ID) {
	copy(id[:], nfcid2[:])
	return id
}

// raiseRate offers each rate above current in PSL_REQ, from highest down, and returns the rate in use.
func (i *initiator) raiseRate(ctx context.Context, current, highest link.Rate, frameSize int) (link.Rate, error) {
	const noDID = 0
	accepted := append(head(link.Target, cmdPSL), noDID)
	for rate := highest; rate > current; rate /= 2 {
		brs := rate.Code()<<3 | rate.Code()
		req := append(head(link.Initiator, cmdPSL), noDID, brs, lrCode(frameSize))
		res, err := i.roundTrip(ctx, req, i.rwt+releaseWait)
		if errors.Is(err, ErrTimeout) {
			continue // A Target ignores a rate that it will not use.
		}
		if err != nil {
			return 0, asLoss("in PSL", err)
		}
		if !bytes.Equal(res, accepted) {
			return 0, asLoss("in PSL", ErrProtocol)
		}
		return rate, i.air.SetRate(ctx, rate)
	}
	return current, nil
}
