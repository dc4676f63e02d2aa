package main

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/sim"
)

func TestTransferHintOfAListenerSaysWhetherItGoesOn(t *testing.T) {
	const goesOn, isLost = "goes on at the next touch", "the data is incomplete"
	for _, tc := range []struct {
		recv, send    string
		status        int
		want, wantNot string
	}{
		{"recv --out in --keep-listening --json", "send -", 0, goesOn, isLost},
		{"recv --out in --keep-listening", "send file", 0, goesOn, isLost},
		{"recv --out in --keep-listening", "send -", 3, isLost, goesOn},
	} {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			withFile(t, 100_000)
			there.stdin = bytes.NewReader(noise(100_000))
			there.reader.Inject(unplugAfter(300))
			listener, sender := here.start(tc.recv), there.start(tc.send)
			time.Sleep(20 * time.Second)
			there.reader.Replug()
			sender.ends(tc.status)
			listener.says(tc.want)
			if strings.Contains(listener.String(), tc.wantNot) {
				t.Errorf("%s, from %s: it says %q", tc.recv, tc.send, tc.wantNot)
			}
		})
	}
}
