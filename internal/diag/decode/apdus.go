package decode

import (
	"fmt"
	"strconv"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/isodep"
	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

// instruction is a command of the apdu route.
type instruction string

const (
	selectOurs  instruction = "Select"
	selectOther instruction = "Select of something else"
	open        instruction = "Open"
	part        instruction = "Part"
	poll        instruction = "Poll"
	fetch       instruction = "Fetch"
	foreign     instruction = "command" // of a reader that takes our Target for another card
)

// The header bytes that tell the commands apart.
const (
	insSelect      = 0xa4
	insOpen        = 0x10
	insEnvelope    = 0xc2 // Part or Poll
	insGetResponse = 0xc0 // Fetch
	selectByAID    = 4    // in P1
	claProprietary = 0x80
	claChaining    = 0x10 // more parts follow
)

func classify(b []byte) (instruction, apdu.Command) {
	c, err := apdu.ParseCommand(b)
	switch {
	case err != nil:
		return foreign, c
	case c.INS == insSelect && c.P1 == selectByAID && string(c.Data) == isodep.AID:
		return selectOurs, c
	case c.CLA == 0 && c.INS == insSelect:
		return selectOther, c
	case c.CLA == claProprietary && c.INS == insOpen:
		return open, c
	case c.INS == insEnvelope && len(c.Data) > 0:
		return part, c
	case c.INS == insEnvelope:
		return poll, c
	case c.INS == insGetResponse:
		return fetch, c
	}
	return foreign, c
}

func activates(command []byte) bool {
	i, _ := classify(command)
	return i == selectOurs || i == open
}

// routeAPDU explains an APDU of the apdu route.
func (d *Decoder) routeAPDU(e *Entry) {
	isCommand := e.Layer == trace.Command
	e.setDirection(A, B, isCommand)
	if isCommand {
		d.routeCommand(e)
	} else {
		d.routeResponse(e)
	}
}

func (d *Decoder) routeCommand(e *Entry) {
	i, c := classify(e.Data)
	isSelect := i == selectOurs || i == selectOther
	openWithoutSelect := i == open && d.ids == nil
	if isSelect || openWithoutSelect {
		d.activate(e)
	}
	d.awaited = i
	e.Name = string(i)
	switch i {
	case selectOurs, selectOther:
		name := "file"
		if c.P1 == selectByAID {
			name = "AID"
		}
		e.addHex(name, c.Data, "")
	case open:
		e.addText("version", strconv.Itoa(int(c.P1)))
		if len(c.Data) != len(link.ID{}) {
			e.fault("the ID in Open has %d bytes, and not %d", len(c.Data), len(link.ID{}))
			return
		}
		d.ids[A] = link.ID(c.Data)
		e.addHex("ID", c.Data, "")
	case part:
		e.Name = fmt.Sprintf("Part, %d bytes", len(c.Data))
		e.Detail = true
		if c.CLA&claChaining != 0 {
			e.Name += ", more"
		}
	case foreign:
		e.addHex("APDU", e.Data, "")
	default:
		e.Detail = true
	}
}

func (d *Decoder) routeResponse(e *Entry) {
	to := d.awaited
	d.awaited = ""
	e.Name = "response"
	r, err := apdu.ParseResponse(e.Data)
	success := err == nil && r.Status == apdu.OK
	hello, isHello := isodep.ParseHello(r.Data)
	switch {
	case to == selectOurs && success && isHello:
		e.Name = "response to Select"
		e.addText("version", strconv.Itoa(int(hello.Version)))
		e.addText("part size", strconv.Itoa(hello.MaxPart))
		d.ids[B] = hello.ID
		e.addHex("ID", hello.ID[:], "")
	case to == selectOurs:
		// Any card may lie in the field, so no answer of its own is a problem.
		e.Name = "response to Select, from a card that does not run NFC-SEC"
		if err == nil {
			response(e)
		}
	case err != nil:
		e.fault("%v", err)
	case to == selectOther || to == foreign:
		response(e)
	case to == open && success:
		e.Name = "response to Open"
	case success || r.Status.Remaining() > 0:
		e.Name = fmt.Sprintf("response, %d bytes", len(r.Data))
		e.Detail = true
		if !success {
			e.Name += ", more"
		}
	default:
		e.addHex("status", e.Data[len(r.Data):], r.Status.Meaning())
		_, isPeer := d.ids[B]
		if isPeer && to != "" {
			e.fault("B answers %s with %v", to, r.Status)
		}
	}
}
