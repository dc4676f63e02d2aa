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

// Application says where commands start. The zero value is the passport application, or the master
// file of a card that has none.
type Application struct {
	// AID names another application. It may be the one that holds EF.CardAccess.
	AID []byte
	// None leaves the card where it is once the channel is open.
	None bool
}

// target is the application to select, or nil for none.
func (a Application) target() []byte {
	switch {
	case a.None:
		return nil
	case a.AID != nil:
		return a.AID
	}
	return []byte(sm.PassportAID)
}

// Access says how to open a card. Only an MRZ can use BAC.
type Access struct {
	Password    Password
	Method      Method
	Application Application
	ChipAuth    bool
	Rand        io.Reader
}

// Card is a card that takes plain commands, and can be reset: an apdu.Card.
type Card interface {
	apdu.Transmitter
	Reset(ctx context.Context) error
}

// Session is a card with a channel open, and how that came about.
type Session struct {
	*sm.Card
	Method Method // PACE or BAC
	Suite  Suite  // of PACE
	// NoPassport is the card's refusal of the passport application. If it is set, commands start in
	// the master file.
	NoPassport error
	ChipKey    *ChipKey // set if Chip Authentication has moved the channel to new keys

	access Access
	plain  Card
	// accepted is set once the card has taken the password.
	accepted bool
	// inApplication is set if the last authentication ran where commands are to start.
	inApplication bool
}

// Open authenticates. A password that the card refuses is never tried again. The card can be
// restarted in the same way, unless that would take a PIN.
func (a Access) Open(ctx context.Context, plain Card) (*Session, error) {
	s := &Session{Card: &sm.Card{Plain: plain}, Method: a.Method, access: a, plain: plain}
	if a.Password.Kind != MRZ {
		s.Method = PACE
	}
	if a.Password.Kind.Repeatable() {
		s.Renew = s.renew
	}
	err := s.start(ctx)
	if err == nil {
		return s, nil
	}
	pinIsSafe := a.Password.Kind == PIN && s.accepted && !errors.Is(err, apdu.ErrPINTry)
	if pinIsSafe {
		return nil, fmt.Errorf("%w; the card had accepted the PIN, so it has not counted a try", err)
	}
	return nil, err
}

// start opens the first channel. It settles what every later one repeats: the method, where commands
// start, and the chip's key.
func (s *Session) start(ctx context.Context) error {
	channel, err := s.authenticate(ctx)
	if err != nil {
		return err
	}
	err = s.selectApplication(ctx, channel)
	_, refused := errors.AsType[*sm.ApplicationError](err)
	if refused && s.access.Application.AID == nil {
		s.NoPassport = err
	} else if err != nil {
		channel.Close()
		return err
	}
	if channel.Closed() {
		// The card refused without protection, which ends a channel. It has just accepted the
		// password, so to use that again costs no try, even of a PIN.
		channel, err = s.authenticate(ctx)
		if err != nil {
			return err
		}
	}
	s.Channel = channel
	if !s.access.ChipAuth {
		return nil
	}
	key, err := readChipKey(ctx, s.Card)
	if err != nil {
		s.Channel.Close()
		return err
	}
	s.ChipKey = &key
	s.Channel, err = key.Authenticate(ctx, s.plain, s.Channel, s.access.Rand)
	return err
}

// renew opens a later channel.
func (s *Session) renew(ctx context.Context) (*sm.Channel, error) {
	channel, err := s.authenticate(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.selectApplication(ctx, channel); err != nil {
		channel.Close()
		return nil, err
	}
	if s.ChipKey == nil {
		return channel, nil
	}
	return s.ChipKey.Authenticate(ctx, s.plain, channel, s.access.Rand)
}

// authenticate runs PACE or BAC. An earlier run or channel may have left the card in a state in which
// it hides or refuses them, so it gets a reset and a second attempt before that is believed.
func (s *Session) authenticate(ctx context.Context) (*sm.Channel, error) {
	aid := s.access.Application.AID
	if aid != nil {
		// Only the first attempt selects the application, so that one needs a fresh card too.
		s.reset(ctx)
	}
	channel, firstErr := s.attempt(ctx, aid)
	if _, notStarted := errors.AsType[*sm.NotStartedError](firstErr); !notStarted {
		return channel, firstErr
	}
	s.reset(ctx)
	channel, err := s.attempt(ctx, nil)
	if !errors.Is(err, ErrNotOffered) {
		return channel, err
	}
	// A card that has ever shown an offer of PACE does not get BAC unasked.
	if s.Method == PACE || !errors.Is(firstErr, ErrNotOffered) {
		return nil, firstErr
	}
	s.Method = BAC
	return s.attempt(ctx, nil)
}

// reset ignores a failure. Not every reader can reset a card, and the next command shows if the card
// has gone.
func (s *Session) reset(ctx context.Context) { _ = s.plain.Reset(ctx) }

// attempt runs BAC if that is the method, and otherwise PACE. It looks for the offer of PACE in the
// application aid first, unless that is nil.
func (s *Session) attempt(ctx context.Context, aid []byte) (*sm.Channel, error) {
	if s.Method == BAC {
		s.inApplication = true
		return sm.BAC(ctx, s.plain, s.access.Application.target(), s.access.Password.mrz, s.access.Rand)
	}
	// A card may refuse an application until PACE has run in its master file.
	var refusal error
	if aid != nil {
		refusal = sm.SelectApplication(ctx, s.plain, aid)
		if _, refused := errors.AsType[*sm.ApplicationError](refusal); refusal != nil && !refused {
			return nil, refusal
		}
	}
	found, err := findOffer(ctx, s.plain)
	if errors.Is(err, ErrNotOffered) && refusal != nil {
		return nil, fmt.Errorf("%w; without it, %w", refusal, err)
	}
	if err != nil {
		return nil, err
	}
	s.Method = PACE
	s.Suite = found.suite
	s.inApplication = aid != nil && refusal == nil && found.inPlace
	channel, err := Run(ctx, s.plain, s.Suite, s.access.Password, s.access.Rand)
	if err != nil {
		return nil, err
	}
	s.accepted = true
	return channel, nil
}

// selectApplication moves to where commands start. It returns an *sm.ApplicationError if the card
// refuses, with or without protection.
func (s *Session) selectApplication(ctx context.Context, channel *sm.Channel) error {
	aid := s.access.Application.target()
	// To select an applet a second time would end the channel that it holds.
	if aid == nil || s.inApplication || errors.Is(s.NoPassport, sm.ErrNoApplication) {
		return nil
	}
	err := sm.SelectApplication(ctx, &sm.Card{Plain: s.plain, Channel: channel}, aid)
	bare, unprotected := errors.AsType[*sm.UnprotectedError](err)
	if !unprotected {
		return err
	}
	switch bare.Status {
	case apdu.OK, apdu.ProtectionMissing, apdu.ProtectionWrong: // these are failures of the channel
		return err
	}
	return &sm.ApplicationError{AID: aid, Status: bare.Status}
}
