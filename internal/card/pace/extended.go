package pace

import (
	"context"
	"errors"
	"fmt"

	"nfcsec/internal/card/apdu"
)

// ErrExtended means that a key too long for a short APDU did not get through.
var ErrExtended = errors.New("this card's DH keys need extended APDUs, and one did not get through")

// longKeys tells the failure of an extended APDU from the card's verdict on the key in it.
// Readers without them fail in the driver, stay silent, or make up a status.
type longKeys struct{ apdu.Transmitter }

func (t longKeys) Transmit(ctx context.Context, c apdu.Command) (apdu.Response, error) {
	r, err := t.Transmitter.Transmit(ctx, c)
	switch {
	case !c.IsExtended() || ctx.Err() != nil:
	case err != nil:
		err = fmt.Errorf("%w: %w", ErrExtended, err)
	case len(r.Data) == 0 && (r.Status == apdu.WrongLength || r.Status == 0x6300 || r.Status == 0x6a81):
		err = fmt.Errorf("%w: status %04X", ErrExtended, uint16(r.Status))
	}
	return r, err
}
