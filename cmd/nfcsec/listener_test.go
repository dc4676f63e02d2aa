package main

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/sec"
	"nfcsec/internal/sim"
)

func TestListenerWaitsForALateReaderAndSaysSoOnce(t *testing.T) {
	for listener, peer := range map[string]string{
		"recv --out in":          "send file",
		"recv --raw":             "send --raw file",
		"recv --reader ACR122":   "send file",
		"activate --role target": "activate",
	} {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			withFile(t, 100)
			here.reader.Unplug()
			here.start(listener).ends(3)
			p := here.start(listener + " --keep-listening -q")
			time.Sleep(time.Minute)
			here.reader.Replug()
			there.start(peer).ends(0)
			p.interrupt()
			if out := p.ends(130); strings.Count(out, "waiting for a reader") != 1 {
				t.Errorf("%s said:\n%s", listener, out)
			}
		})
	}
}

func TestListenerLogsOnlyARefusalOnceInterrupted(t *testing.T) {
	cause := errors.New("the cause")
	for failure, wantLogged := range map[error]bool{cause: false, &sec.CheckError{Check: sec.CheckPID, Err: cause}: true} {
		var out transcript
		a := &app{console: newConsole(nil, &out, &out, false)}
		ctx, interrupt := context.WithCancel(t.Context())
		_ = a.serveUntilInterrupted(ctx, endpoint{}, func(endpoint) error {
			interrupt()
			return failure
		})
		if logged := strings.Contains(out.String(), "the cause"); logged != wantLogged {
			t.Errorf("for a %T, the log has %q", failure, &out)
		}
	}
}

func TestListenerDoesNotWaitForWhatCannotCome(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
		here.start("recv --keep-listening --paired --psk-file key").ends(2, "psk-file")
		here.attach(sim.ACSCCID, "acr1252u")
		here.start("recv --keep-listening --role target").ends(3, "cannot")
	})
}

func TestListenerWaitsForAFirstPairing(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		withFile(t, 100)
		here.start("recv --peers-dir here --peer there").ends(2, "no paired device")
		p := here.start("recv --keep-listening --peers-dir here --peer there --out in")
		p.says("waiting for a paired device")

		here.stdin = strings.NewReader("y\n")
		pairing := here.start("pair --name here --peers-dir here")
		there.start("pair --name there --peers-dir there --yes").ends(0)
		pairing.ends(0)
		there.start("send --peers-dir there --peer here file").ends(0)
		p.says("received in/file")

		here.start("recv --keep-listening --peers-dir here --peer typo").ends(2, `"typo"`)
	})
}
