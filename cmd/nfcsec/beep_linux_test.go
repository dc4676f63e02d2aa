package main

import (
	"bytes"
	"strings"
	"testing"

	"nfcsec/internal/sim"
)

// ringsOf runs a shell command on a terminal, and counts the rings of its bell.
func ringsOf(s *sandbox, line string) int {
	c, _ := s.onTerminal("sh -c '" + line + "; echo the end'")
	c.says("the end")
	c.ends(0, "")
	return strings.Count(c.transcript.String(), "\a")
}

func TestBeepRingsOnlyOnATerminal(t *testing.T) {
	s := sandboxOfTestBinary(t)
	sender := s.start("nfcsec send --text hello")
	if rings := ringsOf(s, "nfcsec recv --beep -q >data 2>log"); rings != 1 {
		t.Errorf("%d rings for a success", rings)
	}
	sender.ends(0, "")
	if written := append(contentOf(s, "data"), contentOf(s, "log")...); bytes.ContainsRune(written, '\a') {
		t.Errorf("a bell in the data or the log: %q", written)
	}

	for line, want := range map[string]int{
		"nfcsec send --beep missing":                failureRings,
		"nfcsec send missing":                       0,
		"NFCSEC_BEEP=1 nfcsec keys show missing":    0,
		"NFCSEC_BEEP=1 nfcsec recv --list-partials": 0,
	} {
		if rings := ringsOf(s, line); rings != want {
			t.Errorf("%s: %d rings, want %d", line, rings, want)
		}
	}

	withoutTerminal := s.start("setsid -w nfcsec send --beep missing")
	withoutTerminal.ends(2, "cannot send")
	withoutTerminal.neverSaid("\a")
}

func TestBeepDoesNotWaitForTheCommand(t *testing.T) {
	s := sandboxOfTestBinary(t)
	_, readers := s.withPCSCD()
	target := s.start("nfcsec activate --reader 1 --role target --beep -- sh -c 'until [ -e go ]; do sleep 0.02; done'")
	s.start("nfcsec activate --reader 0").ends(0, "")
	signals := func() []sim.Signal { return append(readers[0].Signals(), readers[1].Signals()...) }
	s.until("a signal", func() bool { return len(signals()) > 0 })
	s.write("go", nil)
	target.ends(0, "")
	if got := signals(); len(got) != 1 || got[0] != successSignal {
		t.Errorf("the readers signalled %+v", got)
	}
}
