package main

import (
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/sim"
)

var (
	successSignal = sim.Signal{Green: 1, Beeps: 1}
	failureSignal = sim.Signal{Red: 3, Beeps: 3}
)

func (m *machine) signalled(want ...sim.Signal) {
	m.t.Helper()
	if got := m.reader.Signals(); !slices.Equal(got, want) {
		m.t.Errorf("the reader signalled %+v, want %+v", got, want)
	}
}

func TestBeepSignalsOnceOnEachEnd(t *testing.T) {
	for _, c := range []struct {
		name, here, there string
		status            int
		want              sim.Signal
	}{
		{"activate", "activate", "activate --role target", 0, successSignal},
		{"refused activate", "activate --pid 1", "activate --role target", 5, failureSignal},
		{"transfer", "send file", "recv --out in", 0, successSignal},
		{"raw transfer", "send --raw file", "recv --raw", 0, successSignal},
		{"refused transfer", "send --pid 1 file", "recv --out in", 5, failureSignal},
		{"stream", "connect", "listen", 0, successSignal},
		{"pair", "pair --name a --peers-dir a", "pair --name b --peers-dir b --yes", 0, successSignal},
	} {
		t.Run(c.name, func(t *testing.T) {
			withFile(t, 100)
			twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
				here.stdin = strings.NewReader("yes\n")
				there.stdin = strings.NewReader("")
				other := there.start(c.there + " --beep")
				here.start(c.here + " --beep").ends(c.status)
				other.ends(c.status)
				here.signalled(c.want)
				there.signalled(c.want)
			})
		})
	}
}

func TestBeepSignalsEachPeerOfAListener(t *testing.T) {
	for listen, visit := range map[string]string{"recv --out in": "send file", "activate --role target": "activate"} {
		t.Run(visit, func(t *testing.T) {
			withFile(t, 100)
			twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
				listener := there.start(listen + " --keep-listening --beep")
				here.start(visit).ends(0)
				here.start(visit + " --pid 1").ends(5)
				here.start(visit).ends(0)
				time.Sleep(time.Minute)
				listener.interrupt()
				listener.ends(130)
				there.signalled(successSignal, failureSignal, successSignal)
				here.signalled()
			})
		})
	}
}

func TestBeepThatFailsLeavesTheTransferAlone(t *testing.T) {
	withFile(t, 100)
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
		const signalCommand = "\xff\x00\x40"
		here.reader.Inject(always(signalCommand, sim.Unplugged))
		there.reader.Inject(always(signalCommand, sim.Unplugged))
		receiver := there.start("recv --out in --beep")
		here.start("send file --beep").ends(0, "sent file")
		receiver.ends(0, "received")
		here.signalled()
	})
}
