package main

import (
	"strings"
	"testing"
	"time"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

func TestHeldReaderDrawsOneNoticeAndIsAwaited(t *testing.T) {
	const notice = "another program holds the reader (0x8010000B); still waiting"
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		for _, commands := range [][2]string{
			{"activate", "activate --role target"},
			{"activate --role target --route apdu", "activate"},
			{"apdu 00A4040007A0000002471001", ""},
		} {
			if commands[1] == "" {
				here.reader.Place(passport.New())
			}
			here.system.Hold(here.reader, time.Hour)
			here.start(commands[0]+" --timeout 5s").ends(3, notice, "stop the other program")

			here.system.Hold(here.reader, 20*time.Second)
			held := here.start(commands[0])
			if commands[1] != "" {
				there.start(commands[1]).ends(0)
			}
			if out := held.ends(0); strings.Count(out, notice) != 1 {
				t.Errorf("%s:\n%s", commands[0], out)
			}
		}
	})
}
