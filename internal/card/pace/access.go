package pace

import (
	"context"
	"errors"
	"fmt"
	"io"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
)

// Method is how a channel is opened.
type Method string

const (
	Auto Method = "auto" // PACE where the card offers it, and else BAC
	PACE Method = "pace"
	BAC  Method = "bac"
)

// Access says how to open a card. Only an MRZ can use BAC.
type Access struct {
	Password Password
	Method   Method
	ChipAuth bool
	Rand     io.Reader
}

// Session is a card with a channel open, and how that came about.
type Session struct {
	*sm.Card
	Method Method // PACE or BAC
	Suite  Suite  // of PACE
	// Passport is whether the passport application is selected. With an MRZ it always is.
	Passport bool
	ChipKey  *ChipKey // set if Chip Authentication has moved the channel to new keys

	access Access
}

// Open authenticates once. The card can be restarted in the same way, unless that would take a PIN.
func (a Access) Open(ctx context.Context, plain apdu.Transmitter) (*Session, error) {
	s := &Session{Card: &sm.Card{Plain: plain}, Method: a.Method, access: a}
	if a.Password.Kind != MRZ {
		s.Method = PACE
	}
	if a.Password.Kind.Repeatable() {
		s.Renew = s.open
	}
	channel, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	s.Channel = channel
	if !a.ChipAuth {
		return s, nil
	}
	key, err := readChipKey(ctx, s.Card)
	if err != nil {
		s.Channel.Close()
		return nil, err
	}
	s.ChipKey = &key
	s.Channel, err = key.Authenticate(ctx, plain, s.Channel, a.Rand)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// open starts a channel: the first one, and each one after a restart.
func (s *Session) open(ctx context.Context) (*sm.Channel, error) {
	if err := s.chooseMethod(ctx); err != nil {
		return nil, err
	}
	channel, err := s.authenticate(ctx)
	if err != nil {
		return nil, err
	}
	if s.ChipKey == nil {
		return channel, nil
	}
	return s.ChipKey.Authenticate(ctx, s.Plain, channel, s.access.Rand)
}

// chooseMethod replaces Auto with PACE or BAC, so that a restart never falls back from PACE to BAC.
func (s *Session) chooseMethod(ctx context.Context) error {
	if s.Method == BAC {
		return nil
	}
	suite, err := findSuite(ctx, s.Plain)
	if errors.Is(err, ErrNotOffered) && s.Method != PACE {
		s.Method = BAC
		return nil
	}
	s.Method = PACE
	s.Suite = suite
	return err
}

func (s *Session) authenticate(ctx context.Context) (*sm.Channel, error) {
	if s.Method == BAC {
		s.Passport = true
		return sm.BAC(ctx, s.Plain, s.access.Password.mrz, s.access.Rand)
	}
	channel, err := Run(ctx, s.Plain, s.Suite, s.access.Password, s.access.Rand)
	if err != nil {
		return nil, err
	}
	if err := s.selectPassport(ctx, channel); err != nil {
		channel.Close()
		return nil, err
	}
	return channel, nil
}

// selectPassport leaves the card as BAC would. A CAN or PIN also opens cards that are no passports.
func (s *Session) selectPassport(ctx context.Context, channel *sm.Channel) error {
	r, err := apdu.Exchange(ctx, &sm.Card{Plain: s.Plain, Channel: channel}, sm.SelectPassport())
	if err != nil {
		return err
	}
	s.Passport = r.Status == apdu.OK
	if !s.Passport && s.access.Password.Kind == MRZ {
		return fmt.Errorf("%w: status %v", sm.ErrNoApplication, r.Status)
	}
	return nil
}

// masterFileSelects are the commands that select the master file. Chips differ in which they take,
// and some answer 9000 and stay where they are.
var masterFileSelects = []apdu.Command{
	{INS: apdu.Select, P2: 0x0c},
	{INS: apdu.Select, P2: 0x0c, Data: []byte{0x3f, 0x00}},
}

// findSuite reads EF.CardAccess from the master file, where most chips start.
func findSuite(ctx context.Context, card apdu.Transmitter) (Suite, error) {
	cardAccess, err := readCardAccess(ctx, card)
	for _, selectMaster := range masterFileSelects {
		if !errors.Is(err, ErrNotOffered) {
			break
		}
		if _, err := apdu.Exchange(ctx, card, selectMaster); err != nil {
			return Suite{}, err
		}
		cardAccess, err = readCardAccess(ctx, card)
	}
	if err != nil {
		return Suite{}, err
	}
	return Choose(cardAccess)
}

var cardAccessID = [2]byte{0x01, 0x1c}

// readCardAccess returns ErrNotOffered if the current directory has no EF.CardAccess.
func readCardAccess(ctx context.Context, card apdu.Transmitter) ([]byte, error) {
	reader := sm.FileReader{Card: card}
	f, err := reader.Read(ctx, cardAccessID)
	if errors.Is(err, sm.ErrFile) {
		return nil, ErrNotOffered
	}
	if err != nil {
		return nil, err
	}
	// Within the passport application, another file has this identifier.
	if f.Data[0] != byte(tagSet) {
		return nil, ErrNotOffered
	}
	return f.Data, nil
}
