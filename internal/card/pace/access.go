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
	var err error
	if s.Channel, err = s.open(ctx); err != nil {
		return nil, err
	}
	if !a.ChipAuth {
		return s, nil
	}
	key, err := readChipKey(ctx, s.Card)
	if err != nil {
		s.Channel.Close()
		return nil, err
	}
	s.ChipKey = &key
	if s.Channel, err = key.Authenticate(ctx, plain, s.Channel, a.Rand); err != nil {
		return nil, err
	}
	return s, nil
}

// open settles the method the first time, so that a restart never falls from PACE to BAC.
func (s *Session) open(ctx context.Context) (channel *sm.Channel, err error) {
	if s.Method != BAC {
		if s.Suite, err = findSuite(ctx, s.Plain); errors.Is(err, ErrNotOffered) && s.Method != PACE {
			s.Method = BAC
		} else if s.Method = PACE; err != nil {
			return nil, err
		}
	}
	if s.Method == BAC {
		s.Passport = true
		channel, err = sm.BAC(ctx, s.Plain, s.access.Password.mrz, s.access.Rand)
	} else if channel, err = Run(ctx, s.Plain, s.Suite, s.access.Password, s.access.Rand); err == nil {
		err = s.selectPassport(ctx, channel)
	}
	if err != nil || s.ChipKey == nil {
		return channel, err
	}
	return s.ChipKey.Authenticate(ctx, s.Plain, channel, s.access.Rand)
}

// selectPassport leaves the card as BAC would. A CAN or PIN also opens cards that are no passports.
func (s *Session) selectPassport(ctx context.Context, channel *sm.Channel) error {
	r, err := apdu.Exchange(ctx, &sm.Card{Plain: s.Plain, Channel: channel}, sm.SelectPassport())
	if s.Passport = r.Status == apdu.OK; err == nil && !s.Passport && s.access.Password.Kind == MRZ {
		channel.Close()
		return fmt.Errorf("%w: status %v", sm.ErrNoApplication, r.Status)
	}
	return err
}

// findSuite reads EF.CardAccess from the master file. Most chips start there, and the others differ
// in how it is selected; some say 9000 and stay where they are.
func findSuite(ctx context.Context, card apdu.Transmitter) (Suite, error) {
	for _, selectMaster := range []*apdu.Command{nil, {INS: 0xa4, P2: 0x0c}, {INS: 0xa4, P2: 0x0c, Data: []byte{0x3f, 0x00}}} {
		if selectMaster != nil {
			if _, err := apdu.Exchange(ctx, card, *selectMaster); err != nil {
				return Suite{}, err
			}
		}
		f, err := (&sm.FileReader{Card: card}).Read(ctx, [2]byte{0x01, 0x1c})
		if err != nil && !errors.Is(err, sm.ErrFile) {
			return Suite{}, err
		}
		// Within the passport application, another file has this identifier.
		if err == nil && f.Data[0] == byte(tagSet) {
			return Choose(f.Data)
		}
	}
	return Suite{}, ErrNotOffered
}
