// Package catalog describes the known models of reader. The choice of a driver, the hints and the
// table in docs/reference/readers.md all come from here.
package catalog

import (
	"regexp"
	"slices"
)

// A Driver is one of nfcsec's own drivers for PC/SC readers, named as "nfcsec readers" shows it.
type Driver string

const (
	ACR122      Driver = "acr122"
	Transparent Driver = "transparent"
	// Plain passes APDUs to a card, and sends the reader itself nothing.
	Plain Driver = "pcsc"
)

// A Model is a kind of reader.
type Model struct {
	Name string
	// IDs are its vendor and product on the USB, such as 072f:2200, the most common first.
	IDs []string
	// Driver is the one to try first. With none, only the reader's replies decide.
	Driver Driver
	// ACS is set if ACS's driver for pcscd drives it.
	ACS bool
	// LibCCIDSince and ACSSince are set if those drivers list it only from a recent version on.
	LibCCIDSince, ACSSince string
	// Unsupported is set if Linux has no PC/SC driver for it.
	Unsupported bool

	names *regexp.Regexp // in PC/SC
}

// ACR122U has faults that no other model is known to have.
var ACR122U = &Model{
	Name: "ACR122U", IDs: []string{"072f:2200"}, names: regexp.MustCompile(`(?i)ACR ?122(U|\b)`),
	Driver: ACR122, ACS: true,
}

// The first row that matches wins, so a row for the rest of a family follows the family's models.
var models = []*Model{
	ACR122U,
	{
		Name: "Touchatag or ACR38U", IDs: []string{"072f:90cc"}, names: regexp.MustCompile(`(?i)ACR ?38U-CCID|^    CCID USB`),
		Driver: ACR122, ACS: true,
	},
	{
		Name: "Other ACR122 models, AET65", names: regexp.MustCompile(`(?i)ACR ?122|AET65`),
		Driver: ACR122, ACS: true,
	},
	{
		Name: "ACR1252U", IDs: []string{"072f:223b", "072f:223e", "072f:2259"}, names: regexp.MustCompile(`(?i)AC[RM] ?1252`),
		Driver: Transparent, ACS: true,
	},
	{
		Name: "ACR1552U", IDs: []string{"072f:2303", "072f:2308"}, names: regexp.MustCompile(`(?i)ACR ?1552`),
		Driver: Transparent, ACS: true, LibCCIDSince: "1.5.5", ACSSince: "1.1.10",
	},
	{
		Name: "Sony RC-S300", IDs: []string{"054c:0dc9", "054c:0dc8"}, names: regexp.MustCompile(`(?i)RC-S300|PaSoRi 4`),
		Driver: Transparent, LibCCIDSince: "1.4.35",
	},
	{
		Name: "Sony RC-S330", IDs: []string{"054c:02e1"}, names: regexp.MustCompile(`RC-S330`),
		Unsupported: true,
	},
	{
		Name: "Sony RC-S380", IDs: []string{"054c:06c1", "054c:06c3"}, names: regexp.MustCompile(`(?i)RC-S380`),
		Driver: Plain, Unsupported: true,
	},
	{
		Name: "Other Sony PaSoRi models", names: regexp.MustCompile(`(?i)PaSoRi`),
		Driver: Transparent,
	},
	{
		Name: "SCL3711", IDs: []string{"04e6:5591"}, names: regexp.MustCompile(`(?i)SCL3711`),
		Driver: Plain, Unsupported: true,
	},
	{
		Name: "NXP PN533", IDs: []string{"04cc:2533"}, names: regexp.MustCompile(`PN533`),
		Unsupported: true,
	},
}

var byACS = regexp.MustCompile(`^ACS |^072f:`)

// ModelOf returns the model of a reader, given its name in PC/SC or its USB ID. One that is not
// known has no Name and no IDs.
func ModelOf(reader string) *Model {
	for _, m := range models {
		if m.names.MatchString(reader) || slices.Contains(m.IDs, reader) {
			return m
		}
	}
	return &Model{ACS: byACS.MatchString(reader)}
}

// DriverOf returns the driver that a reader's name in PC/SC suggests, or "".
func DriverOf(name string) Driver {
	for _, m := range models {
		if m.Driver != "" && m.names.MatchString(name) {
			return m.Driver
		}
	}
	return ""
}
