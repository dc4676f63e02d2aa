package diag

import (
	"io/fs"
	"path"
	"strings"
)

// USBReader is a reader on a Linux machine's USB that PC/SC is known to miss.
type USBReader struct {
	Model string
	// Module is the kernel's own NFC driver, if that holds the reader.
	Module string
	// Unsupported is set if freeing the reader would not help.
	Unsupported bool
}

var usbModels = map[string]USBReader{
	"072f:2200": {Model: "ACR122U"},
	"04e6:5591": {Model: "SCL3711", Unsupported: true},
	"04cc:2533": {Model: "NXP PN533", Unsupported: true},
	"054c:02e1": {Model: "Sony RC-S330", Unsupported: true},
	"054c:06c1": {Model: "Sony RC-S380", Unsupported: true},
	"054c:06c3": {Model: "Sony RC-S380", Unsupported: true},
}

// USBReaders looks through sysfs under root, which is the file system's own but in tests.
func USBReaders(root fs.FS) (found []USBReader) {
	read := func(dir, name string) string {
		b, _ := fs.ReadFile(root, path.Join(dir, name))
		return strings.TrimSpace(string(b))
	}
	devices, _ := fs.Glob(root, "sys/bus/usb/devices/*")
	for _, device := range devices {
		r, known := usbModels[read(device, "idVendor")+":"+read(device, "idProduct")]
		if !known {
			continue
		}
		for _, module := range []string{"pn533_usb", "port100"} {
			if bound, _ := fs.Glob(root, path.Join("sys/bus/usb/drivers", module, path.Base(device)+":*")); len(bound) > 0 {
				r.Module = module
			}
		}
		found = append(found, r)
	}
	return found
}

// ModuleLoaded reports whether a Linux kernel module is loaded.
func ModuleLoaded(root fs.FS, module string) bool {
	modules, _ := fs.ReadFile(root, "proc/modules")
	return strings.Contains("\n"+string(modules), "\n"+module+" ")
}
