package main

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"nfcsec/internal/sim"
)

// with gives the machine these readers, in place of its own.
func (m *machine) with(driver sim.Driver, slots ...sim.Slot) {
	m.system = sim.NewSystem(driver, slots...)
}

func (m *machine) model(spec string) sim.Reader {
	r, err := sim.NewReader(m.field, spec)
	if err != nil {
		m.t.Fatal(err)
	}
	return r
}

func (m *machine) file(name, content string) { m.files[name] = &fstest.MapFile{Data: []byte(content)} }

// installs adds a driver that lists these USB IDs.
func (m *machine) installs(bundle string, ids ...string) {
	var vendors, products string
	for _, id := range ids {
		vendors += "<string>0x" + strings.ToUpper(id[:4]) + "</string>\n"
		products += "<string>0x" + strings.ToUpper(id[5:]) + "</string>\n"
	}
	m.file(bundle+".bundle/Contents/Info.plist",
		"<key>ifdVendorID</key><array>"+vendors+"</array><key>ifdProductID</key><array>"+products+"</array><key>ifdFriendlyName</key>")
}

// onUSB adds a device of the class for smart card readers.
func (m *machine) onUSB(id, release string) {
	port := fmt.Sprint("1-", len(m.files))
	dir := "sys/bus/usb/devices/" + port
	m.file(dir+"/idVendor", id[:4]+"\n")
	m.file(dir+"/idProduct", id[5:]+"\n")
	m.file(dir+"/bcdDevice", release+"\n")
	m.file(dir+"/"+port+":1.0/bInterfaceClass", "0b\n")
}

func TestHintFitsTheReaderAndTheDriver(t *testing.T) {
	const libccid, acsccid, restart = "usr/lib/pcsc/drivers/ifd-ccid", "usr/lib/pcsc/drivers/ifd-acsccid", "sudo systemctl restart pcscd"
	for _, tc := range []struct {
		name       string
		driver     sim.Driver
		listed     string // the model in PC/SC, if any
		setUp      func(*machine)
		says, omit []string
	}{
		{"Sony's under libccid", sim.LibCCIDOff, "rc-s300", nil, []string{"ifdDriverOptions", restart}, []string{"ACS", "libacsccid1"}},
		{"an ACR1552U under libccid", sim.LibCCIDOff, "acr1552u", nil, []string{"ifdDriverOptions", "version 1.1.10"}, []string{"apt install"}},
		{"Fedora's paths", sim.LibCCIDOff, "acr122u", func(m *machine) { m.installs("usr/lib64/pcsc/drivers/ifd-ccid", "072f:2200") },
			[]string{"in /usr/lib64/pcsc/drivers/ifd-ccid.bundle/Contents/Info.plist set"}, []string{"/etc/"}},
		{"an ACR1252U on Windows", sim.WindowsOff, "acr1252u", nil, []string{`USB\VID_072F&PID_223B\`, "VID_072F&PID_223E"}, []string{"PID_2200", "sudo"}},
		{"an ACR1552U on Windows", sim.WindowsOff, "acr1552u", nil, []string{`USB\VID_072F&PID_2303\`}, []string{"PID_2200"}},
		{"Sony's on Windows", sim.WindowsOff, "rc-s300", nil, []string{`USB\VID_054C&PID_0DC9\`}, []string{"072F", "ACS"}},
		{"nothing on Windows", sim.Windows, "", nil, []string{"plug one in", "Device Manager"}, []string{"sudo"}},
		{"nothing on Linux", sim.LibCCID, "", nil, []string{"plug one in"}, nil},
		{"an ACR1552U that Debian 12 does not list", sim.ACSCCID, "", func(m *machine) {
			m.installs(libccid, "072f:2200", "054c:2303")
			m.installs(acsccid, "072f:2200")
			m.onUSB("072f:2303", "0100")
		}, []string{"ACR1552U is attached", "072f:2303", "libacsccid1 1.1.10 or later, or libccid 1.5.5", restart}, []string{"plug one in"}},
		{"Sony's with ACS's driver alone", sim.ACSCCID, "", func(m *machine) {
			m.installs(acsccid, "072f:2200")
			m.onUSB("054c:0dc9", "0100")
		},
			[]string{"RC-S300 is attached", "install libccid", restart}, []string{"plug one in", "libacsccid1"}},
		{"old firmware", sim.LibCCID, "", func(m *machine) {
			m.installs(libccid, "072f:2200")
			m.onUSB("072f:2200", "0205")
		},
			[]string{"older than 2.06", "apt install libacsccid1 && " + restart}, []string{"plug one in"}},
		{"another program has it", sim.LibCCID, "", func(m *machine) {
			m.installs(libccid, "072f:2200")
			m.onUSB("072f:2200", "0206")
		},
			[]string{"pcscd has not taken it", "libnfc", restart}, []string{"plug one in", "libacsccid1"}},
		{"an unknown reader", sim.LibCCID, "", func(m *machine) {
			m.installs(libccid, "072f:2200")
			m.onUSB("1234:5678", "0100")
		},
			[]string{"1234:5678", "reader's maker"}, []string{"plug one in", "libacsccid1"}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			twoMachines(t, sim.ACSCCID, func(t *testing.T, here, _ *machine) {
				here.with(tc.driver)
				if tc.listed != "" {
					here.with(tc.driver, here.model(tc.listed))
				}
				if tc.setUp != nil {
					tc.setUp(here)
				}
				statuses := map[string]int{"activate": 3, "doctor": 1}
				if tc.driver == sim.LibCCIDOff || tc.driver == sim.WindowsOff { // it still has the apdu route
					statuses = map[string]int{"activate --carriage protected": 3, "activate": 4, "doctor": 0, "readers": 0}
				}
				for command, status := range statuses {
					out := here.start(command).ends(status, tc.says...)
					for _, wrong := range append(tc.omit, "nfcsec doctor") {
						if strings.Contains(out, wrong) {
							t.Errorf("%s says %q:\n%s", command, wrong, out)
						}
					}
				}
			})
		})
	}
}

func TestHintNamesASecondReaderThatPCSCMisses(t *testing.T) {
	twoMachines(t, sim.LibCCID, func(t *testing.T, here, _ *machine) {
		here.installs("usr/lib/pcsc/drivers/ifd-ccid", "072f:2200", "1050:0407")
		here.onUSB("072f:2200", "0207")
		here.onUSB("1050:0407", "0500") // a security key, whose name in PC/SC is not known
		out := here.start("readers").ends(0) + here.start("doctor").ends(0)
		if strings.Contains(out, "is attached") {
			t.Error(out)
		}
		here.onUSB("072f:2200", "0204")
		here.start("readers").ends(0, "older than 2.06", "libacsccid1")
		here.start("doctor").ends(0, "warn  readers", "older than 2.06", "libacsccid1")
		here.start("recv --reader 1").ends(3, "no such reader", "older than 2.06")
	})
}

func TestHintBlamesTheSequenceNumberOnlyForALongCommandUnderLibccid(t *testing.T) {
	for _, tc := range []struct {
		driver sim.Driver
		hangs  string
		blames bool
	}{{sim.LibCCID, "\xd4\x42", true}, {sim.LibCCID, "\xd4\x4a", false}, {sim.ACSCCID, "\xd4\x42", false}} {
		twoMachines(t, tc.driver, func(t *testing.T, here, there *machine) {
			here.reader.Inject(func(command []byte) sim.Fault {
				if tc.hangs == "\xd4\x42" && len(command) <= 54 {
					return sim.NoFault
				}
				return always(tc.hangs, sim.Hang)(command)
			})
			peer := there.start("activate --role target --timeout 10s")
			// The second finds the reader still hung, and must give the same advice.
			for range 2 {
				out := here.start("activate").ends(3, "stopped answering", "unplug")
				if strings.Contains(out, "libacsccid1") != tc.blames {
					t.Errorf("%+v: %s", tc, out)
				}
			}
			peer.ends(4)
		})
	}
}

func TestPollingThatComesBackIsSurvived(t *testing.T) {
	for _, route := range []string{"raw", "firmware"} {
		for _, roles := range [][2]string{{"initiator", "target"}, {"target", "initiator"}} {
			twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
				t.Chdir(t.TempDir())
				_ = os.WriteFile("file", noise(100_000), 0o600)
				r := here.model("acr122u:slow=5ms").(*sim.ACR122)
				here.with(sim.ACSCCID, r)
				receiver := here.start("recv --out in --route " + route + " --role " + roles[0])
				time.Sleep(time.Second)
				r.PowerCardOff() // while it waits
				time.Sleep(time.Second)
				sender := there.start("send file --role " + roles[1])
				time.Sleep(10 * time.Second)
				r.PowerCardOff() // and in the middle
				sender.ends(0)
				out := receiver.ends(0, "resumed at")
				if strings.Contains(out, "starts there") || r.Parameter() != 0xff {
					t.Errorf("the parameter is %02x after:\n%s", r.Parameter(), out)
				}
			})
		}
	}
}
