package main

import (
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/pki"
	"nfcsec/internal/sim"
)

func TestPairFreesTheReadersBeforeAnyoneAnswers(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		question, answer := io.Pipe()
		here.stdin = question
		other := t.TempDir()
		b, a := there.start("pair --yes --name bob --peers-dir "+other), here.start("pair --name alice")
		code := regexp.MustCompile(`code +\d{6}\n`).FindString(b.ends(0))
		time.Sleep(time.Hour)
		if code == "" || !strings.Contains(a.String(), code) {
			t.Errorf("the peer shows %q, and this end:\n%s", code, a)
		}
		here.reader.Unplug()
		feed(t, answer, []byte("\ufeffY\r\n"))
		if out := a.ends(0, `paired with "bob"`); strings.Contains(out, "warning") {
			t.Error(out)
		}
	})
}

// The readers part at each frame in turn, and then touch again.
func TestPairIsNotRetriedAfterALoss(t *testing.T) {
	brokeAfterReveal := false
	for cut, over := 0, false; !over; cut++ {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			frames, back := 0, time.Time{}
			here.field.SetNoise(func() sim.Fate {
				frames++
				if frames == cut+1 {
					back = time.Now().Add(20 * time.Second)
				}
				if time.Now().Before(back) {
					return sim.Lost
				}
				return sim.Arrives
			})
			dirs := []string{t.TempDir(), t.TempDir()}
			ends := []*process{
				there.start("pair -v --yes --name b --role target --peers-dir " + dirs[0]), here.start("pair -v --yes --name a --role initiator --peers-dir " + dirs[1]),
			}
			for i, p := range ends {
				status := p.wait()
				self, _ := pki.Store{Dir: dirs[i]}.Load()
				_, revealed, _ := strings.Cut(p.String(), "ENC")
				if status != 0 && revealed != "" {
					brokeAfterReveal = true
				}
				retried := strings.Contains(revealed, "ATR_REQ")
				stored := len(self.Peers) == 1
				if retried || stored != (status == 0) {
					t.Errorf("cut at frame %d: exit %d with %d peers, after:\n%s", cut, status, len(self.Peers), p)
				}
			}
			over = frames <= cut
		})
	}
	if !brokeAfterReveal {
		t.Error("no cut fell within the pairing")
	}
}
