// Package ccid makes a model of a reader speak the USB class for smart card readers, so that the
// drivers of real readers can drive it.
package ccid

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
)

// Kinds of message, from the host and then from the reader.
const (
	setParameters   = 0x61
	powerOn         = 0x62
	powerOff        = 0x63
	getSlotStatus   = 0x65
	escape          = 0x6b
	transferBlock   = 0x6f
	slotChanged     = 0x50
	dataBlock       = 0x80
	slotStatus      = 0x81
	parametersReply = 0x82
	escapeReply     = 0x83
)

// A reply's status is one state of the card, with or without failed.
const (
	cardActive = 0x00
	cardIdle   = 0x01
	noCard     = 0x02
	failed     = 0x40
)

// Causes of a failure.
const (
	notSupported  = 0x00
	badLength     = 0x01
	hardwareError = 0xfb
	cardMute      = 0xfe
)

// An extended APDU, or its response, crosses in a chain of blocks.
const (
	moreFollows = 0x01
	continues   = 0x02
	wantsNext   = 0x10
)

const (
	headerSize = 10
	maxData    = 65544
)

// A Message is a command or a reply.
type Message struct {
	header
	Data []byte
}

type header struct {
	Kind           byte
	Length         uint32
	Slot, Sequence byte
	// Specific is a reply's status, the cause of its failure and its place in a chain. In a command
	// it depends on Kind.
	Specific [3]byte
}

// Read reads one message, in however many pieces it comes.
func Read(r io.Reader) (m Message, err error) {
	if err := binary.Read(r, binary.LittleEndian, &m.header); err != nil {
		return m, err
	}
	if m.Length > maxData {
		return m, fmt.Errorf("a CCID message of %d bytes", m.Length)
	}
	m.Data = make([]byte, m.Length)
	_, err = io.ReadFull(r, m.Data)
	return m, err
}

// A Device is a model behind a CCID interface with one slot.
type Device struct {
	Identity
	sim.Reader

	mu                sync.Mutex // a reader runs one command at a time
	powered           bool
	command, response []byte // what there is so far of one chain, and what is left of the other
}

// New returns a model, named as for sim.NewReader, with its own identity.
func New(f *sim.Field, model string) (*Device, error) {
	r, err := sim.NewReader(f, model)
	if err != nil {
		return nil, err
	}
	id, err := identify(model)
	return &Device{Identity: id, Reader: r}, err
}

// Forget follows an unplugging. It ends the command that was running, which a real reader loses with
// its power, so that the next host does not wait for it.
func (d *Device) Forget() {
	if r, ok := d.Reader.(interface{ CutShort(awaitReturn func()) }); ok {
		r.CutShort(func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.powered = false
			d.command = nil
			d.response = nil
		})
	}
}

// Notification is what the interrupt endpoint sends when a card has come or gone.
func (d *Device) Notification() []byte {
	if d.ATR() != nil {
		return []byte{slotChanged, 0b11}
	}
	return []byte{slotChanged, 0b10}
}

// Answer runs a command and returns the reply, which is nil if the reader was unplugged meanwhile.
func (d *Device) Answer(m Message) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	reply, err := d.run(m)
	status, cause := &reply.Specific[0], &reply.Specific[1]
	*status = d.cardState()
	switch {
	case errors.Is(err, pcsc.ErrReaderUnavailable):
		return nil
	case errors.Is(err, pcsc.ErrNoCard), errors.Is(err, pcsc.ErrCardRemoved):
		*status, *cause = failed|noCard, cardMute
	case errors.Is(err, pcsc.ErrUnsupported):
		*status, *cause = failed|*status, notSupported
	case errors.Is(err, pcsc.ErrInvalidParameter):
		*status, *cause = failed|*status, badLength
	case err != nil:
		*status, *cause = failed|noCard, hardwareError
	}
	reply.Length = uint32(len(reply.Data))
	reply.Slot = m.Slot
	reply.Sequence = m.Sequence
	if d.Quirks().StaleSeq && m.Length > sim.StaleSeqSize {
		reply.Sequence--
	}
	b, _ := binary.Append(nil, binary.LittleEndian, reply.header)
	return append(b, reply.Data...)
}

func (d *Device) cardState() byte {
	switch {
	case d.ATR() == nil:
		d.powered = false
		return noCard
	case d.powered:
		return cardActive
	}
	return cardIdle
}

var replyKinds = map[byte]byte{powerOn: dataBlock, transferBlock: dataBlock, escape: escapeReply, setParameters: parametersReply}

func (d *Device) run(m Message) (reply Message, err error) {
	reply.Kind = cmp.Or(replyKinds[m.Kind], slotStatus)
	if headerSize+m.Length > d.maxMessage {
		return reply, pcsc.ErrInvalidParameter
	}
	switch m.Kind {
	case getSlotStatus:
		// Every reply has the status.
	case powerOn:
		d.ResetCard()
		reply.Data = d.ATR()
		d.powered = reply.Data != nil
		if !d.powered {
			err = pcsc.ErrNoCard
		}
	case powerOff:
		d.powered = false
		if r, ok := d.Reader.(*sim.ACR122); ok {
			r.PowerCardOff()
		}
	case setParameters:
		reply.Data, reply.Specific[2] = m.Data, m.Specific[0] // the protocol
	case escape:
		reply.Data, err = d.Escape(m.Data)
	case transferBlock:
		reply.Data, reply.Specific[2], err = d.transfer(m.Data, m.Specific[1])
	default:
		err = pcsc.ErrUnsupported
	}
	return reply, err
}

// transfer takes a block of an APDU, and returns a block of the response. Each has its place in a chain.
func (d *Device) transfer(block []byte, place byte) (_ []byte, replyPlace byte, err error) {
	if d.features&extendedAPDUs == 0 {
		place = 0 // the field means something else
	}
	if place == wantsNext {
		replyPlace = continues
	} else {
		if place&continues == 0 {
			d.command = nil
		}
		d.command = append(d.command, block...)
		if place&moreFollows != 0 {
			return nil, wantsNext, nil
		}
		d.response, err = d.Transmit(d.command)
		if err != nil {
			return nil, 0, err
		}
	}
	size := min(len(d.response), int(d.maxMessage)-headerSize)
	block, d.response = d.response[:size], d.response[size:]
	if len(d.response) > 0 {
		replyPlace |= moreFollows
	}
	return block, replyPlace, nil
}
