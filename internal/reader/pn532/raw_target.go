package pn532

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
)

// rawWT announces 1.2 s, as each frame costs a raw Target two USB round trips.
const rawWT = 12

// RawTarget makes one attempt at a link whose DEP the host runs.
func (c *Chip) RawTarget(ctx context.Context, opts link.Options) (*link.Conn, error) {
	return c.orAsCard(ctx, opts, func() (*link.Conn, error) {
		small := opts
		small.FrameSize = min(opts.WithDefaults().FrameSize, maxLR)
		return dep.Accept(ctx, &listener{Chip: c, mode: listenModeFor(opts, false)}, rawWT, small)
	})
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
	mode listenMode
	rate link.Rate
	// exchanging is set at the first DEP_REQ. Until then the chip adds F0 by itself.
	exchanging bool
}

func (l *listener) Listen(ctx context.Context, nfcid2 [8]byte, _ link.Rate) (body []byte, rate link.Rate, err error) {
	body, l.rate, err = l.listen(ctx, l.mode, nfcid2)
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
	recoverable := isGlitch(err) || errors.Is(err, dep.ErrDamaged) || errors.Is(err, dep.ErrTimeout)
	if err != nil && !recoverable {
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
	if isGlitch(err) && !l.exchanging {
		return nil, glitchAs(err, link.ErrLost) // what a reader that cannot pass raw frames may do
	}
	if err != nil {
		return nil, glitchAs(err, dep.ErrTimeout)
	}
	body, err := unwrapEither(reply.Data)
	if dep.IsPollF(body) {
		return nil, fmt.Errorf("%w: discovery began again", link.ErrLost)
	}
	isDEPReq := bytes.HasPrefix(body, []byte{0xd4, 0x06})
	if isDEPReq && !l.exchanging {
		l.exchanging = true
		err = l.set(ctx, []byte{writeRegister, registerPage, regMode, hostStartByte})
	}
	return body, err
}
