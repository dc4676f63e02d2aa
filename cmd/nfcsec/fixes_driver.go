package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"nfcsec/internal/diag"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/reader/catalog"
	"nfcsec/internal/reader/pcsc"
)

// These fixes depend on the reader and the driver at hand.

const (
	// pcscd reads its drivers, and they their settings, only when it starts.
	restartPCSCD = "sudo systemctl restart pcscd"
	unloadModule = "sudo modprobe -r %[1]s && echo 'blacklist %[1]s' | sudo tee /etc/modprobe.d/nfcsec.conf && " + restartPCSCD
)

// driverFix returns "" if the general fix for err is the right one.
func (a *app) driverFix(err error) string {
	e, ok := errors.AsType[*pcsc.ReaderError](err)
	if !ok {
		return ""
	}
	switch model, os := catalog.ModelOf(e.Reader), a.system.OS(); {
	case errors.Is(err, pcsc.ErrHung):
		if model != catalog.ACR122U || !acr122.OutOfSequence(e) {
			return ""
		}
		return "an older ACR122U misnumbers its reply to a long command, and libccid waits for another; ACS's driver takes it\n" +
			a.makersDriver(model) + "\nif that does not help, " + replug
	case errors.Is(err, pcsc.ErrEscapesOff) && os == "windows":
		return allowWindowsEscapes(model)
	case errors.Is(err, pcsc.ErrEscapesOff) && os == "linux":
		settings := cmp.Or(diag.Installed(a.root, diag.LibCCID).Settings, "/etc/libccid_Info.plist")
		fix := fmt.Sprintf("in %s set ifdDriverOptions to 0x0001, then: %s", settings, restartPCSCD)
		if model.ACS {
			fix += "\nor, with no setting, " + a.makersDriver(model)
		}
		return fix
	default:
		return a.makersDriver(model)
	}
}

// limitFix says what a setting of its driver would add to a reader, and how to make it.
func (a *app) limitFix(info reader.Info) string {
	return fmt.Sprintf("escape commands would add %s, and the driver does not pass them\n%s", info.Locked(), a.driverFix(info.Limit))
}

// makersDriver says how to put a model under the driver of its maker.
func (a *app) makersDriver(model *catalog.Model) string {
	os := map[string]string{"darwin": "macOS", "windows": "Windows"}[a.system.OS()]
	switch acs := diag.Installed(a.root, diag.ACSCCID); {
	case os != "" && model.ACS:
		return fmt.Sprintf("install ACS's driver for %s, then plug the reader in again", os)
	case os != "":
		return fmt.Sprintf("install the driver for %s from the reader's maker, if there is one, then plug the reader in again", os)
	case !model.ACS:
		return "use libccid, which has escape commands, and no other driver for this reader: sudo apt install libccid && " + restartPCSCD
	case acs.Lists(model.IDs...):
		return "make pcscd load ACS's driver (libacsccid1), which is installed already: " + restartPCSCD
	case model.ACSSince != "":
		return fmt.Sprintf("install ACS's driver (libacsccid1) in version %s or later, then: %s", model.ACSSince, restartPCSCD)
	}
	return "install ACS's driver: sudo apt install libacsccid1 && " + restartPCSCD
}

func allowWindowsEscapes(model *catalog.Model) string {
	var keys []string
	for _, id := range model.IDs {
		keys = append(keys, "VID_"+strings.Replace(strings.ToUpper(id), ":", "&PID_", 1))
	}
	key, note := "VID_xxxx&PID_xxxx", "Device Manager shows the key's name as the reader's Device instance path"
	if len(keys) > 0 {
		key = keys[0]
	}
	if len(keys) > 1 {
		note = fmt.Sprintf("some units are %s, or have &MI_00 after that; %s", strings.Join(keys[1:], " or "), note)
	}
	return `set the DWORD EscapeCommandEnable to 1 under HKLM\SYSTEM\CurrentControlSet\Enum\USB\` + key + `\<instance>\Device Parameters` +
		"\nand under its subkey WudfUsbccidDriver, then plug the reader in again\n" + note
}

func (a *app) unlisted(listed []string) []*diag.UnlistedError {
	return diag.Machine{System: a.system, Root: a.root}.Unlisted(listed)
}

// unlistedFix explains each reader that is on the USB and that PC/SC does not list.
func (a *app) unlistedFix(err error) string {
	if e, ok := errors.AsType[*diag.UnlistedError](err); ok {
		return a.obstacleFix(e)
	}
	listed, _ := pcsc.List(context.Background(), a.system)
	var fixes []string
	for _, e := range a.unlisted(listed) {
		fixes = append(fixes, e.Error(), a.obstacleFix(e))
	}
	return strings.Join(fixes, "\n")
}

func (a *app) obstacleFix(e *diag.UnlistedError) string {
	switch model := e.Model; {
	case e.Obstacle == diag.Unsupported:
		return "it has no PC/SC driver for Linux; " + supportedReaders
	case e.Obstacle == diag.KernelModule:
		return "free it with: " + fmt.Sprintf(unloadModule, e.Module)
	case e.Obstacle == diag.NotTaken:
		return "stop any program that drives it without PC/SC, as libnfc and nfcpy do, then: " + restartPCSCD +
			"\nthe restart also loads a driver that was installed since pcscd started"
	case model.ACSSince != "":
		return fmt.Sprintf("install libacsccid1 %s or later, or libccid %s or later, then: %s", model.ACSSince, model.LibCCIDSince, restartPCSCD)
	case model.LibCCIDSince != "":
		return fmt.Sprintf("install libccid %s or later, then: %s", model.LibCCIDSince, restartPCSCD)
	case model.ACS && diag.Installed(a.root, diag.ACSCCID).Settings == "":
		return a.makersDriver(model)
	}
	return "install the newest libccid, or a driver from the reader's maker, then: " + restartPCSCD
}
