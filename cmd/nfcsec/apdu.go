package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/config"
	"nfcsec/internal/reader"
	"nfcsec/internal/safefile"
	"nfcsec/internal/text"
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
--read-file runs after any commands.`,
		Example: `  nfcsec apdu '00 A4 04 0C 07 A0000002471001 = 9000' 0084000008
  nfcsec apdu --script check.apdu --json
  nfcsec apdu --mrz-file passport.mrz --read-file 0102 --out dg2.bin
  nfcsec apdu --can-prompt --chip-auth 00A4020C02011E 00B0000004`,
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

func (a *app) checkRead(o *apduOptions) (id [2]byte, err error) {
	b, err := text.Hex(o.fileID)
	switch {
	case o.fileID == "" && o.out != "":
		return id, usagef("--out goes with --read-file")
	case o.fileID == "":
		return id, nil
	case err != nil || len(b) != len(id):
		return id, usagef("--read-file takes four hex digits, such as 011E for EF.COM or 0101 for DG1")
	case o.readSize < 8 || o.readSize > 65000:
		return id, usagef("--read-size must be from 8 to 65000")
	case o.out == "-":
		a.takeStdout()
	case o.out != "" && a.cfg.Overwrite:
		err = checkFolderOf(o.out)
	case o.out != "":
		if err = checkNew(o.out); errors.Is(err, fs.ErrExist) {
			err = explainedError{err, diagnosis{exitUsage, "exists", "choose another name, or pass --overwrite"}}
		}
	}
	return [2]byte(b), err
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
	var plain apdu.Card
	open, err := a.opener(ctx, &o.accessOptions, steps)
	if err == nil {
		plain.Tap, err = a.tap()
	}
	if err == nil {
		plain.Port, err = a.waitForCard(ctx)
	}
	if err != nil {
		return err
	}
	// Access that this run gains must not outlive it.
	if o.kind() != 0 || slices.ContainsFunc(steps, func(s apdu.Step) bool { return s.Command.CarriesPIN() }) {
		a.cleanup(func() error {
			ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
			defer cancel()
			_ = plain.Reset(ctx) // the card may be gone by now
			return nil
		})
	}
	card := openCard{Transmitter: plain}
	if open != nil {
		if card.secure, card.access, err = open(plain); err != nil {
			return err
		}
		card.Transmitter = card.secure
		defer func() { card.secure.Channel.Close() }()
	}
	for _, step := range steps {
		if !step.Reset {
			err = a.runStep(ctx, card, step)
		} else if err = plain.Reset(ctx); err == nil && card.secure != nil {
			err = card.secure.Restart(ctx)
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

// openCard is where the user's commands go.
type openCard struct {
	apdu.Transmitter
	secure *sm.Card // nil for plain commands
	access accessReport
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
	port, err := reader.OpenCard(ctx, a.system, a.cfg.Reader, func(name string) { a.notice("waiting for a card on %q", name) })
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, explainedError{fmt.Errorf("no card came within %v", a.cfg.Timeout),
			diagnosis{exitNoPeer, "no_card", `lay it flat on the reader; "nfcsec readers" shows if the reader's polling is off`}}
	} else if err != nil {
		return nil, err
	}
	a.cleanup(func() error { port.Close(); return nil })
	return port, nil
}

func (a *app) runStep(ctx context.Context, card openCard, step apdu.Step) error {
	r, err := apdu.Exchange(ctx, card, step.Command)
	if err != nil {
		return err
	}
	result(a.console, struct {
		Line      int      `json:"line,omitempty"`
		Command   hexBytes `json:"command"`
		Data      hexBytes `json:"data"`
		Status    string   `json:"sw"`
		Meaning   string   `json:"meaning"`
		Protected bool     `json:"protected"`
		accessReport
	}{step.Line, step.Command.Shown(), r.Data, fmt.Sprintf("%04x", uint16(r.Status)), r.Status.Meaning(), card.secure != nil, card.access},
		row(fmt.Sprintf("> %X", step.Command.Shown())), row("< "+strings.TrimSpace(fmt.Sprintf("%X %v", r.Data, r.Status))))
	if step.Accepts(r.Status) {
		return nil
	}
	err = fmt.Errorf("the status is %v, and %s was expected", r.Status, strings.ReplaceAll(strings.Join(step.Expected, " or "), "?", "X"))
	if step.Line > 0 {
		err = fmt.Errorf("line %d: %w", step.Line, err)
	}
	return explainedError{err, diagnosis{exitOther, "unexpected_status", "nothing after that command was sent"}}
}

func (a *app) readFile(ctx context.Context, card openCard, id [2]byte, o *apduOptions) error {
	r := sm.FileReader{Card: card.Transmitter, ReadSize: o.readSize, Progress: func(done, total int) { a.showProgress(int64(done), int64(total)) }}
	f, err := r.Read(ctx, id)
	if a.endProgress(); err != nil {
		return err
	}
	if len(f.Data) < f.Size {
		a.warn("the card ended the file after %d of the %d bytes that its header announces", len(f.Data), f.Size)
	}
	sum := sha256.Sum256(f.Data)
	report := struct {
		File   hexBytes `json:"file"`
		Size   int      `json:"size"`
		SHA256 hexBytes `json:"sha256"`
		Path   string   `json:"path,omitempty"`
		Data   hexBytes `json:"data,omitempty"`
		accessReport
	}{File: id[:], Size: len(f.Data), SHA256: sum[:], Path: o.out, accessReport: card.access}
	summary := fmt.Sprintf("read file %X into %s (%s)", id, o.out, size(int64(len(f.Data))))
	switch {
	case o.out == "":
		report.Data, summary = f.Data, fmt.Sprintf("%X", f.Data)
	case o.out == "-":
		output := a.destination(ctx).Output
		if _, err = output.Write(f.Data); err == nil {
			err = output.Flush()
		}
	case a.cfg.Overwrite:
		err = safefile.Replace(o.out, f.Data, 0o600)
	default:
		err = safefile.Create(o.out, f.Data, 0o600)
	}
	if err == nil {
		result(a.console, report, row(summary))
	}
	return err
}
