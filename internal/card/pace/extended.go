package pace

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"nfcsec/internal/card/apdu"
)

// ErrExtended means that a key too long for a short APDU did not get through.
var ErrExtended = errors.New("this card's DH keys need extended APDUs, and one did not get through")

// extendedChecker returns ErrExtended where an extended APDU fails on its way, so that the failure is
// not taken for the card's refusal of the key in it. A reader without extended APDUs fails in the
// driver, stays silent, or makes up a status.
type extendedChecker struct{ apdu.Transmitter }

func (t extendedChecker) Transmit(ctx context.Context, c apdu.Command) (apdu.Response, error) {
	r, err := t.Transmitter.Transmit(ctx, c)
	interrupted := ctx.Err() != nil
	if !c.IsExtended() || interrupted {
		return r, err
	}
	if err != nil {
		return r, fmt.Errorf("%w: %w", ErrExtended, err)
	}
	if len(r.Data) == 0 && slices.Contains(readerRefusals, r.Status) {
		return r, fmt.Errorf("%w: status %04X", ErrExtended, uint16(r.Status))
	}
	return r, nil
}

// readerRefusals are the statuses that readers make up for an APDU that they cannot send.
var readerRefusals = []apdu.Status{apdu.WrongLength, apdu.AuthenticationFailed, apdu.FunctionNotSupported}
