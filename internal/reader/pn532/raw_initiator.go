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

// Timeout codes, as timeoutOf reads them.
const (
	firmwareTimeout = 0x0a
	usualATRTimeout = 0x0b
	longATRTimeout  = 0x0f // a raw Target is slow with ATR_RES
	maxTimeoutCode  = 0x10
)

// settleTime is how long the field is on before a search above 106.
const settleTime = 20 * time.Millisecond

// timeoutOf is how long the chip waits under a timeout code.
func timeoutOf(code byte) time.Duration { return 100 * time.Microsecond << (code - 1) }

// prepareInitiator sets all that another program may have left otherwise. Each search is bounded,
// so that no command blocks.
func (c *Chip) prepareInitiator(ctx context.Context, parameters, atrTimeout byte) error {
	if !c.registersReset {
		if err := c.set(ctx, append([]byte{writeRegister}, plainFrames...)); err != nil {
			return err
		}
		c.registersReset = true
	}
	c.fieldOff = false // the next search switches it on
	return c.set(ctx,
		[]byte{setParameters, parameters},
		[]byte{rfConfiguration, cfgTimeouts, 0, atrTimeout, firmwareTimeout},
		[]byte{rfConfiguration, cfgRawRetries, 0},
		[]byte{rfConfiguration, cfgSearchRetries, 1, 0, 1},
		[]byte{rfConfiguration, cfgField, switchOff},
	)
}

// RawInitiator makes one attempt at a link whose DEP the host runs. It avoids PSL, which races a
// raw Target's register writes.
func (c *Chip) RawInitiator(ctx context.Context, opts link.Options) (*link.Conn, error) {
	if err := c.prepareInitiator(ctx, 0, usualATRTimeout); err != nil {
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
	const maxTargets = 1
	args := []byte{maxTargets, rate.Code()}
	c.fieldOff = false
	if rate != link.Rate106 {
		// At 106 the chip waits for the field to settle by itself.
		onErr := c.set(ctx, []byte{rfConfiguration, cfgField, switchOn})
		pauseErr := pause.For(ctx, settleTime)
		if err := cmp.Or(onErr, pauseErr); err != nil {
			return dep.Found{Rate: rate}, err
		}
		args = append(args, dep.PollF()...)
	}
	reply, err := c.command(ctx, inListPassiveTarget, args...)
	if err != nil {
		return dep.Found{Rate: rate}, glitchAs(err, link.ErrNobody)
	}
	found, ok := parseTarget(reply, rate)
	if !ok {
		return found, link.ErrNobody
	}
	return found, nil
}

// parseTarget reads the reply to InListPassiveTarget.
func parseTarget(reply cryptobyte.String, rate link.Rate) (found dep.Found, ok bool) {
	found.Rate = rate
	var count, number byte
	if !reply.ReadUint8(&count) || !reply.ReadUint8(&number) || count == 0 {
		return found, false
	}
	if rate == link.Rate106 {
		// The chip gives the second byte of SENS_RES first.
		ok = reply.ReadUint8(&found.SensRes[1]) && reply.ReadUint8(&found.SensRes[0]) && reply.ReadUint8(&found.SelRes)
	} else {
		// A length and a response code come before NFCID2.
		ok = reply.Skip(2) && reply.CopyBytes(found.NFCID2[:])
	}
	return found, ok
}

func (p *poller) SetRate(ctx context.Context, rate link.Rate) error {
	p.rate = rate
	fullASK := edit{regTxAuto, 0x40, 0}
	if rate == link.Rate106 {
		fullASK.value = 0x40
	}
	startByte := edit{regMode, 0xff, hostStartByte}
	asInitiator := edit{regControl, 0x10, 0x10}
	wholeBytes := edit{regBitFraming, 0x07, 0}
	return p.edit(ctx, framing(regTxMode, rate), framing(regRxMode, rate), fullASK, startByte, asInitiator, wholeBytes)
}

func (p *poller) Exchange(ctx context.Context, body []byte, wait time.Duration) ([]byte, error) {
	code := byte(1)
	for code < maxTimeoutCode && timeoutOf(code) < wait {
		code++
	}
	if code != p.timeout {
		if err := p.set(ctx, []byte{rfConfiguration, cfgTimeouts, 0, usualATRTimeout, code}); err != nil {
			return nil, err
		}
		p.timeout = code
	}
	reply, err := p.radio(ctx, inCommunicateThru, dep.Wrap(body, p.rate)...)
	if errors.Is(err, dep.ErrTimeout) {
		// A Target may have the right to more time than the chip can wait. It repeats a missed answer when asked.
		if err := pause.For(ctx, wait-timeoutOf(code)); err != nil {
			return nil, err
		}
	}
	if err != nil {
		return nil, glitchAs(err, dep.ErrTimeout) // ATN recovers whether or not the frame went out
	}
	return dep.Unwrap(reply.Data, p.rate)
}
