package main

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"nfcsec/cmd/nfcsec/internal/explain"
	"nfcsec/internal/card/pace"
	groups "nfcsec/internal/card/pace/group"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
	"nfcsec/internal/testenv"
)

func TestAPDUWithLongDHKeysThroughTheRealDriver(t *testing.T) {
	s := newSandbox(t, testenv.Binary(t))
	s.write("can", []byte(passport.CAN))
	for _, d := range s.withUSB(sim.LibCCIDOff, "acr122u", "acr1252u").devices {
		card := passport.New()
		card.Offer(pace.Suite{Group: groups.ByID(2), Cipher: sm.TripleDES})
		d.Place(card)
	}
	s.start("nfcsec apdu --reader ACR1252 --can-file can --read-file 011E").ends(0, "DH 2048/256, 3DES")
	c := s.start("nfcsec apdu --reader ACR122U --can-file can --read-file 011E")
	c.ends(explain.ExitReader, "need extended APDUs")
	if !strings.Contains(c.transcript.String(), `error: "ACS ACR122U`) {
		t.Errorf("the reader is not named:\n%s", &c.transcript)
	}
}

func TestAPDUHidesATypedPIN(t *testing.T) {
	s := newSandbox(t, testenv.Binary(t))
	_, readers := s.withPCSCD()
	readers[0].Place(passport.New())
	c, keyboard := s.onTerminal("nfcsec apdu --reader 0 --pin-prompt --read-file 011E")
	c.says("PIN: ")
	s.until("the echo to go off", func() bool {
		state, err := unix.IoctlGetTermios(int(keyboard.(descriptor).Fd()), unix.TCGETS)
		return err == nil && state.Lflag&unix.ECHO == 0
	})
	fmt.Fprintln(keyboard, passport.PIN)
	c.says("60145F01")
	c.ends(0, "PACE succeeded with the PIN")
	if strings.Contains(c.transcript.String(), passport.PIN) {
		t.Errorf("the screen shows it:\n%s", &c.transcript)
	}
}
