package diag

import (
	"cmp"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"nfcsec/internal/reader"
	"nfcsec/internal/reader/catalog"
)

// The functions here read a Linux machine's files under root. Only tests pass another root than "/".

// A Driver is one of pcscd's USB drivers.
type Driver struct {
	// Settings is the path of its Info.plist, and empty if it is not installed.
	Settings string
	ids      []string
}

// Lists reports whether the driver takes a reader with any of these USB IDs.
func (d Driver) Lists(ids ...string) bool {
	return slices.ContainsFunc(ids, func(id string) bool { return slices.Contains(d.ids, id) })
}

// The folders of the drivers.
const (
	LibCCID   = "ifd-ccid.bundle"
	ACSCCID   = "ifd-acsccid.bundle"
	anyDriver = "*.bundle"
)

// Installed returns the driver in a folder.
func Installed(root fs.FS, folder string) (d Driver) {
	for _, drivers := range []string{"usr/lib*/pcsc/drivers", "usr/local/lib*/pcsc/drivers"} {
		found, _ := fs.Glob(root, path.Join(drivers, folder, "Contents/Info.plist"))
		for _, settings := range found {
			plist := readText(root, settings)
			vendors, products := plistNumbers(plist, "ifdVendorID"), plistNumbers(plist, "ifdProductID")
			for i := range min(len(vendors), len(products)) {
				d.ids = append(d.ids, vendors[i]+":"+products[i])
			}
			d.Settings = cmp.Or(d.Settings, "/"+settings)
		}
	}
	const debianSettings = "etc/libccid_Info.plist" // the file in the folder is a link to it
	_, err := fs.Stat(root, debianSettings)
	if err == nil && folder == LibCCID {
		d.Settings = "/" + debianSettings
	}
	return d
}

var plistNumber = regexp.MustCompile(`<string>0x([0-9a-f]{4})</string>`)

func plistNumbers(plist, key string) (numbers []string) {
	_, value, _ := strings.Cut(plist, "<key>"+key+"</key>")
	value, _, _ = strings.Cut(value, "<key>")
	for _, match := range plistNumber.FindAllStringSubmatch(strings.ToLower(value), -1) {
		numbers = append(numbers, match[1])
	}
	return numbers
}

func readText(root fs.FS, name ...string) string {
	b, _ := fs.ReadFile(root, path.Join(name...))
	return strings.TrimSpace(string(b))
}

// An Obstacle keeps a reader on the USB out of PC/SC. The more certain come first.
type Obstacle int

const (
	Unsupported Obstacle = iota
	KernelModule
	NoDriver
	OldFirmware // libccid refuses an ACR122U below 2.06, and ACS's driver is not installed
	// NotTaken is all that is left: pcscd started before its driver was installed, or another program has it.
	NotTaken
)

// An UnlistedError is a reader that is on the USB, and that PC/SC does not list.
type UnlistedError struct {
	Model    *catalog.Model
	ID       string
	Obstacle Obstacle
	Module   string // with KernelModule
}

func (e *UnlistedError) Error() string {
	what := cmp.Or(e.Model.Name, "smart card reader "+e.ID)
	switch e.Obstacle {
	case Unsupported:
		return fmt.Sprintf("the %s is attached, and that model is unsupported", what)
	case KernelModule:
		return fmt.Sprintf("the %s is attached, but the kernel module %s holds it", what, e.Module)
	case NoDriver:
		return fmt.Sprintf("the %s is attached, but no installed driver lists its USB ID, %s", cmp.Or(e.Model.Name, "smart card reader"), e.ID)
	case OldFirmware:
		return fmt.Sprintf("the %s is attached, but libccid refuses its firmware, which is older than 2.06", what)
	}
	return fmt.Sprintf("the %s is attached, but pcscd has not taken it", what)
}

func (e *UnlistedError) Unwrap() error { return reader.ErrNoReader }

// Unlisted returns the readers on the USB that are missing from PC/SC's list. Only Linux shows them.
func (m Machine) Unlisted(listed []string) (missing []*UnlistedError) {
	if m.System.OS() != "linux" {
		return nil
	}
	count := map[*catalog.Model]int{}
	for _, i := range reader.Matching(listed, "") {
		count[catalog.ModelOf(listed[i])]++
	}
	// If two of one model are attached and one is listed, it is the one with the least certain obstacle.
	attached := usbReaders(m.Root)
	slices.SortStableFunc(attached, func(a, b *UnlistedError) int { return cmp.Compare(b.Obstacle, a.Obstacle) })
	for _, r := range attached {
		if count[r.Model] > 0 {
			count[r.Model]--
			continue
		}
		if len(listed) > 0 && m.mayHaveAnyName(r) {
			continue
		}
		missing = append(missing, r)
	}
	return missing
}

// mayHaveAnyName reports whether a reader of an unknown model could be in PC/SC's list. It cannot if
// the installed drivers were found, and none of them takes it.
func (m Machine) mayHaveAnyName(r *UnlistedError) bool {
	if r.Model.Name != "" {
		return false
	}
	driversFound := Installed(m.Root, anyDriver).Settings != ""
	return r.Obstacle != NoDriver || !driversFound
}

// usbReaders returns every reader on the USB, with what would keep it out of PC/SC.
func usbReaders(root fs.FS) (found []*UnlistedError) {
	devices, _ := fs.Glob(root, "sys/bus/usb/devices/*")
	for _, device := range devices {
		id := readText(root, device, "idVendor") + ":" + readText(root, device, "idProduct")
		r := &UnlistedError{Model: catalog.ModelOf(id), ID: id, Obstacle: NotTaken, Module: boundModule(root, path.Base(device))}
		switch {
		case r.Model.Name == "" && !hasCCID(root, device):
			continue
		case r.Model.Unsupported:
			r.Obstacle = Unsupported
		case r.Module != "":
			r.Obstacle = KernelModule
		case !Installed(root, anyDriver).Lists(id):
			r.Obstacle = NoDriver
		case r.Model == catalog.ACR122U && olderThanLibCCIDTakes(root, device) && !Installed(root, ACSCCID).Lists(id):
			r.Obstacle = OldFirmware
		}
		found = append(found, r)
	}
	return found
}

// olderThanLibCCIDTakes reports whether an ACR122U's firmware is known to be below 2.06.
func olderThanLibCCIDTakes(root fs.FS, device string) bool {
	firmware := readText(root, device, "bcdDevice")
	return firmware != "" && firmware < "0206"
}

// hasCCID reports whether a USB device has an interface of the smart card class.
func hasCCID(root fs.FS, device string) bool {
	interfaces, _ := fs.Glob(root, path.Join(device, path.Base(device)+":*"))
	return slices.ContainsFunc(interfaces, func(dir string) bool { return readText(root, dir, "bInterfaceClass") == "0b" })
}

// boundModule names the kernel's own NFC driver, if that holds a device.
func boundModule(root fs.FS, device string) string {
	for _, module := range []string{"pn533_usb", "port100"} {
		if bound, _ := fs.Glob(root, path.Join("sys/bus/usb/drivers", module, device+":*")); len(bound) > 0 {
			return module
		}
	}
	return ""
}

// ModuleLoaded reports whether a Linux kernel module is loaded.
func ModuleLoaded(root fs.FS, module string) bool {
	modules, _ := fs.ReadFile(root, "proc/modules")
	return strings.Contains("\n"+string(modules), "\n"+module+" ")
}
