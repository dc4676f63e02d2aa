package ccid

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// Identity is what a reader says of itself on the USB.
type Identity struct {
	Vendor, Product uint16
	Release         uint16 // of the firmware, in BCD
	Maker, Title    string

	protocols, maxIFSD, features, maxMessage uint32
}

const (
	t0 = 1
	t1 = 2

	extendedAPDUs = 0x40000 // in features
)

// The values are those that libccid's list of readers records. Only the contactless slot is modelled.
var identities = map[string]Identity{
	"acr122u":   {0x072f, 0x2200, 0x0207, "ACS", "ACR122U PICC Interface", t1, 256, 0x20040, 271},
	"touchatag": {0x072f, 0x90cc, 0x0100, "", "CCID USB Reader", t0 | t1, 247, 0x10030, 271},
	"acr1252u":  {0x072f, 0x223e, 0x0206, "ACS", "ACR1252 Reader", t1, 254, 0x404ba, 522},
	"acr1552u":  {0x072f, 0x2303, 0x0100, "ACS", "ACR1552", t0 | t1, 506, 0x404ba, 516},
	"rc-s300":   {0x054c, 0x0dc9, 0x0100, "SONY", "FeliCa Port/PaSoRi 4.0", t1, 254, 0x4007e, 522},
	"plain":     {0x04e6, 0x5790, 0x0102, "Identiv", "uTrust 3700 F CL Reader", t0 | t1, 1024, 0x404be, 1034},
}

// identify returns the identity of a model, which is named as for sim.NewReader.
func identify(model string) (Identity, error) {
	model, _, _ = strings.Cut(model, ":")
	id, ok := identities[model]
	if !ok {
		return id, fmt.Errorf("the model %q is not a USB reader", model)
	}
	return id, nil
}

// Descriptors returns the device descriptor, followed by the CCID class descriptor.
func (id Identity) Descriptors() []byte {
	b, _ := binary.Append(nil, binary.LittleEndian, struct {
		deviceDescriptor
		classDescriptor
	}{
		deviceDescriptor{
			Length: 18, Type: 1, USBVersion: 0x0110, MaxPacket: 8, Vendor: id.Vendor, Product: id.Product, Release: id.Release,
			MakerString: 1, NameString: 2, Configurations: 1,
		},
		classDescriptor{
			Length: 54, Type: 0x21, CCIDVersion: 0x0100, Voltages: 7, Protocols: id.protocols,
			Clock: 4000, MaxClock: 4000, Rate: 10752, MaxRate: 250000,
			MaxIFSD: id.maxIFSD, Features: id.features, MaxMessage: id.maxMessage, BusySlots: 1,
		},
	})
	return b
}

type deviceDescriptor struct {
	Length, Type                          byte
	USBVersion                            uint16
	Class, Subclass, Protocol, MaxPacket  byte
	Vendor, Product, Release              uint16
	MakerString, NameString, SerialString byte
	Configurations                        byte
}

type classDescriptor struct {
	Length, Type                    byte
	CCIDVersion                     uint16
	LastSlot, Voltages              byte
	Protocols, Clock, MaxClock      uint32
	Clocks                          byte
	Rate, MaxRate                   uint32
	Rates                           byte
	MaxIFSD, SyncProtocols          uint32
	Mechanics, Features, MaxMessage uint32
	GetResponseClass, EnvelopeClass byte
	Display                         uint16
	PINPad, BusySlots               byte
}
