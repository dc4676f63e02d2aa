package sm

import (
	"context"
	"errors"
	"fmt"

	"nfcsec/internal/card/apdu"
)

var (
	ErrNoApplication = errors.New("the card has no passport application")
	// ErrNamedApplication is for any application but the passport's.
	ErrNamedApplication = errors.New("the card did not select the application")
)

// PassportAID names ICAO's application.
const PassportAID = "\xa0\x00\x00\x02\x47\x10\x01"

// SelectPassport is the command that selects it.
func SelectPassport() apdu.Command { return selectByName([]byte(PassportAID)) }

func selectByName(aid []byte) apdu.Command {
	return apdu.Command{INS: apdu.Select, P1: 0x04, P2: 0x0c, Data: aid}
}

// An ApplicationError is a card's refusal to select an application.
type ApplicationError struct {
	AID    []byte
	Status apdu.Status
}

func (e *ApplicationError) Error() string {
	if string(e.AID) == PassportAID {
		return fmt.Sprintf("%v: status %v", ErrNoApplication, e.Status)
	}
	return fmt.Sprintf("%v %X: status %v", ErrNamedApplication, e.AID, e.Status)
}

func (e *ApplicationError) Unwrap() error {
	if string(e.AID) == PassportAID {
		return ErrNoApplication
	}
	return ErrNamedApplication
}

// SelectApplication returns an *ApplicationError if the card refuses.
func SelectApplication(ctx context.Context, card apdu.Transmitter, aid []byte) error {
	c := selectByName(aid)
	r, err := apdu.Exchange(ctx, card, c)
	if err != nil {
		return err
	}
	// Some applets can only be selected with a request for their control information.
	if r.Status == apdu.WrongParameters || r.Status == apdu.WrongLength {
		c.P2 = 0
		c.Ne = apdu.MaxShortNe
		r, err = apdu.Exchange(ctx, card, c)
		if err != nil {
			return err
		}
	}
	if r.Status != apdu.OK {
		return &ApplicationError{AID: aid, Status: r.Status}
	}
	return nil
}
