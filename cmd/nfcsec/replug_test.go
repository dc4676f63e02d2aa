package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
)

func TestReplugResumesATransfer(t *testing.T) {
	for _, commands := range [][2]string{
		{"recv --out in", "send file"}, {"send file", "recv --out in"},
		{"recv --out in --role initiator", "send file --role target"}, {"send file --role target", "recv --out in --role initiator"},
	} {
		twoMachines(t, sim.Windows, func(t *testing.T, here, there *machine) {
			withFile(t, 100_000)
			here.reader.Inject(unplugAfter(300))
			ours, peer := here.start(commands[0]+" --timeout 40s"), there.start(commands[1]+" --timeout 40s")
			time.Sleep(10 * time.Second)
			here.system.Restart(pcsc.ErrServiceStopped)
			time.Sleep(10 * time.Second)
			here.system.Restart(nil)
			here.reader.Replug()
			ours.ends(0, "the reader was unplugged", "resumed at")
			peer.ends(0, "resumed at")

			_ = os.RemoveAll("in")
			here.reader.Inject(unplugAfter(300))
			start := time.Now()
			ours, peer = here.start(commands[0]+" --timeout 40s"), there.start(commands[1]+" --timeout 40s")
			ours.ends(3, "did not come back within 40s")
			if time.Since(start) > 45*time.Second {
				t.Errorf("it waited %v", time.Since(start))
			}
			peer.ends(4)
		})
	}
}

func TestReplugResumesAStreamThatIsKept(t *testing.T) {
	for _, unplugSender := range []bool{false, true} {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			t.Chdir(t.TempDir())
			data := noise(100_000)
			there.stdin = bytes.NewReader(data)
			unplugged := here
			if unplugSender {
				unplugged = there
			}
			unplugged.reader.Inject(unplugAfter(300))
			here.start("recv --out in --keep-listening --json")
			sender := there.start("send - --timeout 40s")
			time.Sleep(20 * time.Second)
			unplugged.reader.Replug()
			sender.ends(0, "resumed at")

			stored, _ := filepath.Glob("in/stream-*")
			if len(stored) != 1 {
				t.Fatalf("the stored streams are %q", stored)
			}
			if got, err := os.ReadFile(stored[0]); !bytes.Equal(got, data) {
				t.Errorf("%d bytes are stored: %v", len(got), err)
			}
		})
	}
}

func TestReplugIsNotAwaitedByWhatCannotResume(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		withFile(t, 100_000)
		here.reader.Inject(unplugAfter(300))
		peer := there.start("send file")
		here.start("recv --out - --timeout 0").ends(3, "the reader was unplugged")
		peer.ends(4)

		here.reader.Replug()
		here.reader.Inject(unplugAfter(30))
		here.start("recv --timeout 0").ends(3, "the reader was unplugged")
	})
}
