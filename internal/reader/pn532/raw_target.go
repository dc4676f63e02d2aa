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

type listener struct {
	*Chip
	mode listenMode
	rate link.Rate
	// addsStartByte is set while F0 is the host's job. Chips differ on that until regMode is written
	// again, so each answer takes the form of the frame before it.
	addsStartByte bool
	// exchanging is set at the first DEP_REQ.
	exchanging bool
}

func (l *listener) Listen(ctx context.Context, nfcid2 [8]byte, _ link.Rate) ([]byte, link.Rate, error) {
	req, err := l.listen(ctx, l.mode, nfcid2)
	l.rate = req.rate
	l.addsStartByte = req.hadStartByte
	return req.body, req.rate, err
}

func (l *listener) Answer(ctx context.Context, body []byte, next link.Rate) error {
	frame := dep.Wrap(body, link.Rate212)
	if l.addsStartByte {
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
	frame, err := unwrapEither(reply.Data, l.rate)
	if err != nil {
		return nil, err
	}
	if dep.IsPollF(frame.body) {
		return nil, fmt.Errorf("%w: discovery began again", link.ErrLost)
	}
	if l.exchanging {
		return frame.body, nil
	}
	l.addsStartByte = frame.hadStartByte
	if isDEPReq := bytes.HasPrefix(frame.body, []byte{0xd4, 0x06}); isDEPReq {
		l.exchanging = true
		l.addsStartByte = true
		err = l.set(ctx, []byte{writeRegister, registerPage, regMode, hostStartByte})
	}
	return frame.body, err
}
