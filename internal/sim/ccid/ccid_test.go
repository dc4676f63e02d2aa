package ccid

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"
	"testing/iotest"

	"nfcsec/internal/sim"
)

// echo is a card that returns each command.
type echo struct{}

func (echo) ATR() []byte                 { return []byte{0x3b, 0x80, 0x80, 0x01, 0x01} }
func (echo) Reset()                      {}
func (echo) Transmit(apdu []byte) []byte { return bytes.Clone(apdu) }

// The messages are laid out as in chapter 6 of the CCID specification.
func TestDeviceAnswersMessages(t *testing.T) {
	const firmware = "ff00480000"
	long := func(size int) string { return strings.Repeat("00", size) }
	for _, tc := range []struct {
		name, model string
		card        sim.Card
		exchanges   []string
	}{
		{"no card", "acr122u", nil, []string{
			"65 00000000 00 07 000000", "81 00000000 00 07 020000",
			"62 00000000 00 08 000000", "80 00000000 00 08 42fe00",
			"6b 05000000 00 09 000000" + firmware, "83 0a000000 00 09 020000" + hex.EncodeToString([]byte("ACR122U207")),
			"71 00000000 00 0a 000000", "81 00000000 00 0a 420000",
			"6b 06010000 00 0b 000000" + long(262), "83 00000000 00 0b 420100",
		}},
		{"power", "acr122u", echo{}, []string{
			"65 00000000 00 00 000000", "81 00000000 00 00 010000",
			"62 00000000 00 01 000000", "80 05000000 00 01 000000 3b80800101",
			"6b 05000000 00 02 000000 ff00517f00", "83 02000000 00 02 000000 907f",
			"63 00000000 00 03 000000", "81 00000000 00 03 010000",
			"6b 05000000 00 04 000000 ff00500000", "83 02000000 00 04 010000 90ff",
		}},
		{"chains", "acr1252u", echo{}, []string{
			"6f 00020000 00 00 000100" + long(512), "80 00000000 00 00 010010",
			"6f 01000000 00 01 000300 aa", "80 00000000 00 01 010010",
			"6f 01000000 00 02 000200 bb", "80 00020000 00 02 010001" + long(512),
			"6f 00000000 00 03 001000", "80 02000000 00 03 010002 aabb",
			"6f 01000000 00 04 000000 cc", "80 01000000 00 04 010000 cc",
		}},
		{"a stale sequence number", "acr122u:stale-seq", nil, []string{
			"6b 36000000 00 05 000000" + long(54), "83 02000000 00 05 020000 6300",
			"6b 37000000 00 06 000000" + long(55), "83 02000000 00 05 020000 6300",
		}},
		{"a failure", "acr122u:ccid-failure=1", nil, []string{
			"6b 05000000 00 00 000000 ff00500000", "83 00000000 00 00 42fb00",
			"6b 05000000 00 01 000000 ff00500000", "83 02000000 00 01 020000 90ff",
		}},
	} {
		d, err := New(sim.NewField(), tc.model)
		if err != nil {
			t.Fatal(err)
		}
		d.Place(tc.card)
		for rest := tc.exchanges; len(rest) > 0; rest = rest[2:] {
			message := hex.NewDecoder(strings.NewReader(strings.ReplaceAll(rest[0], " ", "")))
			command, err := Read(iotest.OneByteReader(message))
			if got := hex.EncodeToString(d.Answer(command)); err != nil || got != strings.ReplaceAll(rest[1], " ", "") {
				t.Errorf("%s: %.40s: got %.40s, %v; want %.40s", tc.name, rest[0], got, err, rest[1])
			}
		}
	}
}
