package decode

import (
	"fmt"
	"strconv"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

var commands = map[byte]string{0x00: "ATR", 0x02: "WUP", 0x04: "PSL", 0x06: "DEP", 0x08: "DSL", 0x0a: "RLS"}

func isFrame(b []byte) bool { return len(b) >= 2 && b[0]&^1 == 0xd4 }

func (d *Decoder) frame(e *Entry) {
	e.Detail = e.Layer == trace.Frame
	if !isFrame(e.Data) || commands[e.Data[1]&^1] == "" {
		e.From, e.To, e.Name = Unknown, Unknown, "frame"
		e.add("body", e.Data, "")
		e.fault("this is not an NFC-DEP command")
		return
	}
	command := commands[e.Data[1]&^1]
	if e.From, e.Name = A, command+"_REQ"; e.Data[0] == 0xd5 {
		e.From, e.Name = B, command+"_RES"
	}
	e.To = e.From.peer()
	switch {
	case e.Layer == trace.Link:
		d.atr(e)
	case command == "DEP":
		dataFrame(e)
	case command == "RLS" || command == "DSL":
		d.released = true
	case e.Name == "PSL_REQ" && len(e.Data) == 5:
		if rate, ok := link.RateOf(e.Data[3] & 7); ok {
			e.Name += fmt.Sprintf(" to %d kbit/s", rate)
		}
	}
}

func dataFrame(e *Entry) {
	f, err := dep.ParseFrame(e.Data, e.From.role())
	switch {
	case err != nil:
		e.fault("%v", err)
	case f.Kind.IsData():
		e.Name += fmt.Sprintf(" %v, PNI %d, %d bytes", f.Kind, f.PNI, len(f.Data))
		if f.More {
			e.Name += ", more"
		}
	case f.Kind == dep.KindRTOX:
		e.Name += fmt.Sprintf(" RTOX %d", f.Data[0])
	case f.Kind == dep.KindATN:
		e.Name += " ATN"
	default:
		e.Name += fmt.Sprintf(" %v, PNI %d", f.Kind, f.PNI)
	}
}

func (d *Decoder) atr(e *Entry) {
	if e.From == A || d.ids == nil {
		d.activate(e)
	}
	atr, err := dep.ParseATR(e.Data, e.From.role())
	if err != nil {
		e.fault("%v", err)
		return
	}
	d.ids[e.From] = atr.ID
	e.add("NFCID3", atr.ID[:], "")
	e.say("LR", strconv.Itoa(atr.LR))
	if e.From == B {
		e.say("WT", fmt.Sprintf("%d (%d ms)", atr.WT, dep.RWT(atr.WT).Milliseconds()))
	}
	e.say("NFC-SEC", map[bool]string{true: "announced", false: "not announced"}[atr.Secure])
	if len(atr.General) > 0 {
		e.add("G", atr.General, map[bool]string{true: "LLCP"}[atr.LLCP()])
	}
}
