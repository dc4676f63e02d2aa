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
	var previous trace.Layer
	for _, line := range text.Lines(pasted) {
		digits := label.ReplaceAllString(line.Text, "")
		digits = punctuation.ReplaceAllString(digits, " ")
		data, err := text.Hex(digits)
		if err != nil {
			return nil, fmt.Errorf("line %d is %w", line.Number, err)
		}
		if len(data) == 0 {
			continue
		}
		layer := guessLayer(data, previous)
		events = append(events, trace.Event{Layer: layer, Data: data})
		previous = layer
	}
	return events, nil
}

// guessLayer tells what a pasted line is, from its bytes and the layer of the line before it.
func guessLayer(data []byte, previous trace.Layer) trace.Layer {
	looksLikeResponse := len(data) == 2 || bytes.HasSuffix(data, []byte{0x90, 0})
	switch {
	case commandName(depCommands, data) == "ATR":
		return trace.Link
	case isFrame(data):
		return trace.Frame
	case activates(data):
		return trace.Command
	case previous == trace.Command && looksLikeResponse:
		return trace.Response
	}
	return trace.PDU
}
