package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfcsec/internal/card/pace"
	groups "nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

// withPassport runs a test beside the files that open a passport, which lies on a machine's reader.
func withPassport(t *testing.T, test func(t *testing.T, m *machine, card *passport.Passport)) {
	dir := t.TempDir()
	for name, content := range map[string]string{"mrz": passport.MRZ, "can": passport.CAN, "pin": passport.PIN, "secret": passport.Secret} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	t.Chdir(dir)
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, _ *machine) {
		card := passport.New()
		here.reader.Place(card)
		test(t, here, card)
	})
}

// This needs a card that stays powered between runs, which behind pcscd is a matter of timing.
func TestAPDUContinuesAChannelFromItsCounter(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, _ *passport.Passport) {
		m.start("apdu --secret-file secret --cipher aes 00A4020C02011E").ends(0)
		m.start("apdu --secret-file secret --cipher aes --ssc 00000000000000000000000000000002 00B0000004=9000").ends(0, "< 60145F01 9000")
	})
}

func TestAPDUAccessEndsWithTheRun(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, _ *passport.Passport) {
		for _, kind := range []string{"mrz", "can", "pin"} {
			m.start("apdu --"+kind+"-file "+kind+" 00A4020C02011E=9000").ends(0, "PACE succeeded")
			m.start("apdu --secret-file secret --cipher aes 00A4020C02011E=9000").ends(0) // only a reset card takes these keys
		}
	})
}

func TestAPDUNamesWhatACardLacks(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, card *passport.Passport) {
		m.start("apdu --mrz-file mrz --cipher 3des --read-file 011E").ends(0, "Basic Access Control succeeded")
		card.PINTries = 0
		m.start("apdu --pin-file pin --read-file 011E").ends(5, "blocked", "needs its PUK")
		delete(card.Files, passport.DG14)
		m.start("apdu --can-file can --chip-auth --read-file 011E").ends(5, "does not offer Chip Authentication", "leave out --chip-auth")
		card.CardAccess[len(card.CardAccess)-1] = 30
		m.start("apdu --mrz-file mrz --read-file 011E").ends(5, "the unknown group 30", "--access bac")
		card.Offer()
		m.start("apdu --mrz-file mrz --read-file 011E").ends(0, "Basic Access Control succeeded")
		m.start("apdu --can-file can --read-file 011E").ends(5, "does not offer PACE", "give the MRZ")
	})
}

// shortOnly stands for a reader that answers an extended APDU itself.
type shortOnly struct{ sim.Card }

func (c shortOnly) Transmit(apdu []byte) []byte {
	if len(apdu) > 261 {
		return []byte{0x67, 0x00}
	}
	return c.Card.Transmit(apdu)
}

func TestAPDUNamesAReaderWithoutExtendedAPDUs(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, card *passport.Passport) {
		card.Offer(pace.Suite{Group: groups.ByID(2), Cipher: sm.TripleDES})
		m.reader.Place(shortOnly{card})
		m.start("apdu --can-file can --read-file 011E").ends(3, `"ACS ACR122U PICC Interface 00 00": `, "need extended APDUs", "use a reader that")
	})
}

func TestAPDURunsAScriptFromAnotherTool(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, _ *passport.Passport) {
		m.stdin = strings.NewReader("// s\xe9lection\r\n0x00 0xA4 0x02 0x0C 0x02 0x01 0x1E;\r\n0x00 0xB0 0x00 0x00 0x00 0x4;\r\n")
		m.start("apdu --can-file can").ends(0, "< 60145F01 9000")
	})
}
