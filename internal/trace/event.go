// Package trace reports what crosses each layer to whoever observes it.
package trace

import "time"

// Layer says what an Event's data is.
type Layer string

const (
	// Reader is a command to a reader or its reply; on the udp air, a datagram.
	Reader Layer = "reader"
	// Link reports an activation: the ATR_REQ body or the ATR_RES body. Where a chip runs DEP
	// itself, the driver rebuilds them from what the chip reports.
	Link Layer = "link"
	// Frame is any later NFC-DEP body, from D4 or D5 on, without F0, LEN and CRC.
	Frame Layer = "dep"
	// Command and Response are the APDUs of the apdu route, which the Initiator and the Target send.
	Command  Layer = "capdu"
	Response Layer = "rapdu"
	// PDU is a whole NFC-SEC PDU.
	PDU Layer = "sec"
	// TAEP is a packet to or from the trusted third party.
	TAEP Layer = "taep"
	// APDU is a command to a card or its response.
	APDU Layer = "apdu"
)

// Counted reports whether a trace counts events of this layer, so that the loss of one shows. The
// layers below are left out because a capture filtered down to these still explains a session.
func (l Layer) Counted() bool { return l == Link || l == PDU }

// An Event is one message, as this end saw it.
type Event struct {
	Time  time.Time
	Layer Layer
	Out   bool // sent by this end
	Data  []byte
}

// A Tap observes events, possibly from several goroutines. It must not keep or change their data.
// The nil Tap observes nothing.
type Tap func(Event)

// Sent reports a message from this end.
func (t Tap) Sent(layer Layer, data []byte) {
	if t != nil {
		t(Event{Time: time.Now(), Layer: layer, Out: true, Data: data})
	}
}

// Received reports a message to this end.
func (t Tap) Received(layer Layer, data []byte) {
	if t != nil {
		t(Event{Time: time.Now(), Layer: layer, Data: data})
	}
}
