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

func classify(b []byte) (instruction, apdu.Command) {
	c, err := apdu.ParseCommand(b)
	switch {
	case err != nil:
	case c.INS == 0xa4 && c.P1 == 4 && string(c.Data) == isodep.AID:
		return selectOurs, c
	case c.CLA == 0 && c.INS == 0xa4:
		return selectOther, c
	case c.CLA == 0x80 && c.INS == 0x10:
		return open, c
	case c.INS == 0xc2 && len(c.Data) > 0:
		return part, c
	case c.INS == 0xc2:
		return poll, c
	case c.INS == 0xc0:
		return fetch, c
	}
	return foreign, c
}

func activates(command []byte) bool {
	i, _ := classify(command)
	return i == selectOurs || i == open
}

// carriage explains an APDU of the apdu route.
func (d *Decoder) carriage(e *Entry) {
	if e.between(A, B, e.Layer == trace.Command); e.From == A {
		d.command(e)
	} else {
		d.answer(e)
	}
}

func (d *Decoder) command(e *Entry) {
	i, c := classify(e.Data)
	if i == selectOurs || i == selectOther || i == open && d.ids == nil {
		d.activate(e)
	}
	d.awaited, e.Name = i, string(i)
	switch i {
	case selectOurs, selectOther:
		e.add(map[bool]string{true: "AID", false: "file"}[c.P1 == 4], c.Data, "")
	case open:
		e.say("version", strconv.Itoa(int(c.P1)))
		if len(c.Data) != len(link.ID{}) {
			e.fault("the ID in Open has %d bytes, and not %d", len(c.Data), len(link.ID{}))
			return
		}
		d.ids[A] = link.ID(c.Data)
		e.add("ID", c.Data, "")
	case part:
		if e.Name, e.Detail = fmt.Sprintf("Part, %d bytes", len(c.Data)), true; c.CLA&0x10 != 0 {
			e.Name += ", more"
		}
	case foreign:
		e.add("APDU", e.Data, "")
	default:
		e.Detail = true
	}
}

func (d *Decoder) answer(e *Entry) {
	to := d.awaited
	d.awaited, e.Name = "", "response"
	r, err := apdu.ParseResponse(e.Data)
	status, success := e.Data[len(r.Data):], err == nil && r.Status == apdu.OK
	hello, isHello := isodep.ParseHello(r.Data)
	switch {
	case to == selectOurs && success && isHello:
		e.Name = "response to Select"
		e.say("version", strconv.Itoa(int(hello.Version)))
		e.say("part size", strconv.Itoa(hello.MaxPart))
		d.ids[B] = hello.ID
		e.add("ID", hello.ID[:], "")
	case to == selectOurs:
		// Any card may lie in the field, and what it answers is its own affair.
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
		if e.Name, e.Detail = fmt.Sprintf("response, %d bytes", len(r.Data)), true; !success {
			e.Name += ", more"
		}
	default:
		e.add("status", status, r.Status.Meaning())
		if _, isPeer := d.ids[B]; isPeer && to != "" {
			e.fault("B answers %s with %v", to, r.Status)
		}
	}
}
