package decode

import (
	"bytes"
	"fmt"
	"regexp"

	"nfcsec/internal/text"
	"nfcsec/internal/trace"
)

// MaxPaste is the most pasted text that is read, in bytes.
const MaxPaste = 4 << 20

var (
	// label is an arrow, or a word that is not hex and then a colon, before the bytes of a line.
	label = regexp.MustCompile(`^(?:[-=]?>+|<+[-=]?|(?:[AB]|[\w >-]*[G-WYZg-wyz_>][\w >-]*) ?[:=])\s*`)
	// punctuation is what source code and JSON put around bytes.
	punctuation = regexp.MustCompile(`^b["']|[\[\]{}()"';]`)
)

// Paste reads one PDU from each line. A line may also be a DEP body, or Select or Open with the
// response after it; with the activation among them, signatures and tags can be checked.
func Paste(pasted string) ([]trace.Event, error) {
	var events []trace.Event
	for _, line := range text.Lines(pasted) {
		data, err := text.Hex(punctuation.ReplaceAllString(label.ReplaceAllString(line.Text, ""), " "))
		if err != nil {
			return nil, fmt.Errorf("line %d is %w", line.Number, err)
		}
		e := trace.Event{Layer: trace.PDU, Data: data}
		switch {
		case len(data) == 0:
			continue
		case isFrame(data) && data[1] <= 1:
			e.Layer = trace.Link
		case isFrame(data):
			e.Layer = trace.Frame
		case activates(data):
			e.Layer = trace.Command
		case len(events) > 0 && events[len(events)-1].Layer == trace.Command && (len(data) == 2 || bytes.HasSuffix(data, []byte{0x90, 0})):
			e.Layer = trace.Response
		}
		events = append(events, e)
	}
	return events, nil
}
