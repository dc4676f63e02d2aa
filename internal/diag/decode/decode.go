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
}

func (e *Entry) add(name string, value []byte, note string) {
	e.Fields = append(e.Fields, Field{name, hex.EncodeToString(value), note})
}

func (e *Entry) say(name, value string) { e.Fields = append(e.Fields, Field{Name: name, Value: value}) }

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

// Decoder follows an exchange, event by event.
type Decoder struct {
	Keys trace.Keys
	// PID reads PDUs whose ACT_REQ was not seen. If it is zero, the first PID that fits does.
	PID pdu.PID

	count   int
	local   Party // this end, once an ATR has shown it
	linked  bool  // an activation was seen, and so is every PDU since
	ids     map[Party]link.ID
	session *session
}

// Next explains an event. It keeps the event's data.
func (d *Decoder) Next(event trace.Event) Entry {
	d.count++
	e := &Entry{Number: d.count, Time: event.Time, Layer: event.Layer, Data: event.Data}
	between := func(near, far Party) {
		if e.From, e.To = far, near; event.Out {
			e.From, e.To = near, far
		}
	}
	switch event.Layer {
	case trace.Link, trace.Frame:
		d.frame(e, event.Out)
	case trace.PDU:
		between(d.local, d.local.peer())
		d.pdu(e)
	case trace.TAEP:
		between(A, TTP)
		taep(e)
	case trace.APDU:
		between(Host, Card)
		card(e, event.Out)
	default:
		between(Host, Reader)
		readerMessage(e)
	}
	return *e
}

// Unanswered names the handshake PDU that a recorded link ended on, if it did.
func (d *Decoder) Unanswered() (msg pdu.Msg, ok bool) {
	if s := d.session; d.linked && s != nil && s.due != pdu.Enc {
		return s.last, true
	}
	return 0, false
}

func taep(e *Entry) {
	packet, err := pdu.ParseTAEP(e.Data)
	if e.Name = "TAEP_RES"; packet.Code == pdu.TAEPRequest {
		e.Name = "TAEP_REQ"
	}
	e.add("Identifier", []byte{packet.Identifier}, "")
	if packet.Fields != nil {
		addFields(e, packet.Code.Layout(), packet.Fields)
	}
	if err != nil {
		e.fault("%v", err)
	}
}

func card(e *Entry, command bool) {
	if command {
		e.Name = "command"
		e.add("APDU", e.Data, "")
		return
	}
	e.Name = "response"
	r, err := apdu.ParseResponse(e.Data)
	if err != nil {
		e.fault("%v", err)
		return
	}
	if len(r.Data) > 0 {
		e.add("data", r.Data, "")
	}
	e.add("status", e.Data[len(r.Data):], r.Status.Meaning())
}

func readerMessage(e *Entry) {
	e.Name = hex.EncodeToString(e.Data)
	if len(e.Data) == 0 {
		e.Name = "(empty)"
	} else if !bytes.ContainsFunc(e.Data, func(r rune) bool { return r < ' ' || r > '~' }) {
		e.Name = string(e.Data) // a datagram of the udp air, or a firmware name
	}
}
