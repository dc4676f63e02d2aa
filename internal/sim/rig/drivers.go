package rig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"nfcsec/internal/sim"
)

// systemDrivers is where Debian's pcscd looks for USB drivers, and they for their settings.
const systemDrivers = "/usr/lib/pcsc/drivers"

// ErrNotInstalled means that this machine lacks a package that the USB rig needs.
var ErrNotInstalled = errors.New("not installed")

type bundle struct{ folder, library, debian string }

var (
	libccid = bundle{"ifd-ccid.bundle", "libccid.so", "libccid"}
	acsccid = bundle{"ifd-acsccid.bundle", "libacsccid.so", "libacsccid1"}

	driverOptions = regexp.MustCompile(`(<key>ifdDriverOptions</key>\s*<string>)[^<]*`)
)

// CheckUSB fails with ErrNotInstalled unless this machine has all that StartUSB needs for a driver.
func CheckUSB(driver sim.Driver) error {
	err := cmp.Or(need(libccid.path(systemDrivers), libccid.debian),
		need("/usr/include/libusb-1.0/libusb.h", "libusb-1.0-0-dev"), need("/usr/include/usb.h", "libusb-dev"))
	if err == nil && driver == sim.ACSCCID {
		return need(acsccid.path(systemDrivers), acsccid.debian)
	}
	return err
}

func need(path, debian string) error {
	if _, err := os.Stat(path); err != nil {
		return fmt.Errorf("the package %s is %w (there is no %s)", debian, ErrNotInstalled, path)
	}
	return nil
}

func (b bundle) path(drivers string) string {
	return filepath.Join(drivers, b.folder, "Contents/Linux", b.library)
}

// Install gives the rig's pcscd a driver. Like a real one, it takes no notice until it restarts.
// acsccid comes beside libccid as that is installed, which then drives the readers of other makers.
func (u *USB) Install(driver sim.Driver) error {
	if err := CheckUSB(driver); err != nil {
		return err
	}
	switch driver {
	case sim.LibCCID:
		return libccid.copyTo(u.drivers(), "0x0001")
	case sim.LibCCIDOff:
		return libccid.copyTo(u.drivers(), "0x0000")
	case sim.ACSCCID:
		return cmp.Or(libccid.copyTo(u.drivers(), "0x0000"), acsccid.copyTo(u.drivers(), "0x0000"))
	}
	return errors.New("that driver is not one for pcscd")
}

// copyTo copies the bundle, and changes nothing in it but the one setting.
func (b bundle) copyTo(drivers, options string) error {
	settings := filepath.Join(b.folder, "Contents/Info.plist")
	plist, plistErr := os.ReadFile(filepath.Join(systemDrivers, settings))
	library, libraryErr := os.ReadFile(b.path(systemDrivers))
	if err := cmp.Or(plistErr, libraryErr); err != nil {
		return err
	}
	os.Remove(b.path(drivers)) // a running pcscd has the old file mapped
	return cmp.Or(
		os.MkdirAll(filepath.Dir(b.path(drivers)), 0o755),
		os.WriteFile(b.path(drivers), library, 0o644),
		os.WriteFile(filepath.Join(drivers, settings), driverOptions.ReplaceAll(plist, []byte("${1}"+options)), 0o644),
	)
}
