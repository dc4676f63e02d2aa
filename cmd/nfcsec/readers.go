package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/config"
	"nfcsec/internal/diag"
	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/trace"
)

func (a *app) readersCommand() *cobra.Command {
	var reset bool
	cmd := &cobra.Command{
		Use:   "readers",
		Short: "List the readers, and what each can do",
		Example: `  nfcsec readers
  nfcsec readers --json
  nfcsec readers --reader serial:/dev/ttyUSB0
  nfcsec readers --reset    # if an ACR122U has stopped noticing cards`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.readers(cmd.Context(), reset) },
	}
	cmd.Flags().BoolVar(&reset, "reset", false, "first restore each ACR122U's own search for cards")
	config.AddFlags(cmd, "reader", "baud", "trace")
	cmd.Flags().Lookup("reader").Usage = "also list the PN532 board on this `serial:PORT`; no other port is opened"
	return cmd
}

type readerReport struct {
	Index      int            `json:"index"`
	Name       string         `json:"name"`
	Usable     bool           `json:"usable"`
	Driver     string         `json:"driver,omitempty"`
	Firmware   string         `json:"firmware,omitempty"`
	Chip       string         `json:"chip,omitempty"`
	Baud       int            `json:"baud,omitempty"`
	Roles      []link.Role    `json:"roles"`
	Initiator  []reader.Route `json:"initiator_routes,omitempty"`
	Target     []reader.Route `json:"target_routes,omitempty"`
	PollingOff bool           `json:"polling_off,omitempty"`
	Reason     string         `json:"reason,omitempty"`
	Hint       string         `json:"hint,omitempty"`
}

func (a *app) readers(ctx context.Context, reset bool) error {
	tap, err := a.tap()
	if err != nil {
		return err
	}
	infos, err := reader.List(ctx, a.system, tap)
	if strings.HasPrefix(a.cfg.Reader, reader.SerialPrefix) {
		infos = append(infos, reader.Describe(ctx, a.host(), a.cfg.Reader, tap))
		err = ctx.Err() // a board needs no PC/SC, so a failure of that does not count
	}
	if err != nil {
		return err
	}
	if len(infos) == 0 {
		return reader.ErrNoReader
	}
	for _, info := range infos {
		inPCSC := info.Index >= 0
		if reset && inPCSC && info.Err == nil {
			if err := a.resetReader(ctx, &info, tap); err != nil {
				return err
			}
		}
		a.showReader(info)
	}
	machine := diag.Machine{System: a.system, Root: a.root}
	for _, e := range machine.Unlisted(reader.Names(infos)) {
		hint := explain.UnlistedHint(e, a.hintContext())
		a.warn("%v; %s", e, strings.Join(hintLines(hint), "; "))
	}
	return nil
}

func (a *app) resetReader(ctx context.Context, info *reader.Info, tap trace.Tap) error {
	d, err := reader.Open(ctx, a.host(), info.Name, tap)
	if err != nil {
		return err
	}
	defer d.Close()
	done, err := d.Reset(ctx)
	if done && err == nil {
		info.PollingOff = false
		a.notice("%q polls for tags again", info.Name)
	}
	return err
}

func (a *app) showReader(info reader.Info) {
	r := readerReport{
		Index: info.Index, Name: info.Name, Usable: info.Err == nil, Driver: info.Driver, Firmware: info.Firmware, Chip: info.Chip, Baud: info.Baud,
		Roles: []link.Role{}, Initiator: info.Initiator, Target: info.Target, PollingOff: info.PollingOff,
	}
	details := []string{"driver " + info.Identity()}
	for _, role := range []link.Role{link.Initiator, link.Target} {
		if routes := info.Routes(role); len(routes) > 0 {
			r.Roles = append(r.Roles, role)
			details = append(details, fmt.Sprintf("%s: %s", role, join(routes)))
		}
	}
	if info.PollingOff {
		r.Hint = explain.PollingOffHint
	}
	if info.Limit != nil {
		r.Reason = info.Limit.Error()
		r.Hint = explain.LimitHint(info, a.hintContext())
	}
	if info.Err != nil {
		r.Reason = info.Err.Error()
		details = []string{"not usable: " + r.Reason}
		if !errors.Is(info.Err, reader.ErrUnsupported) {
			r.Hint = explain.ReaderHint(info.Err, a.hintContext())
		}
	}
	index := "-"
	if info.Index >= 0 {
		index = strconv.Itoa(info.Index)
	}
	rows := [][]string{row(index, info.Name)}
	for _, detail := range append(details, hintLines(r.Hint)...) {
		rows = append(rows, row("", detail))
	}
	result(a.console, r, rows...)
}

func hintLines(hint string) []string {
	return strings.FieldsFunc(hint, func(r rune) bool { return r == '\n' })
}
