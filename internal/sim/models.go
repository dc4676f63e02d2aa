package sim

import "fmt"

// Reader is a model of any kind.
type Reader interface {
	Slot
	Inject(faults func(command []byte) Fault)
	Place(card Card)
	Unplug()
	Replug()
}

// Models lists the names that NewReader takes.
const Models = "acr122u, touchatag, acr1252u, acr1552u, rc-s300"

// NewReader returns a model under the name that pcscd would give it, but for its numbers.
func NewReader(f *Field, model string) (Reader, error) {
	switch model {
	case "acr122u":
		return NewACR122U(f, "ACS ACR122U PICC Interface"), nil
	case "touchatag":
		return NewTouchatag(f, "ACS ACR 38U-CCID"), nil
	case "acr1252u":
		return NewTransparent(f, "ACS ACR1252 CL Reader PICC", ACR1252), nil
	case "acr1552u":
		return NewTransparent(f, "ACS ACR1552 1S CL Reader PICC", ACR1552), nil
	case "rc-s300":
		return NewTransparent(f, "SONY FeliCa RC-S300/P", RCS300), nil
	}
	return nil, fmt.Errorf("there is no model %q; the models are %s", model, Models)
}
