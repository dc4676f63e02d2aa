package main

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/apdu"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

const tryCounted = "the card may have counted a try of the PIN"

// The first bytes of the commands that try a PIN.
const (
	tokenCommand  = "\x00\x86"
	verifyCommand = "\x00\x20"
)

// watchedCard calls a function once the card has run a command that begins with a prefix, and
// before the answer is on its way.
type watchedCard struct {
	sim.Card
	prefix string
	then   func()
}

func (c watchedCard) Transmit(command []byte) []byte {
	response := c.Card.Transmit(command)
	if bytes.HasPrefix(command, []byte(c.prefix)) {
		c.then()
	}
	return response
}

// leavingReader loses its card during a command that begins with a prefix.
type leavingReader struct {
	sim.Slot
	prefix string
	err    error
}

func (r leavingReader) Transmit(command []byte) ([]byte, error) {
	response, err := r.Slot.Transmit(command)
	if bytes.HasPrefix(command, []byte(r.prefix)) {
		return nil, r.err
	}
	return response, err
}

// forEachTryOfAPIN runs a test for PACE and for VERIFY with a wrong PIN, in each style of output.
func forEachTryOfAPIN(t *testing.T, test func(t *testing.T, m *machine, card *passport.Passport, command, prefix string)) {
	for command, prefix := range map[string]string{
		"apdu --pin-file can 00A4020C02011E": tokenCommand,
		"apdu 002000030431323334":            verifyCommand,
	} {
		for _, style := range []string{"", " -q", " --json"} {
			withPassport(t, func(t *testing.T, m *machine, card *passport.Passport) {
				test(t, m, card, command+style, prefix)
				if card.PINTries != 2 {
					t.Errorf("%s left %d tries", command, card.PINTries)
				}
			})
		}
	}
}

func TestAPDUWarnsOfATryWhenTheCardLeaves(t *testing.T) {
	forEachTryOfAPIN(t, func(_ *testing.T, m *machine, _ *passport.Passport, command, prefix string) {
		m.system = sim.NewSystem(sim.ACSCCID, leavingReader{m.reader, prefix, pcsc.ErrCardRemoved})
		m.start(command).ends(explain.ExitNoPeer, tryCounted, "make sure of the PIN")
	})
}

func TestAPDUWarnsOfATryWhenInterrupted(t *testing.T) {
	forEachTryOfAPIN(t, func(_ *testing.T, m *machine, card *passport.Passport, command, prefix string) {
		running := make(chan *process, 1)
		m.reader.Place(watchedCard{card, prefix, func() {
			p := <-running
			p.interrupt()
			time.Sleep(time.Second)
		}})
		p := m.start(command)
		running <- p
		p.ends(explain.ExitInterrupted, "interrupted; "+tryCounted, "make sure of the PIN")
	})
}

func TestAPDUDoesNotBlameTheKindOfPasswordAtTheToken(t *testing.T) {
	withPassport(t, func(t *testing.T, m *machine, card *passport.Passport) {
		card.Quirks.WrongToken = apdu.WrongData
		output := m.start("apdu --pin-file can --json 0084000008").ends(explain.ExitSecurity, `"code":"pace_refused"`, tryCounted)
		output += m.start("apdu --can-file pin 0084000008").ends(explain.ExitSecurity, "wrong password")
		if strings.Contains(output, "kind of password") {
			t.Error(output)
		}
	})
}

func TestAPDUWarnsOfARefusedVerifyAndGoesOn(t *testing.T) {
	const script = `00 20 00 03                     # asks for the counter
		00 20 00 03 04 31323334 = 63CX
		00 20 00 03 06 373339323531 = 9000`
	withPassport(t, func(t *testing.T, m *machine, _ *passport.Passport) {
		if err := os.WriteFile("script", []byte(script), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, flags := range []string{"-q", "--can-file can", "--json"} {
			output := m.start("apdu --script script "+flags).ends(0, "warning: line 2: the status is 63C2", tryCounted)
			if strings.Count(output, tryCounted) != 1 {
				t.Errorf("want one warning, got:\n%s", output)
			}
			if flags == "--json" && strings.Count(output, `"pin_refused":true`) != 1 {
				t.Errorf("want one pin_refused, got:\n%s", output)
			}
		}
		m.start("apdu --unchecked 0020000331323334").ends(0, tryCounted) // it has no Lc
	})
}
