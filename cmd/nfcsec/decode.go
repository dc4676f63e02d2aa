package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/config"
	"nfcsec/internal/diag/decode"
	"nfcsec/internal/safefile"
	"nfcsec/internal/trace"
)

func (a *app) decodeCommand() *cobra.Command {
	var frames bool
	cmd := &cobra.Command{
		Use:   "decode {FILE | - | HEX...}",
		Short: "Explain a trace, or PDUs in hex",
		Long: `Prints an exchange as a ladder, with each field named, and points at the first thing that is
wrong; it then exits 1. It reads a trace from --trace, or hex with one PDU on each line or in
each argument. With --keylog it verifies and decrypts, and where a tag fails it tries other
readings of the standard.`,
		Example: `  nfcsec decode session.pcapng
  nfcsec decode session.pcapng --keylog session.keys --frames
  nfcsec decode '12 9a6c0fe118cf3d332bdd7e31' 0x16`,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.decode(cmd.Context(), args, frames || a.verbose)
		},
	}
	cmd.Flags().BoolVar(&frames, "frames", false, "also show DEP frames and reader commands")
	config.AddFlags(cmd, "keylog", "pid")
	cmd.Flags().Lookup("keylog").Usage = "the key log `file` that was written with the trace"
	cmd.Flags().Lookup("pid").Usage = "read PDUs whose ACT_REQ is missing as PID `N`"
	return cmd
}

// events opens what the arguments name. The function that it returns ends with io.EOF.
func (a *app) events(ctx context.Context, args []string) (func() (trace.Event, error), error) {
	name, in := "standard input", a.stdin
	if len(args) > 0 && args[0] != "-" {
		f, err := os.Open(args[0])
		_, notHex := decode.Paste(args[0])
		switch {
		case err == nil && len(args) == 1:
			a.cleanup(f.Close)
			name, in = args[0], f
		case err == nil && notHex != nil:
			f.Close()
			return nil, usagef("decode reads one file at a time")
		case err != nil && notHex != nil:
			return nil, usagef("%.80s is not hex, and not a file that can be read: %v", args[0], safefile.Cause(err))
		case slices.ContainsFunc(args, func(arg string) bool { return len(strings.Trim(strings.TrimPrefix(arg, "0x"), ",")) > 2 }):
			name, in = "the input", strings.NewReader(strings.Join(args, "\n"))
		default: // one PDU, whose spaces were not quoted
			name, in = "the input", strings.NewReader(strings.Join(args, " "))
		}
	} else if a.typing() {
		a.notice("paste one PDU on each line, and end with Ctrl-D (on Windows, Ctrl-Z)")
	}
	buffered := bufio.NewReader(in)
	if start, _ := interruptibly(ctx, func() ([]byte, error) { return buffered.Peek(4) }); trace.IsCapture(start) {
		return trace.NewScanner(buffered).Next, nil
	} else if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	pasted, err := a.readText(ctx, buffered, decode.MaxPaste)
	var events []trace.Event
	if err == nil {
		events, err = decode.Paste(pasted)
	}
	if err != nil {
		return nil, usagef("%s is neither a pcapng trace nor hex: %v", name, safefile.Cause(err))
	}
	return func() (e trace.Event, err error) {
		if len(events) == 0 {
			return e, io.EOF
		}
		e, events = events[0], events[1:]
		return e, nil
	}, nil
}

func (a *app) decode(ctx context.Context, args []string, frames bool) error {
	d := new(decode.Decoder)
	if len(a.cfg.PIDs) == 1 {
		d.PID = a.cfg.PIDs[0]
	}
	next, err := a.events(ctx, args)
	if err == nil && a.cfg.KeyLog != "" {
		d.Keys, err = trace.ReadKeys(a.cfg.KeyLog)
	}
	if err != nil {
		return err
	}
	l := &ladder{console: a.console, isResult: true}
	var first, last decode.Entry
	for ctx.Err() == nil && a.stdoutErr == nil {
		var event trace.Event
		if event, err = next(); err != nil {
			break
		}
		last = d.Next(event)
		if frames || last.Problem != "" || last.Layer != trace.Reader && last.Layer != trace.Frame {
			l.show(last)
		}
		if first.Problem == "" {
			first = last
		}
	}
	switch msg, unanswered := d.Unanswered(); {
	case errors.Is(err, trace.ErrCut):
		a.warn("%v, after event %d", err, last.Number)
	case !errors.Is(err, io.EOF):
		return cmp.Or(err, ctx.Err())
	case last.Number == 0:
		return usagef("there is nothing to decode: no PDU, and no event of nfcsec's")
	case first.Problem == "" && unanswered:
		first = decode.Entry{Number: last.Number, Problem: fmt.Sprintf("the trace ends with %v unanswered", msg)}
	case first.Problem == "" && l.shown == 0:
		a.notice("no peer was activated in this trace; --frames shows the reader's commands")
	}
	if first.Problem == "" {
		return nil
	}
	result(a.console, struct {
		Number  int    `json:"number"`
		Problem string `json:"first_problem"`
	}{first.Number, first.Problem}, row(), row(fmt.Sprintf("first problem, at %d: %s", first.Number, first.Problem)))
	return statusError(exitOther)
}

// ladder prints entries, with the time since the one before.
type ladder struct {
	*console
	isResult bool
	last     time.Time
	shown    int
}

// shownHex is how many digits of a field the ladder has room for. JSON has them all.
const shownHex = 66

func (l *ladder) show(e decode.Entry) {
	gap := time.Duration(0)
	if !l.last.IsZero() {
		gap = e.Time.Sub(l.last)
	}
	l.last, l.shown = e.Time, l.shown+1
	if l.json && l.isResult {
		printJSON(l.console, struct {
			Number  int            `json:"number"`
			Time    time.Time      `json:"time,omitzero"`
			Gap     float64        `json:"gap_ms"`
			Layer   trace.Layer    `json:"layer"`
			From    decode.Party   `json:"from"`
			To      decode.Party   `json:"to"`
			Name    string         `json:"name"`
			Data    hexBytes       `json:"hex"`
			Fields  []decode.Field `json:"fields,omitempty"`
			Problem string         `json:"problem,omitempty"`
		}{e.Number, e.Time.UTC(), milliseconds(gap), e.Layer, e.From, e.To, e.Name, e.Data, e.Fields, e.Problem})
		return
	}
	when, arrow := fmt.Sprintf("%+.1f ms", milliseconds(gap)), fmt.Sprintf("%s --> %s", e.From, e.To)
	if e.Time.IsZero() {
		when = ""
	}
	if e.To == decode.A || e.To == decode.Host {
		arrow = fmt.Sprintf("%s <-- %s", e.To, e.From)
	}
	const indent = "                    "
	out := line("%5d %11s  %s  %s", e.Number, when, arrow, e.Name)
	for _, f := range e.Fields {
		if len(f.Value) > shownHex && f.Name != "data" && f.Name != "text" && e.Layer != trace.APDU {
			f.Value = fmt.Sprintf("%s... (%d bytes)", f.Value[:shownHex/2-1], len(f.Value)/2)
		}
		out += line("%s", strings.TrimRight(fmt.Sprintf("%s%-12s %s  %s", indent, f.Name, f.Value, f.Note), " "))
	}
	if e.Problem != "" {
		out += line("%s!! %s", indent, e.Problem)
	}
	l.write(l.isResult, out)
}

// liveLadder is the tap behind -v. It has no keys, so it shows nothing that a listener could not see.
func (a *app) liveLadder() trace.Tap {
	var mu sync.Mutex
	d, l := new(decode.Decoder), &ladder{console: a.console}
	return func(e trace.Event) {
		mu.Lock()
		defer mu.Unlock()
		e.Data = bytes.Clone(e.Data)
		l.show(d.Next(e))
	}
}
