package decode

import (
	"fmt"
	"strconv"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/trace"
)

// depCommands names the NFC-DEP commands by the code of the request. That of the response is one more.
var depCommands = map[byte]string{0x00: "ATR", 0x02: "WUP", 0x04: "PSL", 0x06: "DEP", 0x08: "DSL", 0x0a: "RLS"}

// The first byte of a frame. Messages to and from a PN532 begin with the same two.
const (
	requestByte  = 0xd4
	responseByte = 0xd5
)

func isFrame(b []byte) bool {
	return len(b) >= 2 && (b[0] == requestByte || b[0] == responseByte)
}

// commandName looks up the request or response in b. It returns "" if b is no frame, or names lacks it.
func commandName(names map[byte]string, b []byte) string {
	if !isFrame(b) {
		return ""
	}
	return names[b[1]&^1]
}

func (d *Decoder) frame(e *Entry) {
	e.Detail = e.Layer == trace.Frame
	command := commandName(depCommands, e.Data)
	if command == "" {
		e.From, e.To = Unknown, Unknown
		e.Name = "frame"
		e.addHex("body", e.Data, "")
		e.fault("this is not an NFC-DEP command")
		return
	}
	if e.Data[0] == requestByte {
		e.From = A
		e.Name = command + "_REQ"
	} else {
		e.From = B
		e.Name = command + "_RES"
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
	e.addHex("NFCID3", atr.ID[:], "")
	e.addText("LR", strconv.Itoa(atr.LR))
	if e.From == B {
		e.addText("WT", fmt.Sprintf("%d (%d ms)", atr.WT, dep.RWT(atr.WT).Milliseconds()))
	}
	if atr.Secure {
		e.addText("NFC-SEC", "announced")
	} else {
		e.addText("NFC-SEC", "not announced")
	}
	if len(atr.General) > 0 {
		note := ""
		if atr.LLCP() {
			note = "LLCP"
		}
		e.addHex("G", atr.General, note)
	}
}
