package pn532

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
)

func TestFirmwareRequestAsksAgainOnlyAfterTheReadersTimeout(t *testing.T) {
	timeout := fail("d486", ErrNoReply).After(5 * time.Second)
	last, chained := reply("d486", "d587 00 ab"), reply("d486", "d587 40 ab")
	for name, c := range map[string]struct {
		script script
		err    error
	}{
		"many timeouts":          {append(slices.Repeat(script{timeout}, 2*maxFaults), last), nil},
		"an empty reply at once": {script{fail("d486", ErrNoReply)}, link.ErrLost},
		"a timeout in a chain":   {script{chained, timeout}, link.ErrLost},
		"a garbled reply":        {script{fail("d486", ErrGarbled), version}, link.ErrLost},
		"a CRC error":            {script{reply("d486", "d587 02")}, link.ErrLost},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := &firmware{Chip: scripted(t, c.script...)}
			part, err := f.Request(t.Context())
			if part.More {
				_, err = f.Request(t.Context())
			}
			if !errors.Is(err, c.err) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestFirmwareInitiatorSwitchesItsFieldOffAfterAFailure(t *testing.T) {
	const jump = "d456 00 00 02 01010101010101010101"
	prepare := script{
		reply("d408 633d00 630d00 633800", "d509"),
		reply("d412 00", "d513"),
		reply("d432 02 000f0a", "d533"),
		reply("d432 04 00", "d533"),
		reply("d432 05 010001", "d533"),
		switchFieldOff,
	}
	for name, c := range map[string]struct {
		script script
		want   string
	}{
		"an empty field":      {script{reply(jump, "d557 01"), reply("d44a0100", "d54b 00")}, link.ErrNobody.Error()},
		"a tag":               {script{reply(jump, "d557 01"), reply("d44a0100", "d54b 0101 0004 08")}, "MIFARE Classic"},
		"no ATR_RES":          {script{reply(jump, "d557 00")}, link.ErrLost.Error()},
		"a truncated ATR_RES": {script{reply(jump, "d557 00 01 0102030405")}, link.ErrLost.Error()},
	} {
		t.Run(name, func(t *testing.T) {
			chip := scripted(t, slices.Concat(prepare, c.script, script{switchFieldOff})...)
			_, err := chip.FirmwareInitiator(t.Context(), link.Options{Rand: strings.NewReader(strings.Repeat("\x01", 10))})
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}
