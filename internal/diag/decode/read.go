package decode

import (
	"errors"
	"fmt"
	"io"

	"nfcsec/internal/pdu"
	"nfcsec/internal/text"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// Options are those of a Decoder.
type Options struct {
	Keys              capture.Keys
	PID               pdu.PID
	FixedStartVarNote string
}

func (o Options) decoder() Decoder {
	return Decoder{Keys: o.Keys, PID: o.PID, FixedStartVarNote: o.FixedStartVarNote}
}

// Report is what Read found in all.
type Report struct {
	// First has the Number and text of the first Problem, if there is one.
	First Entry
	// Lacks says what the capture has lost, once for each kind of defect.
	Lacks []string
	// BothEnds is true if the traces of a link's two ends were merged.
	BothEnds bool
}

func (r *Report) note(e Entry) {
	if e.Problem == "" {
		return
	}
	if r.First.Problem == "" || e.Number < r.First.Number {
		r.First = Entry{Number: e.Number, Problem: e.Problem}
	}
}

// Notable reports whether the entry belongs in a sequence diagram that leaves out details and copies.
func (e *Entry) Notable() bool {
	if e.Problem != "" {
		return true
	}
	return !e.Detail && e.CopyOf == 0
}

// Read explains a capture or pasted hex. It stops if show fails.
func Read(r io.Reader, opts Options, show func(Entry) error) (Report, error) {
	in, err := capture.Unpack(r)
	if err != nil {
		return Report{}, err
	}
	if start, _ := in.Peek(4); capture.IsCapture(start) {
		return readCapture(capture.NewScanner(in), opts, show)
	}
	events, err := readPaste(in)
	if err != nil {
		return Report{}, err
	}
	var report Report
	d := opts.decoder()
	for _, event := range events {
		e := d.Next(event)
		report.note(e)
		if err := show(e); err != nil {
			return report, err
		}
	}
	return report, nil
}

func readPaste(in io.Reader) ([]trace.Event, error) {
	b, err := text.ReadAll(in, MaxPaste)
	if errors.Is(err, text.ErrTooLarge) {
		return nil, notHex(err)
	}
	if err != nil {
		return nil, err
	}
	pasted, err := text.Decode(b)
	if err != nil {
		return nil, notHex(err)
	}
	events, err := Paste(pasted)
	if err != nil {
		return nil, notHex(err)
	}
	if len(events) == 0 {
		return nil, errors.New("there is nothing to decode")
	}
	return events, nil
}

// notHex explains why input that is no capture cannot be read as pasted hex either.
func notHex(cause error) error {
	if errors.Is(cause, text.ErrEncoding) {
		return errors.New("it is not a pcapng or pcap capture, nor text; Wireshark or editcap can save other captures as pcapng")
	}
	return fmt.Errorf("it is not a pcapng or pcap capture, nor hex: %v", cause) //nolint:errorlint // only its text matters
}
