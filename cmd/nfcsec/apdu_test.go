package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfcsec/cmd/nfcsec/internal/explain"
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

func TestAPDUSelectsTheNamedApplication(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, card *passport.Passport) {
		card.Applet = &passport.Applet{AID: []byte{0xf0, 1, 2, 3, 4}, Files: map[int][]byte{0x5001: {0xff, 0xee}}}
		m.start("apdu --secret-file secret --cipher aes --application F001020304 --read-file 5001").ends(0, "FFEE\n")
		m.start("apdu --can-file can --application NONE 00A4020C02011C=9000").ends(0)

		card.Applet.RunsPACE = true
		m.start("apdu --can-file can --read-file 5001").ends(explain.ExitSecurity, "does not offer PACE", "--application")
		m.start("apdu --can-file can --application f0:01:02:03:04 reset --read-file 5001").ends(0, "FFEE\n")
		m.start("apdu --application F001020304 00A4020C02011C=9000 reset 00A4020C02011C=9000").ends(0)
		for _, password := range []string{"", "--can-file can", "--mrz-file mrz"} {
			m.start("apdu --application F001020305 --json 0084000008 "+password).ends(explain.ExitOther, `"code":"no_application"`, "F001020305: status 6A82")
		}
		for _, bad := range []string{"", "3F00", "passport", strings.Repeat("A0", 17)} {
			m.start("apdu 0084000008 --application="+bad).ends(explain.ExitUsage, "5 to 16 bytes")
		}
	})
}

func TestAPDUWithoutAPassportApplication(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, card *passport.Passport) {
		card.Quirks = passport.Quirks{NoPassport: true, Bare: true}
		for _, password := range []string{"--mrz-file mrz -q", "--can-file can", "--pin-file pin"} {
			m.start("apdu 00A4020C02011C=9000 "+password).ends(0, "commands go to its master file")
		}
		m.start("apdu --mrz-file mrz --read-file 0101 --json").ends(explain.ExitOther, `"code":"no_passport"`)
	})
}

func TestAPDUFindsPACEAfterAPlainRun(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, card *passport.Passport) {
		card.Quirks.NoMaster = 0x6d00
		m.start("apdu 00A4040C07A0000002471001=9000").ends(0)
		m.start("apdu --mrz-file mrz --read-file 011E").ends(0, "PACE succeeded")
	})
}

func TestAPDUSaysWhenAFileIsNotWhole(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, card *passport.Passport) {
		card.Files[0x2f00] = []byte{0x61, 1, 0xaa, 0x61, 1, 0xbb}
		m.start("apdu --can-file can --read-file 2F00 --json").ends(0, `"data":"6101aa6101bb","access"`)
		card.Quirks.PastEnd = 0x6f00
		card.Quirks.Overrun = 0x6f00
		m.start("apdu --can-file can --read-file 2F00 --json -q").ends(0, "warning: the file may have more", `"incomplete":"the file may`)
	})
}

func TestAPDUCallsOnlyAFailedVerificationAWrongMRZ(t *testing.T) {
	withPassport(t, func(_ *testing.T, m *machine, card *passport.Passport) {
		card.Offer()
		card.Quirks.BACWithoutLe00 = 0x6700
		m.start("apdu --mrz-file mrz --read-file 011E").ends(0, "Basic Access Control succeeded")
		card.Quirks.RefusesBAC = 0x6982
		m.start("apdu --mrz-file mrz --read-file 011E --json").ends(explain.ExitSecurity, `"code":"bac_refused"`, "6982")
	})
}
