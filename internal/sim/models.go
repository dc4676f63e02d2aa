package sim

import (
	"fmt"
	"strings"
)

// Reader is a model of any kind.
type Reader interface {
	Slot
	Inject(faults func(command []byte) Fault)
	Place(card Card)
	Unplug()
	Replug()
}

// Models lists the names that NewReader takes.
const Models = "acr122u, touchatag, acr1252u, acr1552u, rc-s300, plain"

// NewReader returns a model under the name that pcscd would give it, but for its numbers. The spec
// is MODEL[:QUIRK]..., and a quirk of a part that the model lacks does nothing.
func NewReader(f *Field, spec string) (Reader, error) {
	model, list, _ := strings.Cut(spec, ":")
	quirks, err := ParseQuirks(list)
	if err != nil {
		return nil, err
	}
	var r interface {
		Reader
		setQuirks(Quirks)
	}
	switch model {
	case "acr122u":
		r = NewACR122U(f, "ACS ACR122U PICC Interface")
	case "touchatag":
		r = NewTouchatag(f, "ACS ACR 38U-CCID")
	case "acr1252u":
		r = NewTransparent(f, "ACS ACR1252 CL Reader PICC", ACR1252)
	case "acr1552u":
		r = NewTransparent(f, "ACS ACR1552 1S CL Reader PICC", ACR1552)
	case "rc-s300":
		r = NewTransparent(f, "SONY FeliCa RC-S300/P", RCS300)
	case "plain":
		r = NewPlain(f, "Identiv uTrust 3700 F CL Reader")
	default:
		return nil, fmt.Errorf("there is no model %q; the models are %s", model, Models)
	}
	r.setQuirks(quirks)
	return r, nil
}

func (u *usb) setQuirks(q Quirks) { u.quirks = q }
