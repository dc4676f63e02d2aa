package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
	"nfcsec/internal/sim/passport"
)

func (m *machine) attachUSB(vendor, product, module string) {
	m.reader.Unplug()
	m.files["sys/bus/usb/devices/1-2/idVendor"] = &fstest.MapFile{Data: []byte(vendor + "\n")}
	m.files["sys/bus/usb/devices/1-2/idProduct"] = &fstest.MapFile{Data: []byte(product + "\n")}
	m.files["sys/bus/usb/drivers/"+module+"/1-2:1.0"] = &fstest.MapFile{}
}

func activateBoth(here, there *machine) {
	here.t.Helper()
	target := here.start("activate --role target")
	there.start("activate").ends(0)
	target.ends(0, "fingerprint")
}

// Each case is a kind of trouble that owners of these readers have reported in public.
func TestTroublesThatUsersReport(t *testing.T) {
	for _, tc := range []struct {
		name   string
		driver sim.Driver
		test   func(t *testing.T, here, there *machine)
	}{
		{"the kernel holds the reader", sim.ACSCCID, func(t *testing.T, here, _ *machine) {
			here.attachUSB("072f", "2200", "pn533_usb")
			here.start("recv").ends(3, "modprobe -r pn533_usb", "blacklist pn533_usb")
			if out := here.start("doctor").ends(1, "fail  modules", "fail  readers"); strings.Count(out, "modprobe -r pn533_usb") != 1 {
				t.Errorf("the fix is not there once:\n%s", out)
			}
		}},
		{"escapes are off in libccid", sim.LibCCIDOff, func(_ *testing.T, here, _ *machine) {
			here.start("recv --role target").ends(3, "/etc/libccid_Info.plist", "ifdDriverOptions to 0x0001", "restart pcscd")
			here.start("doctor --role target").ends(1, "fail  escapes")
		}},
		{"it opens only with a tag on it", sim.LibCCIDOff, func(_ *testing.T, here, _ *machine) {
			here.reader.Place(passport.New())
			here.start("recv --role target").ends(3, "refuses escape commands", "ifdDriverOptions")
		}},
		{"Windows says incorrect function", sim.WindowsOff, func(_ *testing.T, here, _ *machine) {
			here.start("recv --role target").ends(3, "EscapeCommandEnable", `VID_072F&PID_2200`, "plug the reader in again")
		}},
		{"macOS refuses a direct connection with no protocol", sim.MacACS, func(t *testing.T, here, there *machine) {
			activateBoth(here, there)
			if pcsc.Protocols("darwin", pcsc.Direct) != 3 {
				t.Error("T=0 and T=1 are not offered")
			}
		}},
		{"Windows refuses a direct connection with one", sim.Windows, func(t *testing.T, _, _ *machine) {
			if pcsc.Protocols("windows", pcsc.Direct) != 0 {
				t.Error("a protocol is offered")
			}
		}},
		{"the escape code differs by system", sim.Windows, func(_ *testing.T, here, there *machine) { activateBoth(here, there) }},
		{"listening returns no bytes", sim.LibCCID, func(_ *testing.T, here, there *machine) {
			target := here.start("activate --role target")
			time.Sleep(42 * time.Second)
			there.start("activate").ends(0)
			target.ends(0)
		}},
		{"a phone activates the Target and drops it", sim.ACSCCID, func(t *testing.T, here, there *machine) {
			target := here.start("recv --timeout 10s")
			time.Sleep(time.Second)
			d, _ := reader.Open(t.Context(), reader.Host{PCSC: there.system}, "0", nil)
			defer d.Close()
			ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
			defer cancel()
			if conn, err := d.Connect(ctx, link.Initiator, reader.Firmware, link.Options{}); err == nil {
				conn.Close()
			}
			target.ends(4, "a peer that did not announce NFC-SEC left")
		}},
		{"polling stays off", sim.ACSCCID, func(t *testing.T, here, _ *machine) {
			blocked := here.start("recv")
			time.Sleep(time.Second)
			during := here.reader.Parameter()
			blocked.interrupt()
			blocked.ends(130)
			if during != 0x7f || here.reader.Parameter() != 0xff {
				t.Errorf("the parameter was %02x, and is %02x", during, here.reader.Parameter())
			}
			here.reader.Dirty()
			here.start("doctor").ends(0, "warn  firmware", "readers --reset")
			if here.reader.Parameter() != 0x7f {
				t.Error("doctor changed the reader")
			}
			here.start("readers --reset").ends(0)
			if here.reader.Parameter() != 0xff {
				t.Error("--reset left the polling off")
			}
		}},
		{"replies do not match commands", sim.ACSCCID, func(_ *testing.T, here, there *machine) {
			here.reader.Inject(once("\xd4\x12", sim.Late))
			activateBoth(here, there)
		}},
		{"63 7F is not 61 7F", sim.ACSCCID, func(t *testing.T, here, _ *machine) {
			here.reader.Inject(always("\xd4", sim.ChipRejects))
			if out := here.start("recv -v").ends(3, "the chip rejected the command (637F)"); strings.Contains(out, "ffc0") {
				t.Error("GET RESPONSE was sent")
			}
		}},
		{"it matters which firmware it is", sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
			here.start("doctor").ends(0, "firmware ACR122U207, chip PN532 v1.4")
		}},
		{"it is dead until replugged", sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
			here.reader.Inject(once("\xd4\x8c", sim.Hang))
			here.start("recv --timeout 0").ends(3, "has stopped answering", "unplug the reader")
		}},
		{"it works only as root", sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
			here.system.Restart(pcsc.ErrSecurityViolation)
			here.start("recv").ends(3, "access_pcsc", "access_card", "subject.user")
			here.start("doctor").ends(1, "pass  daemon", "fail  permission")
		}},
		{"Windows stops the service with the last reader", sim.Windows, func(_ *testing.T, here, there *machine) {
			here.system.Restart(pcsc.ErrServiceStopped)
			here.start("readers").ends(3, "when no reader is attached")
			here.system.Restart(nil)
			activateBoth(here, there)
		}},
		{"an RC-S380 is not seen", sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
			here.attachUSB("054c", "06c3", "port100")
			here.start("readers").ends(3, "RC-S380 is attached, and that model is unsupported")
		}},
		{"there is no PC/SC library", sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
			here.system.Restart(pcsc.ErrNoLibrary)
			here.start("recv").ends(3, "apt install pcscd")
			here.start("doctor").ends(1, "fail  library", "pass  settings")
			here.start("demo --pid 2").ends(0)
		}},
	} {
		t.Run(tc.name, func(t *testing.T) { twoMachines(t, tc.driver, tc.test) })
	}
}

func TestListenerOutlivesItsReaderAndItsPeers(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		listener := here.start("recv --keep-listening --timeout 5s --out -")
		troubles := []func(){
			func() {
				here.reader.Unplug()
				time.Sleep(time.Minute)
				here.reader.Replug()
			},
			func() {
				here.system.Restart(pcsc.ErrNoService)
				time.Sleep(time.Minute)
				here.system.Restart(nil)
			},
			func() {
				here.reader.Inject(once("\xd4", sim.Hang))
				time.Sleep(time.Minute)
				here.reader.Replug()
			},
			func() {
				here.reader.Inject(always("\xd4", sim.Short))
				time.Sleep(time.Minute)
				here.reader.Inject(nil)
			},
			func() { here.reader.Inject(once("\xd4\x88", sim.Late)) },
			func() { there.start("conform -q --pid 2").ends(0) },
			func() { // a peer that polls for ever
				d, _ := reader.Open(t.Context(), reader.Host{PCSC: there.system}, "0", nil)
				defer d.Close()
				time.Sleep(time.Second)
				ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
				defer cancel()
				conn, err := d.Connect(ctx, link.Initiator, reader.Raw, link.Options{})
				if err != nil {
					t.Fatal(err)
				}
				defer conn.Close()
				_, _ = conn.Receive(ctx)
				if ctx.Err() != nil {
					t.Fatal("the listener never dropped a peer that only polls")
				}
			},
		}
		var texts []string
		for i, trouble := range troubles {
			time.Sleep(time.Second)
			trouble()
			texts = append(texts, fmt.Sprint("survived", i))
			there.start("send --text " + texts[i]).ends(0)
		}
		listener.interrupt()
		listener.ends(130, texts...)
	})
}

func TestRawDataEndsOnlyAtItsEnd(t *testing.T) {
	for _, roles := range [][2]string{{"initiator", "target"}, {"target", "initiator"}} {
		twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
			idle, w := io.Pipe()
			defer w.Close()
			there.stdin = idle
			for _, senderLeaves := range []bool{true, false} {
				sender, receiver := there.start("send --raw - --role "+roles[0]), here.start("recv --raw --role "+roles[1])
				time.Sleep(10 * time.Second)
				leaving, staying := sender, receiver
				if !senderLeaves {
					leaving, staying = receiver, sender
				}
				leaving.interrupt()
				leaving.ends(130)
				staying.ends(4)
			}
		})
	}
}

func TestLinkLossMakesBothEndsWait(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		withFile(t, 100_000)
		cutOnce := func() {
			frames := 0
			here.field.SetNoise(func() sim.Fate {
				frames++
				if frames == 600 {
					return sim.Cut
				}
				return sim.Arrives
			})
		}
		cutOnce()
		receiver := here.start("recv --out in")
		there.start("send file").ends(0, "waiting for the next touch", "resumed at 4")
		receiver.ends(0, "waiting for the next touch", "resumed at 4")

		cutOnce()
		receiver = here.start("recv --out other")
		there.start("send file --timeout 500ms").ends(4, "run the same two commands again")
		there.start("send --text instead").ends(0)
		receiver.ends(4, `"file" is missing`)

		cutOnce()
		receiver = here.start("recv --out -")
		there.start("send file").ends(4, "the data is incomplete")
		receiver.ends(4, "the data is incomplete")
	})
}
