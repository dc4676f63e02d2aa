package main

import (
	"bytes"
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/sim"
)

// In these tests, the quirk plain-lengths makes long frames fail until the ends fall back to short ones.

func TestFallbackNamesTheFlagThatStartsThere(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		withFile(t, 5000)
		there.attach(sim.ACSCCID, "acr1252u:plain-lengths")
		receiver := here.start("recv --out a")
		there.start("send file").ends(0, "changing to frames of 64 bytes (--frame-size 64 starts there)")
		receiver.ends(0, "(--route firmware starts there)")

		receiver = here.start("recv --out b")
		out := there.start("send file --frame-size 64").ends(0)
		out += receiver.ends(0)
		if strings.Contains(out, "breaking") {
			t.Errorf("with the flag:\n%s", out)
		}
	})
}

func TestFallbackKeepsAStreamWhole(t *testing.T) {
	data := fmt.Sprintf("%x", noise(5000))
	for _, flags := range []string{"", "--keep-listening"} {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			there.attach(sim.ACSCCID, "acr1252u:plain-lengths")
			for _, ends := range [][2]*machine{{here, there}, {there, here}} {
				ends[0].stdin = strings.NewReader(data)
				receiver := ends[1].start("recv -q " + flags)
				ends[0].start("send -").ends(0, "keeps breaking", "sent a stream")
				time.Sleep(10 * time.Second)
				receiver.interrupt()
				receiver.wait()
				received := regexp.MustCompile(`nfcsec: .*\n`).ReplaceAllString(receiver.String(), "")
				if strings.Count(received, data) != 1 {
					t.Errorf("%q: the receiver has %.300s", flags, receiver)
				}
			}
		})
	}
}

func TestFallbackNeverRestartsAStreamInTheMiddle(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
		there.attach(sim.ACSCCID, "acr1252u:plain-lengths:slow=30ms")
		there.stdin = bytes.NewReader(noise(200_000))
		sender, first := there.start("send -"), here.start("recv")
		first.says("next touch")
		first.interrupt()
		first.ends(130)
		second := here.start("recv --timeout 20s")
		sender.ends(4, "the data is incomplete")
		second.ends(4)
	})
}

func TestFallbackAppendsNothingToAStreamThatBrokeOff(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		there.attach(sim.ACSCCID, "acr1252u:plain-lengths:slow=30ms")
		input, w := io.Pipe()
		defer w.Close()
		there.stdin = input
		sender, receiver := there.start("send -"), here.start("recv")
		feed(t, w, []byte("the beginning\n"))
		time.Sleep(5 * time.Second)
		feed(t, w, noise(5000))
		sender.says("next touch")
		sender.interrupt()
		sender.ends(130)
		there.start("send --text something-else --timeout 20s").ends(4)
		out := receiver.ends(4, "the beginning", "the data is incomplete")
		if strings.Contains(out, "something-else") {
			t.Error(out)
		}
	})
}

func TestFallbackThatFailsDoesNotSayAStreamResumes(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
		there.attach(sim.ACSCCID, "acr1252u:plain-lengths:slow=30ms")
		there.stdin = bytes.NewReader(noise(200_000))
		sender, receiver := there.start("send -"), here.start("recv")
		receiver.says("next touch")
		receiver.interrupt()
		receiver.ends(130)
		sender.ends(4, "the data is incomplete", "must be sent anew")
	})
}
