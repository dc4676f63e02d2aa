package pn532

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
)

// Bits of TgInitAsTarget's mode, and of the one that it reports.
const (
	passiveOnly     = 0x01
	depOnly         = 0x02
	cardOnly        = 0x04
	activatedAsCard = 0x08
)

// Bits of setParameters.
const (
	autoATRRes  = 0x04
	autoRATS    = 0x10
	emulateCard = 0x20
)

// A listenMode is what the chip offers while it listens.
type listenMode struct {
	dep, card bool
	// firmware makes the chip answer ATR_REQ itself.
	firmware bool
	until    time.Time // when to give up, if the bus can abort
}

func listenModeFor(opts link.Options, firmware bool) listenMode {
	return listenMode{dep: true, card: opts.AnyCarrier, firmware: firmware, until: listenDeadline(opts)}
}

func listenDeadline(opts link.Options) time.Time { return earliest(opts.ListenUntil, opts.ActivatedBy) }

// earliest takes the zero time for never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

// startByteMode is the value of regMode. A chip that looks for F0 would never hear RATS.
func (m listenMode) startByteMode() byte {
	if m.card {
		return hostStartByte
	}
	return chipStartByte
}

// A heardFrame is a frame as the chip hands it to a Target's host.
type heardFrame struct {
	body []byte
	rate link.Rate
	// hadStartByte is set if the chip left F0 in place. It then does not add one to the answer either.
	hadStartByte bool
}

// unwrapEither takes a frame with or without the start byte F0, which may also be a LEN.
func unwrapEither(frame []byte, rate link.Rate) (heardFrame, error) {
	if body, err := dep.Unwrap(frame, link.Rate106); err == nil {
		return heardFrame{body: body, rate: rate, hadStartByte: true}, nil
	}
	body, err := dep.Unwrap(frame, link.Rate212)
	return heardFrame{body: body, rate: rate}, err
}

// settings returns the chip's parameters, its mode, and its SENS_RES and SEL_RES.
func (m listenMode) settings() (parameters, mode byte, sensRes []byte, selRes byte) {
	if m.firmware {
		parameters = autoATRRes
	}
	switch {
	case !m.dep:
		return emulateCard, passiveOnly | cardOnly, []byte{0x04, 0x00}, isoDEP
	case m.card:
		return parameters | emulateCard, passiveOnly, []byte{0x01, 0x01}, nfcDEP | isoDEP
	}
	return parameters, passiveOnly | depOnly, []byte{0x01, 0x01}, nfcDEP
}

// listen waits to be activated, for as long as the reader allows, and returns the ATR_REQ. It
// fails with errAsCard if RATS came in its place.
func (c *Chip) listen(ctx context.Context, m listenMode, nfcid2 [8]byte) (heardFrame, error) {
	parameters, mode, sensRes, selRes := m.settings()
	registers := append([]byte{
		writeRegister,
		registerPage, regMode, m.startByteMode(),
		registerPage, regTxMode, 0xb0,
		registerPage, regRxMode, 0xb0,
	}, plainFrames...)
	if err := c.FieldOff(ctx); err != nil {
		return heardFrame{}, err
	}
	if err := c.set(ctx, []byte{setParameters, parameters}, registers); err != nil {
		return heardFrame{}, err
	}

	uid, uidExpires := c.uid.choose([3]byte(nfcid2[5:]), time.Now())
	limited := ctx
	if until := earliest(m.until, uidExpires); c.CanAbort && !until.IsZero() {
		var cancel context.CancelFunc
		limited, cancel = context.WithDeadline(ctx, until)
		defer cancel()
	}
	id := dep.IDFromNFCID2(nfcid2)
	reply, err := c.command(limited, tgInitAsTarget, slices.Concat(
		[]byte{mode}, sensRes, uid[:], []byte{selRes},
		nfcid2[:], make([]byte, 8), []byte{0xff, 0xff}, // padding, system code
		id[:], []byte{0, 0}, // no general or historical bytes
	)...)
	switch {
	case errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil:
		return heardFrame{}, link.ErrNobody
	case errors.Is(err, ErrGarbled):
		return heardFrame{}, glitchAs(err, link.ErrLost)
	case err != nil:
		return heardFrame{}, glitchAs(err, link.ErrNobody)
	case len(reply) == 0:
		return heardFrame{}, glitchAs(ErrNoReply, link.ErrNobody)
	case m.card && reply[0]&activatedAsCard != 0:
		return heardFrame{}, errAsCard
	}
	c.uid = keptUID{}
	rate, known := link.RateOf(reply[0] >> 4 & 7)
	req, _ := unwrapEither(reply[1:], rate)
	if !known || !dep.IsATRReq(req.body) {
		what := fmt.Sprintf("a reader activated this end in the chip's mode %02x, and sent no ATR_REQ", reply[0])
		return heardFrame{}, &link.ActivationError{What: what, Failed: true}
	}
	return req, nil
}
