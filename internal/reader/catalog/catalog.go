// Package catalog describes the known models of reader.
package catalog

import (
	"regexp"
	"slices"
)

// A Model is a kind of reader, with what its fixes depend on.
type Model struct {
	Name string
	// IDs are its vendor and product on the USB, such as 072f:2200, the most common first.
	IDs []string
	// ACS is set if ACS's driver drives it.
	ACS bool
	// LibCCIDSince and ACSSince are set if those drivers list it only from a recent version on.
	LibCCIDSince, ACSSince string
	// Unsupported is set if no driver would help.
	Unsupported bool

	names *regexp.Regexp // in PC/SC
}

// ACR122U has faults that no other model is known to have.
var ACR122U = &Model{Name: "ACR122U", IDs: []string{"072f:2200"}, ACS: true, names: regexp.MustCompile(`(?i)ACR ?122(U|\b)`)}

var models = []*Model{
	ACR122U,
	{Name: "Touchatag or ACR38U", IDs: []string{"072f:90cc"}, ACS: true, names: regexp.MustCompile(`(?i)ACR ?38U|^    CCID USB`)},
	{Name: "ACR1252U", IDs: []string{"072f:223b", "072f:223e", "072f:2259"}, ACS: true, names: regexp.MustCompile(`(?i)AC[RM] ?1252`)},
	{
		Name: "ACR1552U", IDs: []string{"072f:2303", "072f:2308"}, ACS: true, LibCCIDSince: "1.5.5", ACSSince: "1.1.10",
		names: regexp.MustCompile(`(?i)ACR ?1552`),
	},
	{Name: "Sony RC-S300", IDs: []string{"054c:0dc9", "054c:0dc8"}, LibCCIDSince: "1.4.35", names: regexp.MustCompile(`(?i)RC-S300|PaSoRi 4`)},
	{Name: "SCL3711", IDs: []string{"04e6:5591"}, Unsupported: true, names: regexp.MustCompile(`SCL3711`)},
	{Name: "NXP PN533", IDs: []string{"04cc:2533"}, Unsupported: true, names: regexp.MustCompile(`PN533`)},
	{Name: "Sony RC-S330", IDs: []string{"054c:02e1"}, Unsupported: true, names: regexp.MustCompile(`RC-S330`)},
	{Name: "Sony RC-S380", IDs: []string{"054c:06c1", "054c:06c3"}, Unsupported: true, names: regexp.MustCompile(`RC-S380`)},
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
