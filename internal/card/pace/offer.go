package pace

import (
	"context"
	"errors"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

var cardAccessID = [2]byte{0x01, 0x1c}

// masterFileSelects are the commands that select the master file. Chips differ in which they take,
// and some answer 9000 and stay where they are.
var masterFileSelects = []apdu.Command{
	{INS: apdu.Select, P2: 0x0c},
	{INS: apdu.Select, P2: 0x0c, Data: []byte{0x3f, 0x00}},
}

// An offer is the best suite in a card's EF.CardAccess.
type offer struct {
	suite Suite
	// inPlace is set if the file was found without leaving the current application.
	inPlace bool
}

// findOffer looks for EF.CardAccess where the card is, and then in its master file.
func findOffer(ctx context.Context, card apdu.Transmitter) (offer, error) {
	suite, failure := readSuite(ctx, card)
	if !isMissingOffer(failure) {
		return offer{suite: suite, inPlace: true}, failure
	}
	for _, selectMaster := range masterFileSelects {
		if _, err := apdu.Exchange(ctx, card, selectMaster); err != nil {
			return offer{}, err
		}
		suite, err := readSuite(ctx, card)
		if !isMissingOffer(err) {
			return offer{suite: suite}, err
		}
		if errors.Is(err, ErrUnsupported) { // this says more than that there is no offer
			failure = err
		}
	}
	return offer{}, &sm.NotStartedError{Err: failure}
}

// isMissingOffer reports whether it is worth looking elsewhere. An application may have a file of its
// own under the identifier of EF.CardAccess, so a file that is of no use does not end the search.
func isMissingOffer(err error) bool {
	return errors.Is(err, ErrNotOffered) || errors.Is(err, ErrUnsupported)
}

// readSuite returns ErrNotOffered if the current directory has no EF.CardAccess.
func readSuite(ctx context.Context, card apdu.Transmitter) (Suite, error) {
	reader := sm.FileReader{Card: card}
	f, err := reader.Read(ctx, cardAccessID)
	if errors.Is(err, sm.ErrFile) {
		return Suite{}, ErrNotOffered
	}
	if err != nil {
		return Suite{}, err
	}
	// Within the passport application, EF.CVCA has this identifier.
	if f.Data[0] != byte(tagSet) {
		return Suite{}, ErrNotOffered
	}
	return Choose(f.Data)
}
