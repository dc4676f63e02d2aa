package pn532

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
)

const (
	// rawWT announces 1.2 s, as each frame costs a raw Target two USB round trips.
	rawWT = 12

	passiveOnly = 0x01
	depOnly     = 0x02
	autoATRRes  = 0x04 // in setParameters
)

// RawTarget makes one attempt at a link whose DEP the host runs.
func (c *Chip) RawTarget(ctx context.Context, opts link.Options) (*link.Conn, error) {
	opts.FrameSize = min(cmp.Or(opts.FrameSize, maxLR), maxLR)
	return dep.Accept(ctx, &listener{Chip: c}, rawWT, opts)
}

// listen waits to be activated, for as long as the reader allows, and returns the ATR_REQ body.
func (c *Chip) listen(ctx context.Context, parameters byte, nfcid2 [8]byte) ([]byte, link.Rate, error) {
	registers := append([]byte{
		writeRegister, registerPage, regMode, chipStartByte,
		registerPage, regTxMode, 0xb0, registerPage, regRxMode, 0xb0, registerPage, regBitFraming, 0,
	}, plainFrames...)
	err := c.FieldOff(ctx)
	if err == nil {
		err = c.set(ctx, []byte{setParameters, parameters}, registers)
	}
	if err != nil {
		return nil, 0, err
	}
	id := dep.IDFromNFCID2(nfcid2)
	reply, err := c.command(ctx, tgInitAsTarget, slices.Concat(
		[]byte{passiveOnly | depOnly},
		[]byte{0x01, 0x01}, nfcid2[5:], []byte{0x40}, // SENS_RES, NFCID1, SEL_RES
		nfcid2[:], make([]byte, 8), []byte{0xff, 0xff}, // padding, system code
		id[:], []byte{0, 0}, // no general or historical bytes
	)...)
	if errors.Is(err, ErrGarbled) {
		return nil, 0, recast(err, link.ErrLost)
	}
	if err != nil || len(reply) == 0 {
		return nil, 0, recast(cmp.Or(err, ErrNoReply), link.ErrNobody)
	}
	rate, known := link.RateOf(reply[0] >> 4 & 7)
	body, _ := unwrapEither(reply[1:])
	if !known || !dep.IsATRReq(body) {
		return nil, 0, link.ErrNobody
	}
	return body, rate, nil
}

// unwrapEither takes a frame with or without the start byte F0, which may also be a LEN.
func unwrapEither(frame []byte) ([]byte, error) {
	if body, err := dep.Unwrap(frame, link.Rate106); err == nil {
		return body, nil
	}
	return dep.Unwrap(frame, link.Rate212)
}

type listener struct {
	*Chip
	rate link.Rate
	// exchanging is set at the first DEP_REQ. Until then the chip adds F0 by itself.
	exchanging bool
}

func (l *listener) Listen(ctx context.Context, nfcid2 [8]byte, _ link.Rate) (body []byte, rate link.Rate, err error) {
	body, l.rate, err = l.listen(ctx, 0, nfcid2)
	return body, l.rate, err
}

func (l *listener) Answer(ctx context.Context, body []byte, next link.Rate) error {
	frame := dep.Wrap(body, link.Rate212)
	if l.exchanging {
		frame = dep.Wrap(body, l.rate)
	}
	// The receiver changes rate first: the next frame may follow PSL_RES at once.
	if next != 0 {
		if err := l.edit(ctx, framing(regRxMode, next)); err != nil {
			return err
		}
	}
	// If the answer may not have gone out, the Initiator will ask again.
	_, err := l.radio(ctx, tgResponseToInitiator, frame...)
	if err != nil && !glitch(err) && !errors.Is(err, dep.ErrDamaged) && !errors.Is(err, dep.ErrTimeout) {
		return err
	}
	if next == 0 {
		return nil
	}
	l.rate = next
	return l.edit(ctx, framing(regTxMode, next))
}

func (l *listener) Hear(ctx context.Context) ([]byte, error) {
	reply, err := l.radio(ctx, tgGetInitiatorCommand)
	if glitch(err) && !l.exchanging {
		return nil, recast(err, link.ErrLost) // what a reader that cannot pass raw frames may do
	}
	if err != nil {
		return nil, recast(err, dep.ErrTimeout)
	}
	body, err := unwrapEither(reply.Data)
	if dep.IsPollF(body) {
		return nil, fmt.Errorf("%w: discovery began again", link.ErrLost)
	}
	if !l.exchanging && bytes.HasPrefix(body, []byte{0xd4, 0x06}) {
		l.exchanging = true
		err = l.set(ctx, []byte{writeRegister, registerPage, regMode, hostStartByte})
	}
	return body, err
}
