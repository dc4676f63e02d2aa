package main

import (
	"strings"
	"testing"

	"nfcsec/internal/sim"
)

func TestReaderTakesTheRoleThatItHas(t *testing.T) {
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
		here.start("activate --reader 0 --timeout 20s").ends(4, "holds up this reader", "two readers on one Mac may share a lock")
		target.ends(4, "two readers on one Mac may share a lock")
	})
}

func TestReaderThatLagsIsNamedByReadersAndDoctor(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
		here.attach(sim.ACSCCID, "acr122u:lag")
		const cause = "answers each command with the reply to the one before"
		here.start("readers").ends(0, "not usable", cause, "unplug the reader")
		here.start("doctor").ends(1, "fail  firmware", cause, "unplug the reader")
		here.start("recv").ends(3, cause)
	})
}

func TestReaderWithOnlyAPDUsNeedsNoFlags(t *testing.T) {
	for model, driver := range map[string]sim.Driver{"plain": sim.LibCCID, "acr122u": sim.LibCCIDOff, "acr1252u": sim.WindowsOff} {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			withFile(t, 3000)
			there.attach(driver, model)
			there.start("readers").ends(0, "initiator: apdu")
			there.start("doctor").ends(0, "can be the initiator by [apdu]")

			listener := here.start("recv --keep-listening --out a --json")
			there.start("send file").ends(0, "on the apdu route at a rate that the reader chose")
			there.start("probe --count 3").ends(0, "ISO-DEP, by the apdu route", "PID 02 sch       confirmed", "3 of 3 succeeded")
			there.attach(sim.ACSCCID, "acr122u")
			there.start("send --text hi").ends(0, "on the raw route at 424")
			listener.interrupt()
			listener.ends(130, `"carriage":"apdu","bitrate":0`, `"route":"apdu"`, `"route":"raw"`)

			there.attach(driver, model)
			listener = here.start("recv --raw --keep-listening")
			there.start("send --raw --text bare").ends(0)
			there.start("conform --pid 2 --service sch").ends(0, "pass  chaining/pid2-sch/lr64", " 0 failed")
			listener.interrupt()
			listener.ends(130, "bare")

			receiver := there.start("recv --out b")
			here.start("send file").ends(0, "as the target, on the apdu route")
			out := receiver.ends(0, "run: nfcsec send FILE --role target", "received b/file")
			if strings.Contains(out, "ifdDriverOptions") != (model == "acr122u") {
				t.Errorf("a setting should be named at once only if it adds the role:\n%s", out)
			}
			there.start("activate --timeout 5s").ends(4, "the other end must be an ACR122U or a PN532")
		})
	}
}

func TestReaderWithNFCDEPIsTheDefault(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
		here.attach(sim.ACSCCID, "plain", "acr1252u")
		here.start("activate --timeout 1s").ends(4, `on "ACS ACR1252`)
		here.attach(sim.LibCCIDOff, "plain", "acr122u")
		here.start("activate --timeout 1s").ends(4, `on "ACS ACR122U`, "would add NFC-DEP and the target's role")
		here.attach(sim.ACSCCID, "plain", "acr122u:lag")
		here.start("activate").ends(3, "the reply to the one before")
	})
}

// A listen cannot be cut short, so a sender that listened with nobody near would miss short touches.
func TestSenderListensOnlyWhenItDetectsAnotherReader(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		listens := func(command string) bool {
			return strings.Contains(here.start(command+" -v --timeout 20s").ends(4), "d48c")
		}
		if !listens("send --text hi") {
			t.Error("it did not listen beside another reader")
		}
		if listens("send --text hi --role initiator") {
			t.Error("it listened despite --role")
		}
		here.attach(sim.ACSCCID, "touchatag:no-timeout")
		if listens("send --text hi") {
			t.Error("a reader that could not stop again listened")
		}
		here.with(sim.ACSCCID, here.reader)
		there.reader.Unplug()
		if listens("send --text hi") {
			t.Error("it listened with no other reader near")
		}
	})
}

func TestReaderThatHangsOnALongAPDUGetsADriverHint(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		withFile(t, 3000)
		old := there.model("acr122u:stale-seq")
		defer old.Unplug()
		there.with(sim.LibCCIDOff, old)
		receiver := here.start("recv --out in")
		there.start("send file").ends(3, "stopped answering", "libacsccid1")
		receiver.ends(4)
	})
}

func TestReaderThatIsOnlyAnInitiatorGetsTheRightHints(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, _ *machine) {
		t.Chdir(t.TempDir())
		here.start("keys ca").ends(0)
		here.start("keys issue a").ends(0)
		here.start("keys issue --ttp ttp").ends(0)
		here.attach(sim.LibCCIDOff, "acr122u")
		here.start("recv --cert a.pem --key a.key --ttp-cert ttp.pem").ends(2, "its address in --ttp")
		here.start("pair --yes --name a --timeout 5s").ends(4, "ifdDriverOptions")
	})
}
