package main

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nfcsec/internal/testenv"
)

// onReaders runs a shell script under virtual-readers, with the readers' names in $A and $B.
func (s *sandbox) onReaders(options, script string) *child {
	s.write("script", []byte(`A=${SERIAL_READER_0:-0} B=${SERIAL_READER_1:-1}; unset NFCSEC_READER`+"\n"+script))
	return s.start("virtual-readers " + options + " sh -e script")
}

const sendInBothDirections = `
	nfcsec recv -q --reader $B --out there & nfcsec send -q --reader $A file --json; wait $!
	nfcsec recv -q --reader $A --out back & nfcsec send -q --reader $B there/file; wait $!
	cmp file back/file`

func TestCarriersOnReadersThatPeopleCanBuy(t *testing.T) {
	needRig(t)
	binary := testenv.Binary(t)
	build := boundedCommand(t, "go", "build", "-o", filepath.Dir(binary), "nfcsec/internal/sim/rig/virtual-readers")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	tests := map[string]func(*sandbox){"scriptor": scriptorAsTheInitiator, "nfc-emulate-forum-tag4": libnfcAsACard}
	for options, route := range map[string]string{
		"plain,acr122u": "apdu", "plain,pn532": "apdu", "acr122u,pn532": "raw", "pn532,pn532": "raw",
		"acr122u,pn532 --driver libccid-locked": "apdu", "plain,acr122u --usb --driver libccid": "apdu", "acr122u,pn532 --usb --driver libccid-locked": "apdu",
		"plain,pn532:released-once:nad": "apdu", "plain,acr122u:released-once:nad:clears-sync": "apdu",
		"plain,pn532:ignores=combined": "apdu", "plain,acr122u:combined-status=13": "apdu",
	} {
		tests[options] = func(s *sandbox) {
			if strings.Contains(options, "--usb") {
				needUSB(s)
			}
			s.write("file", noise(5000))
			s.onReaders("--readers "+options, sendInBothDirections).ends(0, `"route":"`+route+`"`)
		}
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newSandbox(t, binary))
		})
	}
}

// The commands are written from docs/reference/protocol.md. ACT_REQ holds the base point of P-256.
func scriptorAsTheInitiator(s *sandbox) {
	s.write("commands", []byte(`00 A4 04 00 07 A0 00 00 02 47 10 01 00
00 A4 04 00 07 F0 4E 46 43 53 45 43 00
00 C2 00 00 00
80 10 01 00 0A 01 02 03 04 05 06 07 08 09 0A
10 C2 00 00 13 00 02 03 6B 17 D1 F2 E1 2C 42 47 F8 BC E6 E5 63 A4 40 F2
00 C2 00 00 20 77 03 7D 81 2D EB 33 A0 F4 A1 39 45 D8 98 C2 96 00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F 02
00 C0 00 00 30
00 C2 00 00 00
00 C2 00 00 0D 02 00 00 00 00 00 00 00 00 00 00 00 00 00
`))
	c := s.onReaders("--readers plain,acr122u", fmt.Sprintf(`nfcsec activate --reader 1 --role target >log 2>&1 &
		until %s -r "$(nfcsec readers | sed -n 's/^0 *//p')" commands >answers 2>&1; do sleep 0.2; done
		cat answers; wait $! || cat log`, testenv.Need(s, "scriptor")))
	c.ends(0, "MacTagA")
	var answers []string
	for _, m := range regexp.MustCompile(`< ([0-9A-F \n]+) : `).FindAllStringSubmatch(c.transcript.String(), -1) {
		answers = append(answers, strings.Join(strings.Fields(m[1]), ""))
	}
	// The last is the ERROR for a wrong MacTagA.
	const want = `^6A82 01F0.{20}9000 6985 9000 9000 010[23]6130 .{96}9000 9000 0F.*009000$`
	if !regexp.MustCompile(want).MatchString(strings.Join(answers, " ")) {
		s.Errorf("scriptor got %q", answers)
	}
}

// libnfc poses as a Type 4 tag on the model, and an ordinary reader reads the URL in it.
func libnfcAsACard(s *sandbox) {
	s.onReaders("--readers plain,pn532", `LIBNFC_AUTO_SCAN=false LIBNFC_DEFAULT_DEVICE=pn532_uart:${B#serial:} `+testenv.Need(s, "nfc-emulate-forum-tag4")+` &
		trap 'kill -9 $! 2>/dev/null || :' EXIT
		nfcsec apdu 00A4040007D2760000850101=9000 00A4000C02E104=9000 00B0000023`).ends(0, fmt.Sprintf("%X", "libnfc.org"))
}
