package main

import (
	"os"
	"strings"
	"testing"

	"nfcsec/internal/sim"
)

// attach gives a machine other readers, as for sim.NewReader.
func (m *machine) attach(driver sim.Driver, models ...string) (readers []sim.Reader) {
	var slots []sim.Slot
	for _, model := range models {
		r, err := sim.NewReader(m.field, model)
		if err != nil {
			m.t.Fatal(err)
		}
		readers, slots = append(readers, r), append(slots, r)
	}
	m.system = sim.NewSystem(driver, slots...)
	return readers
}

func withFile(t *testing.T, size int) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("file", noise(size), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestAStepDownNamesTheFlagThatStartsThere(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		withFile(t, 5000)
		there.attach(sim.ACSCCID, "acr1252u:plain-lengths")
		receiver := here.start("recv --out a")
		there.start("send file").ends(0, "changing to frames of 64 bytes (--frame-size 64 starts there)")
		receiver.ends(0, "(--route firmware starts there)")

		receiver = here.start("recv --out b")
		if out := there.start("send file --frame-size 64").ends(0) + receiver.ends(0); strings.Contains(out, "breaking") {
			t.Errorf("with the flag:\n%s", out)
		}
	})
}

func TestAReaderTakesTheRoleThatItHas(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		withFile(t, 500)
		there.attach(sim.ACSCCID, "acr1252u")
		receiver := there.start("recv --out a")
		here.start("send file --role target").ends(0)
		receiver.ends(0, "cannot be the target, so it takes the other role", "run: nfcsec send FILE --role target")

		other := there.start("activate --role auto")
		here.start("activate --role auto --timeout 0").ends(0, "waiting in either role", "run: nfcsec activate --role auto")
		other.ends(0, "waiting as the initiator")
		there.start("recv --role target").ends(3, "cannot be the target")
	})
}

func TestReadersOnOneMacMayBlockEachOther(t *testing.T) {
	twoMachines(t, sim.MacACS, func(_ *testing.T, here, _ *machine) {
		here.attach(sim.MacACS, "acr122u:shared-lock", "touchatag:shared-lock")
		target := here.start("activate --reader 1 --role target --timeout 30s")
		here.start("activate --reader 0 --timeout 20s").ends(4, "two readers on one Mac may share a lock")
		target.ends(4, "two readers on one Mac may share a lock")
	})
}

func TestAReaderThatLagsIsNamedByReadersAndDoctor(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
		here.attach(sim.ACSCCID, "acr122u:lag")
		const cause = "answers each command with the reply to the one before"
		here.start("readers").ends(0, "not usable", cause, "unplug the reader")
		here.start("doctor").ends(1, "fail  firmware", cause, "unplug the reader")
		here.start("recv").ends(3, cause)
	})
}
