package main

import (
	"fmt"
	"time"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

// These are cases of TestUSBThroughTheRealDrivers.

// name is what only that driver calls the readers.
func filesAndReplugs(s *sandbox, driver sim.Driver, name string) {
	u := s.withUSB(driver, "acr122u", "acr122u", "acr122u")
	s.write("file", noise(20_000))
	for i, roles := range [][2]string{{"initiator", "target"}, {"target", "initiator"}} {
		listener := u.start("nfcsec recv --keep-listening --reader 1 --out in --role " + roles[1])
		sendFile := func() {
			u.start("nfcsec send file --reader '"+name+"2' --role "+roles[0]).ends(0, "sent file")
			s.start("sh -c 'cmp file in/file && rm in/file'").ends(0, "")
		}
		listener.says(`on "` + name + `1 00"`)
		sendFile()
		if i == 0 { // slowly, and with a lower number free: the reader comes back under that
			u.must(u.rig.Unplug(0))
			u.must(u.rig.Unplug(1))
			listener.says("the reader was unplugged")
			u.must(u.rig.Plug(1))
			listener.says(`on "` + name + `0 00"`)
		} else { // at once: pcscd may not have freed its number yet
			u.must(u.rig.Plug(0))
			listener.says("the reader was unplugged")
		}
		sendFile()
		listener.neverSaid("0x80100011")
		_ = listener.Process.Kill()
		listener.ends(-1, "")
		if i == 0 {
			u.must(u.rig.Plug(0)) // which is now reader 1
		}
	}
}

// The sender's reader is pulled out, and then the receiver's.
func unpluggedInMidTransfer(s *sandbox, driver sim.Driver) {
	u := s.withUSB(driver, "acr122u", "acr122u")
	s.write("file", noise(100_000))
	u.devices[0].Inject(unplugAfter(200))
	u.devices[1].Inject(unplugAfter(800))
	ends := []*child{u.start("nfcsec send --reader 0 file"), u.start("nfcsec recv --reader 1 --out in")}
	for i, end := range ends {
		end.says("the reader was unplugged")
		u.must(u.rig.Plug(i))
	}
	for _, end := range ends {
		end.ends(0, "resumed at")
	}
	s.start("cmp file in/file").ends(0, "")
}

func oneHungReader(s *sandbox) {
	u := s.withUSB(sim.ACSCCID, "acr122u", "acr122u")
	u.devices[0].Inject(always("", sim.Hang))
	c := u.start("nfcsec readers --json")
	c.ends(0, `{"index":1,"name":"ACS ACR122U 01 00","usable":true`)
	c.says(`"reason":"the reader has stopped answering","hint":"unplug`)
}

func (u *usbSandbox) restart() {
	u.rig.Kill()
	u.must(u.rig.Launch())
}

// Each step is the one that the hint before it names.
func installingACSsDriver(s *sandbox) {
	u := s.withUSB(sim.LibCCIDOff, "acr122u", "rc-s300")
	u.start("nfcsec activate --reader acr122 --role target").ends(3, "sudo apt install libacsccid1 && sudo systemctl restart pcscd")
	u.must(u.rig.Install(sim.ACSCCID))
	u.start("nfcsec activate --reader acr122 --role target").ends(3, "installed already: sudo systemctl restart pcscd")
	u.restart()
	u.start("nfcsec doctor --reader acr122").ends(0, "pass  escapes")

	sony := u.start("nfcsec activate --reader sony --route transparent")
	sony.ends(3, "ifdDriverOptions to 0x0001, then: sudo systemctl restart pcscd")
	sony.neverSaid("libacsccid1")
	u.must(u.rig.Install(sim.LibCCID))
	u.restart()
	u.start("nfcsec doctor --reader sony").ends(0, "pass  escapes")
}

func readersThatPCSCMisses(s *sandbox) {
	u := s.withUSB(sim.LibCCID, "acr122u", "acr122u")
	u.must(u.rig.Unplug(0))
	u.must(u.rig.Unplug(1))
	u.devices[0].Release, u.devices[1].Product = 0x0204, 0xffff
	u.must(u.rig.Plug(0))
	u.start("nfcsec recv").ends(3, "libccid refuses its firmware, which is older than 2.06\nnfcsec: hint: install ACS's driver")
	u.must(u.rig.Install(sim.ACSCCID))
	u.start("nfcsec doctor").ends(1, "fail  readers      the ACR122U is attached, but pcscd has not taken it")
	u.restart()
	u.must(u.rig.Plug(1))
	u.start("nfcsec doctor").ends(0, "warn  readers      the smart card reader is attached, but no installed driver lists its USB ID, 072f:ffff")
}

func aStaleSequenceNumber(s *sandbox) {
	u := s.withUSB(sim.LibCCID, "acr122u:stale-seq", "acr122u")
	s.write("file", noise(2000))
	u.start("nfcsec recv --reader 1 --role initiator --timeout 5s")
	u.start("nfcsec send --reader 0 --role target file").ends(3, "sudo apt install libacsccid1 && sudo systemctl restart pcscd")
	u.must(u.rig.Install(sim.ACSCCID))
	u.restart()
	receiver := u.start("nfcsec recv --reader 1 --role initiator --out in")
	u.start("nfcsec send --reader 0 --role target file").ends(0, "sent file")
	receiver.ends(0, "")
}

// pcscd powers a card off five seconds after it came, which starts an ACR122U's polling. A stream
// cannot resume, so it must not break at all.
func aCardIsPoweredOff(s *sandbox) {
	u := s.withUSB(sim.LibCCID, "acr122u", "acr122u")
	u.devices[1].Place(passport.New())
	s.until("pcscd to see the card", s.cardSeen)
	receiver := u.start("nfcsec recv --raw --reader 1")
	sender := u.command("nfcsec send --raw --reader 0 -")
	input, err := sender.StdinPipe()
	s.must(err)
	sender.start()
	fmt.Fprint(input, "before,")
	receiver.says("before,")
	time.Sleep(11 * time.Second) // each program that leaves the reader can delay the power-off by five seconds
	fmt.Fprint(input, "after")
	input.Close()
	receiver.ends(0, "before,after")
	sender.ends(0, "")
}
