package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/text"
)

// accessOptions say how a password opens the card.
type accessOptions struct {
	smOptions
	canFile, pinFile     string
	canPrompt, pinPrompt bool
	method               string
	chipAuth             bool
	applicationFlag      string
	application          pace.Application // as check has read it
}

func (o *accessOptions) addFlags(cmd *cobra.Command) {
	o.addMRZFlags(cmd)
	cmd.Flags().StringVar(&o.canFile, "can-file", "", "a `file` with the card access number, which is printed on the card")
	cmd.Flags().BoolVar(&o.canPrompt, "can-prompt", false, "ask for the card access number")
	cmd.Flags().StringVar(&o.pinFile, "pin-file", "", "a `file` with the card's PIN for PACE; a wrong one is tried once")
	cmd.Flags().BoolVar(&o.pinPrompt, "pin-prompt", false, "ask for the PIN")
	cmd.Flags().StringVar(&o.method, "access", string(pace.Auto), "the `protocol` for an MRZ: pace, bac, or auto for PACE where the card offers it")
	cmd.Flags().BoolVar(&o.chipAuth, "chip-auth", false, "then run Chip Authentication, which moves the channel to new keys")
	cmd.Flags().StringVar(&o.applicationFlag, "application", "",
		"the `AID` of the application that holds EF.CardAccess or in which commands start, or none (default with a password: the passport's)")
	o.addChannelFlags(cmd)
}

// kind is zero without a password.
func (o *accessOptions) kind() pace.Kind {
	switch {
	case o.hasMRZ():
		return pace.MRZ
	case o.canFile != "" || o.canPrompt:
		return pace.CAN
	case o.pinFile != "" || o.pinPrompt:
		return pace.PIN
	}
	return 0
}

func (o *accessOptions) hasPassword() bool { return o.kind() != 0 }

// secure reports whether commands travel under secure messaging.
func (o *accessOptions) secure() bool { return o.hasPassword() || o.hasKeys() }

func (o *accessOptions) check(cmd *cobra.Command) error {
	if err := o.smOptions.check(cmd); err != nil {
		return err
	}
	if cmd.Flags().Changed("application") {
		application, err := parseApplication(o.applicationFlag)
		if err != nil {
			return err
		}
		o.application = application
	}
	o.method = strings.ToLower(o.method)
	method := pace.Method(o.method)
	needsPassword := o.chipAuth || cmd.Flags().Changed("access")
	switch {
	case !slices.Contains([]pace.Method{pace.Auto, pace.PACE, pace.BAC}, method):
		return usagef("--access must be auto, pace or bac")
	case needsPassword && !o.hasPassword():
		return usagef("--access and --chip-auth go with an MRZ, a CAN or a PIN")
	case method == pace.BAC && !o.hasMRZ():
		return usagef("--access bac needs an MRZ; a %v works only with PACE", o.kind())
	case method == pace.PACE && o.cipher != "":
		return usagef("--cipher does not go with PACE, where the card names the cipher")
	}
	// With an MRZ the cipher can only be 3des, which asks for Basic Access Control.
	if o.hasMRZ() && o.cipher != "" {
		o.method = string(pace.BAC)
	}
	return nil
}

func parseApplication(s string) (pace.Application, error) {
	const minAID, maxAID = 5, 16
	if strings.EqualFold(strings.TrimSpace(s), "none") {
		return pace.Application{None: true}, nil
	}
	aid, err := text.Hex(s)
	if err != nil || len(aid) < minAID || len(aid) > maxAID {
		return pace.Application{}, usagef("--application takes an AID of %d to %d bytes in hex, such as A0000002471001, or none", minAID, maxAID)
	}
	return pace.Application{AID: aid}, nil
}

func (a *app) password(ctx context.Context, o *accessOptions) (pace.Password, error) {
	kind := o.kind()
	if kind == pace.MRZ {
		m, err := a.mrz(ctx, &o.smOptions)
		if err != nil {
			return pace.Password{}, err
		}
		return pace.FromMRZ(m), nil
	}
	path := cmp.Or(o.canFile, o.pinFile)
	content, err := a.readDigits(ctx, kind, path)
	if err != nil {
		return pace.Password{}, err
	}
	p, err := pace.ParseDigits(kind, content)
	if err != nil {
		return pace.Password{}, usagef("%s: %w", cmp.Or(path, "as typed"), err)
	}
	return p, nil
}

// readDigits reads a CAN or a PIN from a file, or asks for it if the path is empty.
func (a *app) readDigits(ctx context.Context, kind pace.Kind, path string) (string, error) {
	if path != "" {
		return a.readSecretText(path)
	}
	typed, err := a.ask(ctx, kind.String())
	if errors.Is(err, errNoTerminal) {
		return "", usagef("%w; give the %v with --%s-file", err, kind, strings.ToLower(kind.String()))
	}
	return typed, err
}

// accessReport is in the JSON of whatever passes through a channel that a password opened.
type accessReport struct {
	Access   pace.Method `json:"access,omitempty"`
	ChipAuth bool        `json:"chip_auth,omitempty"`
}

// openCard is where the user's commands go.
type openCard struct {
	apdu.Transmitter
	secure *sm.Card // nil for plain commands
	access accessReport
	// aid is the application to select at the start and after a reset. It is nil if there is none, or
	// if opening the card with a password selects it.
	aid []byte
	// noPassport is set if an MRZ opened the card, and it then refused the passport application.
	noPassport error
}

func (c openCard) selectApplication(ctx context.Context) error {
	if c.aid == nil {
		return nil
	}
	return sm.SelectApplication(ctx, c.Transmitter, c.aid)
}

// close wipes the keys of the secure channel, if there is one.
func (c openCard) close() {
	if c.secure != nil {
		c.secure.Channel.Close()
	}
}

// An opener makes a card ready for the user's commands, once there is a card.
type opener func(plain apdu.Card) (openCard, error)

// opener reads the keys or the password, so that a mistake in them shows before a card is used.
func (a *app) opener(ctx context.Context, o *accessOptions, steps []apdu.Step) (opener, error) {
	if !o.secure() {
		return func(plain apdu.Card) (openCard, error) {
			return openCard{Transmitter: plain, aid: o.application.AID}, nil
		}, nil
	}
	hasReset := slices.ContainsFunc(steps, func(s apdu.Step) bool { return s.Reset })
	if hasReset && !o.kind().Repeatable() {
		return nil, usagef("a reset would end the secure channel, and only an MRZ or a CAN can start another")
	}
	if o.hasKeys() {
		return a.keysOpener(o)
	}
	return a.passwordOpener(ctx, o)
}

func (a *app) keysOpener(o *accessOptions) (opener, error) {
	channel, err := a.smChannel(&o.smOptions)
	if err != nil {
		return nil, err
	}
	return func(plain apdu.Card) (openCard, error) {
		secure := &sm.Card{Plain: plain, Channel: channel}
		return openCard{Transmitter: secure, secure: secure, aid: o.application.AID}, nil
	}, nil
}

func (a *app) passwordOpener(ctx context.Context, o *accessOptions) (opener, error) {
	password, err := a.password(ctx, o)
	if err != nil {
		return nil, err
	}
	access := pace.Access{
		Password:    password,
		Method:      pace.Method(o.method),
		Application: o.application,
		ChipAuth:    o.chipAuth,
		Rand:        rand.Reader,
	}
	return func(plain apdu.Card) (openCard, error) {
		s, err := access.Open(ctx, plain)
		if err != nil {
			return openCard{}, a.explainExtendedAPDU(ctx, err)
		}
		for _, line := range describeAccess(s, password.Kind) {
			a.notice("%s", line)
		}
		report := accessReport{Access: s.Method, ChipAuth: s.ChipKey != nil}
		card := openCard{Transmitter: s.Card, secure: s.Card, access: report}
		const inMasterFile = "the card did not select the passport application, so commands go to its master file"
		switch {
		case s.NoPassport != nil && password.Kind == pace.MRZ: // whoever gives an MRZ expects one
			card.noPassport = s.NoPassport
			a.warn(inMasterFile)
		case s.NoPassport != nil:
			a.notice(inMasterFile)
		}
		return card, nil
	}, nil
}

func describeAccess(s *pace.Session, kind pace.Kind) []string {
	lines := []string{"Basic Access Control succeeded"}
	if s.Method == pace.PACE {
		lines[0] = fmt.Sprintf("PACE succeeded with the %v: %v", kind, s.Suite)
	}
	if s.ChipKey != nil {
		lines = append(lines, fmt.Sprintf("Chip Authentication succeeded: %v", s.ChipKey))
	}
	return lines
}

// explainExtendedAPDU names the reader if it is the likely cause, and leaves other errors as they are.
func (a *app) explainExtendedAPDU(ctx context.Context, err error) error {
	hardwareGone := reader.CardGone(err) || errors.Is(err, pcsc.ErrReaderUnavailable)
	if !errors.Is(err, pace.ErrExtended) || hardwareGone {
		return err
	}
	names, _ := pcsc.List(ctx, a.system)
	if found := reader.Matching(names, a.cfg.Reader); len(found) == 1 {
		err = fmt.Errorf("%q: %w", names[found[0]], err)
	}
	return explain.As(explain.NeedsExtendedAPDUs, err)
}
