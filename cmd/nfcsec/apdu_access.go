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

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
)

// accessOptions say how a password opens the card.
type accessOptions struct {
	smOptions
	canFile, pinFile     string
	canPrompt, pinPrompt bool
	method               string
	chipAuth             bool
}

func (o *accessOptions) addFlags(cmd *cobra.Command) {
	o.addMRZFlags(cmd)
	cmd.Flags().StringVar(&o.canFile, "can-file", "", "a `file` with the card access number, which is printed on the card")
	cmd.Flags().BoolVar(&o.canPrompt, "can-prompt", false, "ask for the card access number")
	cmd.Flags().StringVar(&o.pinFile, "pin-file", "", "a `file` with the card's PIN for PACE; it is tried once")
	cmd.Flags().BoolVar(&o.pinPrompt, "pin-prompt", false, "ask for the PIN")
	cmd.Flags().StringVar(&o.method, "access", string(pace.Auto), "the `way` in for an MRZ: pace, bac, or auto for PACE where the card offers it")
	cmd.Flags().BoolVar(&o.chipAuth, "chip-auth", false, "then run Chip Authentication, which moves the channel to new keys")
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

func (o *accessOptions) secure() bool { return o.kind() != 0 || o.hasKeys() }

func (o *accessOptions) check(cmd *cobra.Command) error {
	if err := o.smOptions.check(cmd); err != nil {
		return err
	}
	o.method = strings.ToLower(o.method)
	switch method := pace.Method(o.method); {
	case !slices.Contains([]pace.Method{pace.Auto, pace.PACE, pace.BAC}, method):
		return usagef("--access must be auto, pace or bac")
	case o.kind() == 0 && (o.chipAuth || cmd.Flags().Changed("access")):
		return usagef("--access and --chip-auth go with an MRZ, a CAN or a PIN")
	case method == pace.BAC && !o.hasMRZ():
		return usagef("--access bac needs an MRZ; a %v works only with PACE", o.kind())
	case method == pace.PACE && o.cipher != "":
		return usagef("--cipher does not go with PACE, where the card names the cipher")
	case o.hasMRZ() && o.cipher != "": // it can only be 3des, which stands for this
		o.method = string(pace.BAC)
	}
	return nil
}

func (a *app) password(ctx context.Context, o *accessOptions) (pace.Password, error) {
	kind, path := o.kind(), cmp.Or(o.canFile, o.pinFile)
	if kind == pace.MRZ {
		m, err := a.mrz(ctx, &o.smOptions)
		return pace.FromMRZ(m), err
	}
	var content string
	var err error
	if path != "" {
		content, err = a.readSecretText(path)
	} else if content, err = a.ask(ctx, kind.String()); errors.Is(err, errNoTerminal) {
		err = usagef("%w; give the %v with --%s-file", err, kind, strings.ToLower(kind.String()))
	}
	if err != nil {
		return pace.Password{}, err
	}
	p, err := pace.ParseDigits(kind, content)
	if err != nil {
		err = usagef("%s: %w", cmp.Or(path, "as typed"), err)
	}
	return p, err
}

// accessReport is in the JSON of whatever passes through a channel that a password opened.
type accessReport struct {
	Access   pace.Method `json:"access,omitempty"`
	ChipAuth bool        `json:"chip_auth,omitempty"`
}

// An opener starts the secure channel, once there is a card.
type opener func(plain apdu.Transmitter) (*sm.Card, accessReport, error)

// opener reads the keys or the password. For plain commands it returns nil.
func (a *app) opener(ctx context.Context, o *accessOptions, steps []apdu.Step) (opener, error) {
	if !o.secure() {
		return nil, nil
	}
	if !o.kind().Repeatable() && slices.ContainsFunc(steps, func(s apdu.Step) bool { return s.Reset }) {
		return nil, usagef("a reset would end the secure channel, and only an MRZ or a CAN can start another")
	}
	if o.hasKeys() {
		channel, err := a.smChannel(&o.smOptions)
		return func(plain apdu.Transmitter) (*sm.Card, accessReport, error) {
			return &sm.Card{Plain: plain, Channel: channel}, accessReport{}, nil
		}, err
	}
	password, err := a.password(ctx, o)
	access := pace.Access{Password: password, Method: pace.Method(o.method), ChipAuth: o.chipAuth, Rand: rand.Reader}
	return func(plain apdu.Transmitter) (*sm.Card, accessReport, error) {
		s, err := access.Open(ctx, plain)
		if err != nil {
			return nil, accessReport{}, a.blameReader(ctx, err)
		}
		for _, line := range describeAccess(s, password.Kind) {
			a.notice("%s", line)
		}
		return s.Card, accessReport{s.Method, s.ChipKey != nil}, nil
	}, err
}

func describeAccess(s *pace.Session, kind pace.Kind) []string {
	lines := []string{"Basic Access Control succeeded"}
	if s.Method == pace.PACE {
		lines[0] = fmt.Sprintf("PACE succeeded with the %v: %v", kind, s.Suite)
	}
	if !s.Passport {
		lines = append(lines, "the card did not select the passport application, so commands go to its master file")
	}
	if s.ChipKey != nil {
		lines = append(lines, fmt.Sprintf("Chip Authentication succeeded: %v", s.ChipKey))
	}
	return lines
}

// blameReader names the reader if it is the likely cause, and leaves other errors as they are.
func (a *app) blameReader(ctx context.Context, err error) error {
	if !errors.Is(err, pace.ErrExtended) || reader.CardGone(err) || errors.Is(err, pcsc.ErrReaderUnavailable) {
		return err
	}
	names, _ := pcsc.List(ctx, a.system)
	if found := reader.Matching(names, a.cfg.Reader); len(found) == 1 {
		err = fmt.Errorf("%q: %w", names[found[0]], err)
	}
	return explainedError{err, diagnosis{exitReader, "extended_apdu",
		"use a reader that sends extended APDUs, which the ACR122U does not; with an MRZ, --access bac without --chip-auth needs none"}}
}
