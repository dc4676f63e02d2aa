// Package decode explains a recorded exchange: it names each field, checks what can be checked,
// and with keys verifies and decrypts.
package decode

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"time"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// Party is one side of an arrow.
type Party string

const (
	A       Party = "A" // the Initiator
	B       Party = "B" // the Target
	Unknown Party = "?"
	Host    Party = "host"
	Reader  Party = "reader"
	TTP     Party = "TTP"
	Card    Party = "card"
)

func (p Party) peer() Party {
	switch p {
	case A:
		return B
	case B:
		return A
	}
	return Unknown
}

// name is for a sentence about a sender.
func (p Party) name() string {
	if p == Unknown {
		return "one end"
	}
	return string(p)
}

func (p Party) role() link.Role {
	if p == B {
		return link.Target
	}
	return link.Initiator
}

// Field is a named part of a message. Its value, like any text in an Entry, may be the peer's.
type Field struct {
	Name  string `json:"name"`
	Value string `json:"value"`
	Note  string `json:"note,omitempty"`
}

// Entry is one message, explained.
type Entry struct {
	Number   int
	Time     time.Time // zero for pasted hex
	Layer    trace.Layer
	From, To Party
	Name     string
	Data     []byte
	Fields   []Field
	// Problem is the first thing that is wrong with it, if anything is.
	Problem string
	// Lack is what the capture does not show here. It takes the place of a Problem that it could explain.
	Lack string
	// CopyOf is the number of the same message as the other end traced it, if that came earlier.
	CopyOf int
	// Detail marks what is below the activation and the PDUs.
	Detail bool

	eventsMissing bool // events before this one are missing
}

// pasted reports whether the message came as hex, and so without a time or a direction.
func (e *Entry) pasted() bool { return e.Time.IsZero() }

func (e *Entry) addHex(name string, value []byte, note string) {
	e.Fields = append(e.Fields, Field{name, hex.EncodeToString(value), note})
}

func (e *Entry) addText(name, value string) {
	e.Fields = append(e.Fields, Field{Name: name, Value: value})
}

func (e *Entry) annotate(field pdu.Field, note string) {
	for i := range e.Fields {
		if e.Fields[i].Name == field.String() {
			e.Fields[i].Note = note
		}
	}
}

func (e *Entry) fault(format string, args ...any) {
	if e.Problem == "" {
		e.Problem = fmt.Sprintf(format, args...)
	}
}

// mismatch reports a conflict with earlier messages. That is a Problem only if none of them is missing.
func (e *Entry) mismatch(format string, args ...any) {
	if !e.eventsMissing {
		e.fault(format, args...)
	} else if e.Lack == "" {
		e.Lack = "packets that this one is checked against may be missing, so it is not judged"
	}
}

// setDirection sets the sender and the receiver from the direction: out is from near to far.
func (e *Entry) setDirection(near, far Party, out bool) {
	if out {
		e.From, e.To = near, far
	} else {
		e.From, e.To = far, near
	}
}

// Decoder follows what one end recorded, event by event.
type Decoder struct {
	Keys capture.Keys
	// PID reads PDUs whose ACT_REQ was not seen. If it is zero, the first PID that fits does.
	PID pdu.PID
	// FixedStartVarNote is added, in parentheses, where a peer seems to use one StartVar for every
	// message. With it the caller can name its own setting for such peers.
	FixedStartVarNote string

	count int
	local Party // this end, once a message has shown it
	activation

	// What a capture may have lost. None of it holds for live events.
	undirected    bool // Event.Out means nothing
	uncounted     bool // events may be missing without a sign
	eventsMissing bool // events are missing, since the activation began
}

// activation is what has been seen of one link.
type activation struct {
	startSeen  bool // its start was recorded
	hadSession bool // a session has begun on it
	released   bool // its end was recorded
	ids        map[Party]link.ID
	awaited    instruction // the command APDU that has no response yet
	session    *session
	// suspect is a PDU out of turn, which is the capture's fault unless its receiver refuses it.
	suspect *Entry
}

// Next explains an event. It keeps the event's data.
func (d *Decoder) Next(event trace.Event) Entry {
	d.count++
	e := &Entry{Number: d.count, Time: event.Time, Layer: event.Layer, Data: event.Data, eventsMissing: d.eventsMissing}
	switch event.Layer {
	case trace.Link, trace.Frame:
		d.frame(e)
		d.locate(e, event.Out)
	case trace.Command, trace.Response:
		d.routeAPDU(e)
		d.locate(e, event.Out)
	case trace.PDU:
		d.pdu(e, event.Out)
	case trace.TAEP:
		taep(e)
	case trace.APDU:
		d.card(e, event.Out)
	default:
		d.readerMessage(e, event.Out)
	}
	return *e
}

// locate learns which end recorded the trace, from a message that shows its sender. The activation
// decides, since a peer may reflect later messages. Those count only if the capture lacks the
// activation, because roles change from link to link.
func (d *Decoder) locate(e *Entry, out bool) {
	if e.From == Unknown {
		return
	}
	mayBeReflected := e.Layer == trace.Frame || e.Layer == trace.PDU
	alreadyKnown := d.local != "" && !d.eventsMissing
	if mayBeReflected && alreadyKnown {
		return
	}
	if out {
		d.local = e.From
	} else {
		d.local = e.To
	}
}

// activate begins a new link.
func (d *Decoder) activate(e *Entry) {
	if msg, ok := d.unanswered(); ok {
		endMayBeMissing := d.uncounted && !d.released
		e.eventsMissing = d.eventsMissing || endMayBeMissing
		e.mismatch("the link before this one ended with %v unanswered", msg)
	}
	d.activation = activation{startSeen: !e.pasted(), ids: map[Party]link.ID{}}
	d.eventsMissing = false
}

// unanswered returns the last PDU of a recorded link whose handshake is not finished.
func (d *Decoder) unanswered() (msg pdu.Msg, ok bool) {
	if s := d.session; d.startSeen && s != nil && s.due != pdu.Enc {
		return s.last, true
	}
	return 0, false
}

func taep(e *Entry) {
	packet, err := pdu.ParseTAEP(e.Data)
	e.Name = "TAEP_RES"
	if packet.Code == pdu.TAEPRequest {
		e.Name = "TAEP_REQ"
	}
	e.setDirection(A, TTP, packet.Code == pdu.TAEPRequest)
	e.addHex("Identifier", []byte{packet.Identifier}, "")
	if packet.Fields != nil {
		addFields(e, packet.Code.Layout(), packet.Fields)
	}
	if err != nil {
		e.fault("%v", err)
	}
}

func (d *Decoder) card(e *Entry, command bool) {
	e.setDirection(Host, Card, command)
	switch {
	case d.undirected:
		e.From, e.To = Unknown, Unknown
		e.Name = "command or response"
		e.addHex("APDU", e.Data, "")
	case command:
		e.Name = "command"
		e.addHex("APDU", e.Data, "")
	default:
		e.Name = "response"
		response(e)
	}
}

func response(e *Entry) {
	r, err := apdu.ParseResponse(e.Data)
	if err != nil {
		e.fault("%v", err)
		return
	}
	if len(r.Data) > 0 {
		e.addHex("data", r.Data, "")
	}
	e.addHex("status", e.Data[len(r.Data):], r.Status.Meaning())
}

// chipCommands names the commands of the PN532 that a trace may hold.
var chipCommands = map[byte]string{
	0x00: "Diagnose", 0x02: "GetFirmwareVersion", 0x06: "ReadRegister", 0x08: "WriteRegister", 0x10: "SetSerialBaudRate",
	0x12: "SetParameters", 0x14: "SAMConfiguration", 0x16: "PowerDown", 0x32: "RFConfiguration", 0x40: "InDataExchange", 0x42: "InCommunicateThru",
	0x4a: "InListPassiveTarget", 0x4e: "InPSL", 0x52: "InRelease", 0x56: "InJumpForDEP", 0x86: "TgGetData",
	0x88: "TgGetInitiatorCommand", 0x8c: "TgInitAsTarget", 0x8e: "TgSetData", 0x90: "TgResponseToInitiator", 0x94: "TgSetMetaData",
}

// withoutACR122Header returns the PN532 command that an ACR122U's pseudo-APDU carries, or else b.
func withoutACR122Header(b []byte) []byte {
	const headerSize = 5 // FF 00 00 00 and a length
	if len(b) > headerSize && bytes.HasPrefix(b, []byte{0xff, 0, 0, 0}) {
		return b[headerSize:]
	}
	return b
}

func (d *Decoder) readerMessage(e *Entry, out bool) {
	e.setDirection(Host, Reader, out)
	if d.undirected {
		e.From, e.To = Unknown, Unknown
	}
	e.Name = hex.EncodeToString(e.Data)
	e.Detail = true
	chipCommand := commandName(chipCommands, withoutACR122Header(e.Data))
	printable := !bytes.ContainsFunc(e.Data, func(r rune) bool { return r < ' ' || r > '~' })
	switch {
	case len(e.Data) == 0:
		e.Name = "(empty)"
	case chipCommand != "":
		e.addText("PN532", chipCommand)
	case printable:
		e.Name = string(e.Data) // a datagram of the udp air, or a firmware name
	}
}
