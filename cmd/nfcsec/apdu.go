package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/config"
	"nfcsec/internal/reader"
)

type apduOptions struct {
	accessOptions
	script, fileID, out string
	readSize            int
	unchecked           bool
}

func (a *app) apduCommand() *cobra.Command {
	o := new(apduOptions)
	cmd := &cobra.Command{
		Use:   "apdu [HEX... | --script FILE | -]",
		Short: "Send APDUs to a card, plain or under secure messaging",
		Long: `Waits for a card on any PC/SC reader, and sends it commands from the arguments, a script or
standard input. A script has one command in hex on each line, # or // comments, and "reset";
a command may end in = and the status that it must get, such as = 9000 or = 62XX.

An MRZ, a CAN or a PIN opens a passport or an ID card, by PACE or Basic Access Control. With
one of those or with keys, every command is protected, and none is ever sent in the clear.
--read-file runs after any commands, and warns if it may not have the whole file.`,
		Example: `  nfcsec apdu '00 A4 04 0C 07 A0000002471001 = 9000' 0084000008
  nfcsec apdu --script check.apdu --json
  nfcsec apdu --mrz-file passport.mrz --read-file 0102 --out dg2.bin
  nfcsec apdu --can-prompt --chip-auth 00A4020C02011E 00B0000004
  nfcsec apdu --can-prompt --application F001020304 --read-file 5001`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := o.check(cmd); err != nil {
				return err
			}
			return a.apdu(cmd.Context(), o, args)
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&o.script, "script", "", "read commands from `file`")
	cmd.Flags().BoolVar(&o.unchecked, "unchecked", false, "send commands as they are written, even if their lengths do not add up")
	cmd.Flags().StringVar(&o.fileID, "read-file", "", "read the whole file with this `ID`, such as 011E")
	cmd.Flags().StringVar(&o.out, "out", "", "the `file` for --read-file, or - for standard output (default: print it in hex)")
	cmd.Flags().IntVar(&o.readSize, "read-size", sm.DefaultReadSize, "the most `bytes` to ask for at once; above 256 takes extended APDUs")
	o.addFlags(cmd)
	config.AddFlags(cmd, "overwrite", "reader", "timeout", "trace")
	cmd.Flags().Lookup("timeout").Usage = "the `time` to wait for a card; 0 is for ever"
	return cmd
}

func (a *app) apdu(ctx context.Context, o *apduOptions, args []string) error {
	id, err := a.checkRead(o)
	if err != nil {
		return err
	}
	steps, err := a.steps(ctx, o, args)
	if err != nil {
		return err
	}
	open, err := a.opener(ctx, &o.accessOptions, steps)
	if err != nil {
		return err
	}
	tap, err := a.tap()
	if err != nil {
		return err
	}
	port, err := a.waitForCard(ctx)
	if err != nil {
		return err
	}
	sendsPIN := slices.ContainsFunc(steps, func(s apdu.Step) bool { return s.Command.CarriesPIN() })
	if o.hasPassword() || sendsPIN {
		a.resetAtEnd(port)
	}
	card, err := open(apdu.Card{Port: port, Tap: tap})
	if err != nil {
		return err
	}
	defer card.close()
	if err := card.selectApplication(ctx); err != nil {
		return err
	}
	for _, step := range steps {
		if step.Reset {
			err = resetCard(ctx, port, card)
		} else {
			err = a.runStep(ctx, card, step)
		}
		if err != nil {
			return err
		}
	}
	if o.fileID == "" {
		return nil
	}
	return a.readFile(ctx, card, id, o)
}

// resetAtEnd makes sure that access which this run gains does not outlive it.
func (a *app) resetAtEnd(port apdu.Port) {
	a.cleanup(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		_ = port.Reset(ctx) // the card may be gone by now
		return nil
	})
}

// resetCard runs a script's reset, and opens the secure channel again if there was one.
func resetCard(ctx context.Context, port apdu.Port, card openCard) error {
	if err := port.Reset(ctx); err != nil {
		return err
	}
	if card.secure != nil {
		return card.secure.Restart(ctx)
	}
	return card.selectApplication(ctx)
}

func (a *app) waitForCard(ctx context.Context) (apdu.Port, error) {
	if !reader.InPCSC(a.cfg.Reader) {
		return nil, usagef("cards need a PC/SC reader, and %s is not one", a.cfg.Reader)
	}
	if a.cfg.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, a.cfg.Timeout)
		defer cancel()
	}
	port, err := reader.WaitForCard(ctx, a.system, a.cfg.Reader, reader.CardObserver{
		NoCard: func(name string) { a.notice("waiting for a card on %q", name) },
		Held:   func(why error) { a.notice("%v; still waiting", why) },
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, explain.As(explain.NoCard, fmt.Errorf("no card came within %v", a.cfg.Timeout))
	}
	if err != nil {
		return nil, err
	}
	a.cleanup(func() error {
		port.Close()
		return nil
	})
	return port, nil
}

func (a *app) runStep(ctx context.Context, card openCard, step apdu.Step) error {
	if err := ctx.Err(); err != nil { // the command has not been sent
		return err
	}
	r, err := apdu.Exchange(ctx, card, step.Command)
	if err != nil && step.Command.TriesPIN() {
		return atLine(step, fmt.Errorf("%w; %w", err, apdu.ErrPINTry))
	}
	if err != nil {
		return err
	}
	a.printExchange(card, step, r)
	if pinRefused(step, r) {
		a.warn("%v", atLine(step, fmt.Errorf("the status is %v; %w", r.Status, apdu.ErrPINTry)))
	}
	if step.Accepts(r.Status) {
		return nil
	}
	expected := strings.ReplaceAll(strings.Join(step.Expected, " or "), "?", "X")
	err = atLine(step, fmt.Errorf("the status is %v, and %s was expected", r.Status, expected))
	return explain.As(explain.UnexpectedStatus, err)
}

func pinRefused(step apdu.Step, r apdu.Response) bool {
	return step.Command.TriesPIN() && r.Status != apdu.OK
}

// atLine adds the number of the step's line, if it comes from a script.
func atLine(step apdu.Step, err error) error {
	if step.Line == 0 {
		return err
	}
	return fmt.Errorf("line %d: %w", step.Line, err)
}

// exchangeReport is the JSON of one command and its response.
type exchangeReport struct {
	Line       int      `json:"line,omitempty"`
	Command    hexBytes `json:"command"`
	Data       hexBytes `json:"data"`
	Status     string   `json:"sw"`
	Meaning    string   `json:"meaning"`
	Protected  bool     `json:"protected"`
	PINRefused bool     `json:"pin_refused,omitempty"`
	accessReport
}

func (a *app) printExchange(card openCard, step apdu.Step, r apdu.Response) {
	report := exchangeReport{
		Line:         step.Line,
		Command:      step.Command.Shown(),
		Data:         r.Data,
		Status:       fmt.Sprintf("%04x", uint16(r.Status)),
		Meaning:      r.Status.Meaning(),
		Protected:    card.secure != nil,
		PINRefused:   pinRefused(step, r),
		accessReport: card.access,
	}
	sent := fmt.Sprintf("%X", step.Command.Shown())
	received := strings.TrimSpace(fmt.Sprintf("%X %v", r.Data, r.Status))
	result(a.console, report, row("> "+sent), row("< "+received))
}
