package explain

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

// The hints in this file depend on the readers and drivers of the machine. doctor shows them too,
// so none sends the user to doctor.

// PollingOffHint is the hint for reader.ErrPollingOff.
const PollingOffHint = `another program left its polling off, so it sees no tags; run "nfcsec readers --reset"`

const (
	hintReplug       = "unplug the reader and plug it in again; restarting the machine may not be enough"
	supportedReaders = "any contactless PC/SC reader can be the Initiator, and an ACR122U or a PN532 board can take either role"
	// pcscd reads its drivers, and they read their settings, only when it starts.
	restartPCSCD = "sudo systemctl restart pcscd"

	polkitRule = `  polkit.addRule(function(action, subject) {
    if ((action.id == "org.debian.pcsc-lite.access_pcsc" || action.id == "org.debian.pcsc-lite.access_card") &&
        subject.user == "YOUR_USER") return polkit.Result.YES;
  });`
)

func kernelModuleHint(err error, _ Context) string {
	e, _ := errors.AsType[*diag.ModuleError](err)
	return unloadCommand(e.Module)
}

func unloadCommand(module string) string {
	return fmt.Sprintf("sudo modprobe -r %[1]s && echo 'blacklist %[1]s' | sudo tee /etc/modprobe.d/nfcsec.conf && %[2]s", module, restartPCSCD)
}

func hungHint(err error, c Context) string {
	e, ok := errors.AsType[*pcsc.ReaderError](err)
	if !ok {
		return hintReplug
	}
	model := catalog.ModelOf(e.Reader)
	if model != catalog.ACR122U || !acr122.OutOfSequence(e) {
		return hintReplug
	}
	return "an older ACR122U misnumbers its reply to a long command, and libccid waits for another; ACS's driver takes it\n" +
		makersDriverHint(model, c) + "\nif that does not help, " + hintReplug
}

// LimitHint says what escape commands would add to a reader whose driver does not pass them, and
// how to get them.
func LimitHint(info reader.Info, c Context) string {
	return fmt.Sprintf("escape commands would add %s, and the driver does not pass them\n%s", info.Locked(), escapesHint(info.Limit, c))
}

// escapesHint says how to get escape commands: by a setting of the driver, or from another driver.
func escapesHint(err error, c Context) string {
	var name string
	if e, ok := errors.AsType[*pcsc.ReaderError](err); ok {
		name = e.Reader
	}
	model := catalog.ModelOf(name)
	if errors.Is(err, pcsc.ErrEscapesOff) {
		switch c.System.OS() {
		case "windows":
			return windowsEscapesHint(model)
		case "linux":
			return libccidEscapesHint(model, c)
		}
	}
	return makersDriverHint(model, c)
}

func libccidEscapesHint(model *catalog.Model, c Context) string {
	settings := cmp.Or(diag.Installed(c.Root, diag.LibCCID).Settings, "/etc/libccid_Info.plist")
	hint := fmt.Sprintf("in %s set ifdDriverOptions to 0x0001, then: %s", settings, restartPCSCD)
	if model.ACS {
		hint += "\nor, with no setting, " + makersDriverHint(model, c)
	}
	return hint
}

func windowsEscapesHint(model *catalog.Model) string {
	var keys []string
	for _, id := range model.IDs {
		vendor, product, _ := strings.Cut(strings.ToUpper(id), ":")
		keys = append(keys, "VID_"+vendor+"&PID_"+product)
	}
	key := "VID_xxxx&PID_xxxx"
	if len(keys) > 0 {
		key = keys[0]
	}
	note := "Device Manager shows the key's name as the reader's Device instance path"
	if len(keys) > 1 {
		note = fmt.Sprintf("some units are %s, or have &MI_00 after that; %s", strings.Join(keys[1:], " or "), note)
	}
	return `set the DWORD EscapeCommandEnable to 1 under HKLM\SYSTEM\CurrentControlSet\Enum\USB\` + key + `\<instance>\Device Parameters` +
		"\nand under its subkey WudfUsbccidDriver, then plug the reader in again\n" + note
}

// makersDriverHint says how to put a model under the driver of its maker.
func makersDriverHint(model *catalog.Model, c Context) string {
	switch c.System.OS() {
	case "darwin":
		return installDriverHint(model, "macOS")
	case "windows":
		return installDriverHint(model, "Windows")
	}
	switch {
	case !model.ACS:
		return "use libccid, which has escape commands, and no other driver for this reader: sudo apt install libccid && " + restartPCSCD
	case diag.Installed(c.Root, diag.ACSCCID).Lists(model.IDs...):
		return "make pcscd load ACS's driver (libacsccid1), which is installed already: " + restartPCSCD
	case model.ACSSince != "":
		return fmt.Sprintf("install ACS's driver (libacsccid1) in version %s or later, then: %s", model.ACSSince, restartPCSCD)
	}
	return "install ACS's driver: sudo apt install libacsccid1 && " + restartPCSCD
}

func installDriverHint(model *catalog.Model, system string) string {
	if model.ACS {
		return fmt.Sprintf("install ACS's driver for %s, then plug the reader in again", system)
	}
	return fmt.Sprintf("install the driver for %s from the reader's maker, if there is one, then plug the reader in again", system)
}

func noReaderHint(err error, c Context) string {
	if hint := unlistedReadersHint(err, c); hint != "" {
		return hint
	}
	plugIn := perOS{
		linux:   "plug one in, or try another port or cable if it is in",
		macOS:   "plug one in, or install its maker's driver if it is in",
		windows: "plug one in, or if it is in, see that Device Manager has it under Smart card readers",
	}
	return plugIn.hint(err, c) + `; "nfcsec demo" and --reader udp:HOST:PORT need none`
}

// withUnlistedReaders follows hint with the readers that PC/SC misses, as the user may have meant
// one of those.
func withUnlistedReaders(hint string) hinter {
	return func(err error, c Context) string {
		if unlisted := unlistedReadersHint(err, c); unlisted != "" {
			return hint + "\n" + unlisted
		}
		return hint
	}
}

// unlistedReadersHint explains each reader that is on the USB and that PC/SC does not list. It is
// empty if there is none.
func unlistedReadersHint(err error, c Context) string {
	if e, ok := errors.AsType[*diag.UnlistedError](err); ok {
		return UnlistedHint(e, c)
	}
	listed, _ := pcsc.List(context.Background(), c.System) // if PC/SC fails, it lists none
	machine := diag.Machine{System: c.System, Root: c.Root}
	var lines []string
	for _, e := range machine.Unlisted(listed) {
		lines = append(lines, e.Error(), UnlistedHint(e, c))
	}
	return strings.Join(lines, "\n")
}

// UnlistedHint says how to make PC/SC list a reader that is on the USB.
func UnlistedHint(e *diag.UnlistedError, c Context) string {
	switch e.Obstacle {
	case diag.Unsupported:
		return "it has no PC/SC driver for Linux; " + supportedReaders
	case diag.KernelModule:
		return "free it with: " + unloadCommand(e.Module)
	case diag.NotTaken:
		return "stop any program that drives it without PC/SC, as libnfc and nfcpy do, then: " + restartPCSCD +
			"\nthe restart also loads a driver that was installed since pcscd started"
	}
	model := e.Model
	switch {
	case model.ACSSince != "":
		return fmt.Sprintf("install libacsccid1 %s or later, or libccid %s or later, then: %s", model.ACSSince, model.LibCCIDSince, restartPCSCD)
	case model.LibCCIDSince != "":
		return fmt.Sprintf("install libccid %s or later, then: %s", model.LibCCIDSince, restartPCSCD)
	case model.ACS && diag.Installed(c.Root, diag.ACSCCID).Settings == "":
		return makersDriverHint(model, c)
	}
	return "install the newest libccid, or a driver from the reader's maker, then: " + restartPCSCD
}
