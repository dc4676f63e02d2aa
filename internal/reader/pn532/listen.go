package pn532

import (
	"context"
	"errors"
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
	until    time.Time // as link.Options.ListenUntil
}

func listenModeFor(opts link.Options, firmware bool) listenMode {
	return listenMode{dep: true, card: opts.AnyCarrier, firmware: firmware, until: opts.ListenUntil}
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

// listen waits to be activated, for as long as the reader allows, and returns the ATR_REQ body. It
// fails with errAsCard if RATS came in its place.
func (c *Chip) listen(ctx context.Context, m listenMode, nfcid2 [8]byte) ([]byte, link.Rate, error) {
	parameters, mode, sensRes, selRes := m.settings()
	registers := append([]byte{
		writeRegister,
		registerPage, regMode, chipStartByte,
		registerPage, regTxMode, 0xb0,
		registerPage, regRxMode, 0xb0,
		registerPage, regBitFraming, 0,
	}, plainFrames...)
	if err := c.FieldOff(ctx); err != nil {
		return nil, 0, err
	}
	if err := c.set(ctx, []byte{setParameters, parameters}, registers); err != nil {
		return nil, 0, err
	}

	limited := ctx
	if c.CanAbort && !m.until.IsZero() {
		var cancel context.CancelFunc
		limited, cancel = context.WithDeadline(ctx, m.until)
		defer cancel()
	}
	id := dep.IDFromNFCID2(nfcid2)
	reply, err := c.command(limited, tgInitAsTarget, slices.Concat(
		[]byte{mode}, sensRes, nfcid2[5:], []byte{selRes}, // three bytes serve as NFCID1
		nfcid2[:], make([]byte, 8), []byte{0xff, 0xff}, // padding, system code
		id[:], []byte{0, 0}, // no general or historical bytes
	)...)
	switch {
	case errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil:
		return nil, 0, link.ErrNobody
	case errors.Is(err, ErrGarbled):
		return nil, 0, glitchAs(err, link.ErrLost)
	case err != nil:
		return nil, 0, glitchAs(err, link.ErrNobody)
	case len(reply) == 0:
		return nil, 0, glitchAs(ErrNoReply, link.ErrNobody)
	case m.card && reply[0]&activatedAsCard != 0:
		return nil, 0, errAsCard
	}
	rate, known := link.RateOf(reply[0] >> 4 & 7)
	body, _ := unwrapEither(reply[1:])
	if !known || !dep.IsATRReq(body) {
		return nil, 0, link.ErrNobody
	}
	return body, rate, nil
}
