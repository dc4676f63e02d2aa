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

	"nfcsec/cmd/nfcsec/internal/explain"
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
		Long: `Prints an exchange as a sequence diagram, with each field named, and points at the first thing
that is wrong; it then exits 1. It reads a trace from --trace, also after Wireshark's tools have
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

// decodeInput opens what the arguments name: standard input, a file, or hex.
func (a *app) decodeInput(args []string) (name string, in io.Reader, err error) {
	if len(args) == 0 || args[0] == "-" {
		if a.typing() {
			a.notice("paste one PDU on each line, and end with Ctrl-D (on Windows, Ctrl-Z)")
		}
		return "standard input", a.stdin, nil
	}
	f, openErr := os.Open(args[0])
	isFile := openErr == nil
	if isFile && len(args) == 1 {
		a.cleanup(f.Close)
		return args[0], f, nil
	}
	if isFile {
		f.Close()
	}
	if _, err := decode.Paste(args[0]); err != nil {
		if isFile {
			return "", nil, usagef("decode reads one file at a time; mergecap joins captures")
		}
		return "", nil, usagef("%.80s is not hex, and not a file that can be read: %v", args[0], safefile.Cause(openErr))
	}
	separator := " " // single bytes are one PDU, whose spaces were not quoted
	if slices.ContainsFunc(args, longerThanAByte) {
		separator = "\n"
	}
	return "the input", strings.NewReader(strings.Join(args, separator)), nil
}

func longerThanAByte(arg string) bool {
	digits := strings.Trim(strings.TrimPrefix(arg, "0x"), ",")
	return len(digits) > 2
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
	opts := decode.Options{FixedStartVarNote: "--startvar fixed"}
	if len(a.cfg.PIDs) == 1 {
		opts.PID = a.cfg.PIDs[0]
	}
	name, in, err := a.decodeInput(args)
	if err != nil {
		return err
	}
	if a.cfg.KeyLog != "" {
		opts.Keys, err = capture.ReadKeys(a.cfg.KeyLog)
		if err != nil {
			return err
		}
	}
	diagram := &sequenceDiagram{console: a.console, isResult: true}
	report, err := decode.Read(interruptibleReader{ctx, in}, opts, func(e decode.Entry) error {
		if frames || e.Notable() {
			diagram.show(e)
		}
		return cmp.Or(a.stdoutErr, ctx.Err())
	})
	foreign, isForeign := errors.AsType[*decode.ForeignCaptureError](err)
	switch {
	case a.stdoutErr != nil || ctx.Err() != nil:
		return ctx.Err()
	case isForeign:
		return usagef("%s: %s", name, foreign.Describe(`"nfcsec --trace"`))
	case errors.Is(err, capture.ErrFile):
		return err
	case errors.Is(err, capture.ErrPacked):
		return explain.As(explain.NotATrace, fmt.Errorf("%s: %w", name, err))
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
		if diagram.shown == 0 {
			a.notice("there is no activation and no NFC-SEC PDU here; --frames shows the frames and reader commands")
		}
		return nil
	}
	result(a.console, struct {
		Number  int    `json:"number"`
		Problem string `json:"first_problem"`
	}{first.Number, first.Problem}, row(), row(fmt.Sprintf("first problem, at %d: %s", first.Number, first.Problem)))
	return statusError(explain.ExitOther)
}

// sequenceDiagram prints entries, with the time since the one before.
type sequenceDiagram struct {
	*console
	isResult bool
	last     time.Time
	shown    int
}

// shownHex is how many digits of a field the diagram has room for. JSON has them all.
const shownHex = 66

func (diagram *sequenceDiagram) show(e decode.Entry) {
	gap := time.Duration(0)
	if !diagram.last.IsZero() {
		gap = e.Time.Sub(diagram.last)
	}
	diagram.last = e.Time
	diagram.shown++
	if diagram.json && diagram.isResult {
		printJSON(diagram.console, struct {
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
	when := ""
	if !e.Time.IsZero() {
		when = fmt.Sprintf("%+.1f ms", milliseconds(gap))
	}
	arrow := fmt.Sprintf("%s --> %s", e.From, e.To)
	if e.To == decode.A || e.To == decode.Host {
		arrow = fmt.Sprintf("%s <-- %s", e.To, e.From)
	}
	if e.CopyOf != 0 {
		e.Name += fmt.Sprintf(" (a copy of %d)", e.CopyOf)
	}
	const indent = "                    "
	out := line("%5d %11s  %s  %s", e.Number, when, arrow, e.Name)
	for _, f := range e.Fields {
		showWhole := f.Name == "data" || f.Name == "text" || e.Layer == trace.APDU
		if len(f.Value) > shownHex && !showWhole {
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
	diagram.write(diagram.isResult, out)
}

// liveDiagram is the tap behind -v. It has no keys, so it shows nothing that a listener could not see.
func (a *app) liveDiagram() trace.Tap {
	var mu sync.Mutex
	decoder := new(decode.Decoder)
	diagram := &sequenceDiagram{console: a.console}
	return func(e trace.Event) {
		mu.Lock()
		defer mu.Unlock()
		e.Data = bytes.Clone(e.Data)
		diagram.show(decoder.Next(e))
	}
}
