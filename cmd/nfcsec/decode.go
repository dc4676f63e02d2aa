package main

import (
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
	"nfcsec/internal/trace/capture"
)

func (a *app) decodeCommand() *cobra.Command {
	var frames bool
	cmd := &cobra.Command{
		Use:   "decode {FILE | - | HEX...}",
		Short: "Explain a trace, or PDUs in hex",
		Long: `Prints an exchange as a ladder, with each field named, and points at the first thing that is
wrong; it then exits 1. It reads a trace from --trace, also after Wireshark's tools have
converted, compressed, filtered or merged it, or hex with one PDU on each line or in each
argument. With --keylog it verifies and decrypts, and where a tag fails it tries other readings
of the standard.`,
		Example: `  nfcsec decode session.pcapng
  nfcsec decode session.pcapng --keylog session.keys --frames
  nfcsec decode '12 9a6c0fe118cf3d332bdd7e31' 0x16`,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.decode(cmd.Context(), args, frames || a.verbose)
		},
	}
	cmd.Flags().BoolVar(&frames, "frames", false, "also show DEP frames, APDUs and reader commands")
	config.AddFlags(cmd, "keylog", "pid")
	cmd.Flags().Lookup("keylog").Usage = "the key log `file` that was written with the trace"
	cmd.Flags().Lookup("pid").Usage = "read PDUs whose ACT_REQ is missing as PID `N`"
	return cmd
}

// decodeInput opens what the arguments name.
func (a *app) decodeInput(args []string) (string, io.Reader, error) {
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
			return "", nil, usagef("decode reads one file at a time; mergecap joins captures")
		case err != nil && notHex != nil:
			return "", nil, usagef("%.80s is not hex, and not a file that can be read: %v", args[0], safefile.Cause(err))
		case slices.ContainsFunc(args, func(arg string) bool { return len(strings.Trim(strings.TrimPrefix(arg, "0x"), ",")) > 2 }):
			name, in = "the input", strings.NewReader(strings.Join(args, "\n"))
		default: // one PDU, whose spaces were not quoted
			name, in = "the input", strings.NewReader(strings.Join(args, " "))
		}
	} else if a.typing() {
		a.notice("paste one PDU on each line, and end with Ctrl-D (on Windows, Ctrl-Z)")
	}
	return name, in, nil
}

// interruptibleReader must not be used again once ctx has ended.
type interruptibleReader struct {
	ctx context.Context
	in  io.Reader
}

func (r interruptibleReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return interruptibly(r.ctx, func() (int, error) { return r.in.Read(p) })
}

func (a *app) decode(ctx context.Context, args []string, frames bool) error {
	var opts decode.Options
	if len(a.cfg.PIDs) == 1 {
		opts.PID = a.cfg.PIDs[0]
	}
	name, in, err := a.decodeInput(args)
	if err == nil && a.cfg.KeyLog != "" {
		opts.Keys, err = capture.ReadKeys(a.cfg.KeyLog)
	}
	if err != nil {
		return err
	}
	l := &ladder{console: a.console, isResult: true}
	report, err := decode.Read(interruptibleReader{ctx, in}, opts, func(e decode.Entry) error {
		if frames || e.Notable() {
			l.show(e)
		}
		return cmp.Or(a.stdoutErr, ctx.Err())
	})
	switch {
	case a.stdoutErr != nil || ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, capture.ErrFile):
		return err
	case errors.Is(err, capture.ErrPacked):
		return explainedError{fmt.Errorf("%s: %w", name, err), diagnosis{exitUsage, "usage", "decode reads pcapng and pcap, plain or with gzip or zstd; - reads a pipe"}}
	case err != nil:
		return usagef("%s: %v", name, safefile.Cause(err))
	}
	for _, lack := range report.Lacks {
		a.warn("%s", lack)
	}
	if report.BothEnds && !frames {
		a.notice("the capture holds both ends' traces, and each message is shown once; --frames shows the copies")
	}
	first := report.First
	if first.Problem == "" {
		if l.shown == 0 {
			a.notice("there is no activation and no NFC-SEC PDU here; --frames shows the frames and reader commands")
		}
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
			Lack    string         `json:"lack,omitempty"`
			CopyOf  int            `json:"copy_of,omitempty"`
		}{e.Number, e.Time.UTC(), milliseconds(gap), e.Layer, e.From, e.To, e.Name, e.Data, e.Fields, e.Problem, e.Lack, e.CopyOf})
		return
	}
	when, arrow := fmt.Sprintf("%+.1f ms", milliseconds(gap)), fmt.Sprintf("%s --> %s", e.From, e.To)
	if e.Time.IsZero() {
		when = ""
	}
	if e.To == decode.A || e.To == decode.Host {
		arrow = fmt.Sprintf("%s <-- %s", e.To, e.From)
	}
	if e.CopyOf != 0 {
		e.Name += fmt.Sprintf(" (a copy of %d)", e.CopyOf)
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
	if e.Lack != "" {
		out += line("%s?? %s", indent, e.Lack)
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
