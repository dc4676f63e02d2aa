package pn532

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

const (
	// firmwarePart is the payload of one command that is known to work; 252 is the most that fits.
	firmwarePart = 240
	// frameOverhead is F0, LEN and the header of DEP.
	frameOverhead = 5
	// What one PN532 was seen to announce. The chip does not tell its host.
	firmwareWT = 9
	firmwareLR = 64

	firstTarget = 0x01
	givesNFCID3 = 0x02

	// leastWait is the least time after which an empty reply means that the reader's own timeout ran out.
	leastWait = 50 * time.Millisecond
)

// FirmwareInitiator makes one attempt at a link whose DEP the chip runs. It stays at 106: above
// that the chip may put another NFCID3 on the air than the one given, and the keys depend on it.
func (c *Chip) FirmwareInitiator(ctx context.Context, opts link.Options) (*link.Conn, error) {
	id, err := opts.NewID()
	if err != nil {
		return nil, err
	}
	if err := c.prepareInitiator(ctx, 0, longATRTimeout); err != nil {
		return nil, err
	}
	conn, err := c.jumpForDEP(ctx, dep.ATR{ID: id, LR: firmwareLR}, opts)
	if err == nil {
		return conn, nil
	}
	if errors.Is(err, dep.ErrTimeout) {
		// The chip does not say what else is in the field.
		found, searchErr := c.search(ctx, link.Rate106)
		var unanswered error = &link.ActivationError{What: "a Target came, and did not answer ATR_REQ", Cause: err}
		err = cmp.Or(searchErr, found.Check(), unanswered)
	}
	offErr := c.FieldOff(ctx)
	return nil, cmp.Or(offErr, asLoss(err))
}

// jumpForDEP has the chip find a Target and exchange the ATRs with it.
func (c *Chip) jumpForDEP(ctx context.Context, local dep.ATR, opts link.Options) (*link.Conn, error) {
	const passive = 0
	args := append([]byte{passive, link.Rate106.Code(), givesNFCID3}, local.ID[:]...)
	reply, err := c.radio(ctx, inJumpForDEP, args...)
	if err != nil {
		return nil, err
	}
	// The reply has the Target's number in place of the two command bytes of ATR_RES.
	res := []byte{0xd5, 0x01}
	if len(reply.Data) > 0 {
		res = append(res, reply.Data[1:]...)
	}
	peer, err := dep.ParseATR(res, link.Target)
	if err != nil {
		return nil, err
	}
	opts.Tap.Sent(trace.Link, local.Marshal(link.Initiator))
	opts.Tap.Received(trace.Link, res)
	status := firmwareStatus(link.Initiator, local, peer, link.Rate106, opts)
	return link.NewInitiator(&firmware{Chip: c}, status, opts.Timeout), nil
}

// FirmwareTarget makes one attempt at a link whose DEP the chip runs. Its NFCID3 is its NFCID2 and
// two zeros, which is also what a chip that ties one to the other would send.
func (c *Chip) FirmwareTarget(ctx context.Context, opts link.Options) (*link.Conn, error) {
	return c.orAsCard(ctx, opts, func() (*link.Conn, error) { return c.firmwareTarget(ctx, opts) })
}

func (c *Chip) firmwareTarget(ctx context.Context, opts link.Options) (*link.Conn, error) {
	nfcid2, err := dep.NewNFCID2(opts)
	if err != nil {
		return nil, err
	}
	// The chip takes any rate that it is found at. With no DEP announced above 106, it is found there.
	if opts.MaxRate == link.Rate106 || opts.MaxRate == link.Rate212 {
		nfcid2[1] = 0
	}
	req, err := c.listen(ctx, listenModeFor(opts, true), nfcid2)
	if err != nil {
		return nil, err
	}
	local := dep.ATR{ID: dep.IDFromNFCID2(nfcid2), WT: firmwareWT, LR: firmwareLR}
	peer, _ := dep.ParseATR(req.body, link.Initiator) // listen has checked it
	opts.Tap.Received(trace.Link, req.body)
	opts.Tap.Sent(trace.Link, local.Marshal(link.Target))
	status := firmwareStatus(link.Target, local, peer, req.rate, opts)
	return link.NewTarget(&firmware{Chip: c}, status, opts.Timeout), nil
}

// firmwareStatus has parts of more than a frame, as the chip chains by itself. It does so without a
// pause, so where the user or a host-run peer asks for small frames, each part is one frame.
func firmwareStatus(role link.Role, local, peer dep.ATR, rate link.Rate, opts link.Options) *link.Status {
	info := dep.Describe(role, local, peer, rate)
	size := opts.WithDefaults().FrameSize
	if peer.Secure && peer.LR == firmwareLR {
		size = firmwareLR
	}
	info.PartSize = min(firmwarePart, size-frameOverhead)
	return link.NewStatus(info)
}

// firmware is a link.Requester and a link.Responder. The same commands carry APDUs.
type firmware struct {
	*Chip
	midChain bool
}

// asLoss ends the link on any fault: the chip has tried its own recovery, and a garbled reply takes
// data with it.
func asLoss(err error) error {
	if isGlitch(err) || errors.Is(err, dep.ErrTimeout) || errors.Is(err, dep.ErrDamaged) || errors.Is(err, dep.ErrProtocol) {
		return fmt.Errorf("%w: %v", link.ErrLost, err) //nolint:errorlint // callers must see only the new kind
	}
	return err
}

func (f *firmware) Exchange(ctx context.Context, p link.Part) (link.Part, error) {
	target := byte(firstTarget)
	if p.More {
		target |= statusMore
	}
	answer, err := f.radio(ctx, inDataExchange, append([]byte{target}, p.Data...)...)
	if p.More {
		answer = link.Part{}
	}
	return answer, asLoss(err)
}

func (f *firmware) Release(ctx context.Context) error {
	_, _ = f.radio(ctx, inRelease, firstTarget)
	return f.FieldOff(ctx)
}

// Request asks again when only the reader's own timeout ran out. An empty reply that comes at once,
// or in the middle of a chain, may have taken the place of data, and ends the link.
func (f *firmware) Request(ctx context.Context) (link.Part, error) {
	for {
		start := time.Now()
		p, err := f.radio(ctx, tgGetData)
		timedOut := errors.Is(err, ErrNoReply) && time.Since(start) >= leastWait
		if timedOut && !f.midChain {
			continue
		}
		f.midChain = p.More
		return p, asLoss(err)
	}
}

func (f *firmware) Respond(ctx context.Context, p link.Part) error {
	code := byte(tgSetData)
	if p.More {
		code = tgSetMetaData
	}
	_, err := f.radio(ctx, code, p.Data...)
	return asLoss(err)
}
