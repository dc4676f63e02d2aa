package diag

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"nfcsec/internal/sim"
)

const acr122uID = "072f:2200"

// files is the text of a Linux machine's files, by path.
type files map[string]string

func (f files) fs() fstest.MapFS {
	root := fstest.MapFS{}
	for path, text := range f {
		root[path] = &fstest.MapFile{Data: []byte(text + "\n")}
	}
	return root
}

func merge(parts ...files) files {
	all := files{}
	for _, part := range parts {
		maps.Copy(all, part)
	}
	return all
}

const usbDevices = "sys/bus/usb/devices/"

// onUSB is a smart card reader in a port.
func onUSB(port, id string) files {
	vendor, product, _ := strings.Cut(id, ":")
	return files{
		usbDevices + port + "/idVendor":                         vendor,
		usbDevices + port + "/idProduct":                        product,
		usbDevices + port + "/" + port + ":1.0/bInterfaceClass": "0b",
	}
}

func heldByModule(port string) files {
	return files{"sys/bus/usb/drivers/pn533_usb/" + port + ":1.0": ""}
}

func plistPath(folder string) string {
	return "usr/lib/pcsc/drivers/" + folder + "/Contents/Info.plist"
}

// driverFor is an installed driver that lists one USB ID.
func driverFor(folder, id string) files {
	const plist = "<key>ifdVendorID</key><array><string>0x%s</string></array><key>ifdProductID</key><array><string>0x%s</string></array>"
	vendor, product, _ := strings.Cut(strings.ToUpper(id), ":")
	return files{plistPath(folder): fmt.Sprintf(plist, vendor, product)}
}

func TestUnlistedNamesTheObstacle(t *testing.T) {
	const unknownID = "1234:5678"
	acr122u, unknown := onUSB("1-1", acr122uID), onUSB("1-1", unknownID)
	libccid := driverFor(LibCCID, acr122uID)
	firmware := func(version string) files { return files{usbDevices + "1-1/bcdDevice": version} }
	keyboard := merge(unknown, files{usbDevices + "1-1/1-1:1.0/bInterfaceClass": "03"})

	for name, c := range map[string]struct {
		files  files
		listed []string
		want   []Obstacle
	}{
		"it is listed":               {merge(acr122u, libccid), []string{"ACS ACR122U 00 00"}, nil},
		"only a SAM slot is listed":  {merge(acr122u, libccid), []string{"ACS ACR122U 00 01"}, []Obstacle{NotTaken}},
		"no driver":                  {acr122u, nil, []Obstacle{NoDriver}},
		"a kernel module":            {merge(acr122u, heldByModule("1-1")), nil, []Obstacle{KernelModule}},
		"old firmware":               {merge(acr122u, libccid, firmware("0205")), nil, []Obstacle{OldFirmware}},
		"old firmware under acsccid": {merge(acr122u, driverFor(ACSCCID, acr122uID), firmware("0205")), nil, []Obstacle{NotTaken}},
		"new firmware":               {merge(acr122u, libccid, firmware("0206")), nil, []Obstacle{NotTaken}},
		"an unsupported model":       {onUSB("1-1", "054c:06c1"), nil, []Obstacle{Unsupported}},
		"one of two is listed": {
			merge(acr122u, heldByModule("1-1"), onUSB("1-2", acr122uID), libccid), []string{"ACS ACR122U 00 00"}, []Obstacle{KernelModule},
		},
		"no reader":                            {keyboard, nil, nil},
		"unknown, and nothing is listed":       {unknown, nil, []Obstacle{NoDriver}},
		"unknown, and a driver takes it":       {merge(unknown, driverFor(LibCCID, unknownID)), []string{"Any"}, nil},
		"unknown, and no driver takes it":      {merge(unknown, libccid), []string{"Any"}, []Obstacle{NoDriver}},
		"unknown, and the drivers are unknown": {unknown, []string{"Any"}, nil},
	} {
		var got []Obstacle
		m := Machine{System: sim.NewSystem(sim.LibCCID), Root: c.files.fs()}
		for _, e := range m.Unlisted(c.listed) {
			got = append(got, e.Obstacle)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestInstalledReadsADamagedListAsFarAsItGoes(t *testing.T) {
	const plist = "<key>ifdVendorID</key><string>0x072F</string><string>0x054C</string><key>ifdProductID</key><string>0x2200</string><string>0x0D"
	root := files{plistPath(LibCCID): plist, "etc/libccid_Info.plist": ""}.fs()
	d := Installed(root, LibCCID)
	if !d.Lists(acr122uID) || d.Lists("054c:0dc9") || d.Settings != "/etc/libccid_Info.plist" {
		t.Errorf("libccid: %+v", d)
	}
	if d := Installed(root, ACSCCID); d.Settings != "" {
		t.Errorf("acsccid: %+v", d)
	}
}

func TestModuleLoadedMatchesWholeNames(t *testing.T) {
	root := files{"proc/modules": "pn533 45056 1 pn533_usb, Live\nport100 28672 0 - Live"}.fs()
	for module, want := range map[string]bool{"pn533": true, "port100": true, "pn533_usb": false, "port": false} {
		if ModuleLoaded(root, module) != want {
			t.Errorf("%s: want %v", module, want)
		}
	}
}
