package pn532

import (
	"cmp"
	"context"
	"errors"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/pause"
)

const maxTimeoutCode = 0x10

// timeoutOf is how long the chip waits under a timeout code.
func timeoutOf(code byte) time.Duration { return 100 * time.Microsecond << (code - 1) }

// prepareInitiator sets all that another program may have left otherwise. Each search is bounded,
// so that no command blocks.
func (c *Chip) prepareInitiator(ctx context.Context, parameters, atrTimeout byte) error {
	if !c.tidy {
		if err := c.set(ctx, append([]byte{writeRegister}, plainFrames...)); err != nil {
			return err
		}
	}
	c.tidy, c.dark = true, false
	return c.set(ctx,
		[]byte{setParameters, parameters},
		[]byte{rfConfiguration, cfgTimeouts, 0, atrTimeout, 0x0a},
		[]byte{rfConfiguration, cfgRawRetries, 0},
		[]byte{rfConfiguration, cfgSearchRetries, 1, 0, 1},
		[]byte{rfConfiguration, cfgField, 0x02},
	)
}

// RawInitiator makes one attempt at a link whose DEP the host runs. It avoids PSL, which races a
// raw Target's register writes.
func (c *Chip) RawInitiator(ctx context.Context, opts link.Options) (*link.Conn, error) {
	if err := c.prepareInitiator(ctx, 0, 0x0b); err != nil {
		return nil, err
	}
	opts.FrameSize = min(cmp.Or(opts.FrameSize, maxLR), maxLR)
	return dep.Initiate(ctx, &poller{Chip: c}, opts)
}

type poller struct {
	*Chip
	rate    link.Rate
	timeout byte // the code now set
}

func (p *poller) Poll(ctx context.Context, rate link.Rate) (dep.Found, error) {
	found, err := p.search(ctx, rate)
	if err != nil {
		return found, err
	}
	return found, p.SetRate(ctx, rate)
}

// search looks once for a device.
func (c *Chip) search(ctx context.Context, rate link.Rate) (dep.Found, error) {
	found, args := dep.Found{Rate: rate}, []byte{1, rate.Code()}
	c.dark = false
	if rate != link.Rate106 {
		// At 106 the chip waits for the field to settle by itself.
		if err := cmp.Or(c.set(ctx, []byte{rfConfiguration, cfgField, 0x01}), pause.For(ctx, 20*time.Millisecond)); err != nil {
			return found, err
		}
		args = append(args, dep.PollF()...)
	}
	reply, err := c.command(ctx, inListPassiveTarget, args...)
	if err != nil {
		return found, recast(err, link.ErrNobody)
	}
	s := cryptobyte.String(reply)
	var count byte
	ok := s.ReadUint8(&count) && count > 0 && s.Skip(1)
	if rate == link.Rate106 {
		ok = ok && s.ReadUint8(&found.SensRes[1]) && s.ReadUint8(&found.SensRes[0]) && s.ReadUint8(&found.SelRes)
	} else {
		ok = ok && s.Skip(2) && s.CopyBytes(found.NFCID2[:])
	}
	if !ok {
		return found, link.ErrNobody
	}
	return found, nil
}

func (p *poller) SetRate(ctx context.Context, rate link.Rate) error {
	p.rate = rate
	fullASK := edit{regTxAuto, 0x40, 0}
	if rate == link.Rate106 {
		fullASK.value = 0x40
	}
	return p.edit(ctx, framing(regTxMode, rate), framing(regRxMode, rate), fullASK,
		edit{regMode, 0xff, hostStartByte}, edit{regControl, 0x10, 0x10}, edit{regBitFraming, 0x07, 0})
}

func (p *poller) Exchange(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	code := byte(1)
	for code < maxTimeoutCode && timeoutOf(code) < wait {
		code++
	}
	if code != p.timeout {
		if err := p.set(ctx, []byte{rfConfiguration, cfgTimeouts, 0, 0x0b, code}); err != nil {
			return nil, err
		}
		p.timeout = code
	}
	reply, err := p.radio(ctx, inCommunicateThru, dep.Wrap(body, p.rate)...)
	if errors.Is(err, dep.ErrTimeout) {
		// A Target may be owed more time than the chip can wait. It repeats a missed answer when asked.
		err = cmp.Or(pause.For(ctx, wait-timeoutOf(code)), err)
	}
	if err != nil {
		return nil, recast(err, dep.ErrTimeout) // ATN recovers whether or not the frame went out
	}
	return dep.Unwrap(reply.Data, p.rate)
}
