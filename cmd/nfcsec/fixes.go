package main

import (
	"cmp"
	"errors"
	"fmt"

	"nfcsec/internal/diag"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/udp"
)

// perOS is a fix for Linux, macOS and Windows. The first stands in for any that is empty.
type perOS [3]string

const replug = "unplug the reader and plug it in again; restarting the machine may not be enough"

var readerFixes = []struct {
	code  string
	kinds []error
	fix   perOS
}{
	{"no_library", []error{pcsc.ErrNoLibrary}, perOS{
		"install it and its daemon: sudo apt install pcscd libccid (Fedora: sudo dnf install pcsc-lite pcsc-lite-ccid)",
		"PCSC.framework is part of macOS; check that no sandbox hides it",
		"winscard.dll is part of Windows; editions without it cannot use readers",
	}},
	{"no_service", []error{pcsc.ErrNoService, pcsc.ErrServiceStopped, pcsc.ErrCommunication}, perOS{
		"start the daemon: sudo systemctl enable --now pcscd.socket (install it first with: sudo apt install pcscd)\n" +
			"if it is running, its version differs from the library's: sudo systemctl restart pcscd",
		"plug the reader in again, which starts the service",
		"Windows stops the service when no reader is attached: plug one in, or run: sc start SCardSvr",
	}},
	{"forbidden", []error{pcsc.ErrSecurityViolation}, perOS{
		"polkit admits only active local logins; to admit one user, save this as /etc/polkit-1/rules.d/50-pcsc.rules:\n" +
			`  polkit.addRule(function(action, subject) {` + "\n" +
			`    if ((action.id == "org.debian.pcsc-lite.access_pcsc" || action.id == "org.debian.pcsc-lite.access_card") &&` + "\n" +
			`        subject.user == "YOUR_USER") return polkit.Result.YES;` + "\n  });",
		"a sandbox or a device policy forbids smart cards for this program",
		"a group policy, or a remote session, keeps this user from the readers",
	}},
	{"reader_busy", []error{pcsc.ErrSharingViolation, pcsc.ErrCardReset}, perOS{
		"stop the other program, such as another nfcsec or GnuPG's scdaemon (gpgconf --kill scdaemon), or pick another --reader",
	}},
	{"escapes_off", []error{pcsc.ErrEscapesOff}, perOS{
		"in /etc/libccid_Info.plist set ifdDriverOptions to 0x0001, then: sudo systemctl restart pcscd\n" +
			"or install ACS's driver, which needs no setting: sudo apt install libacsccid1",
		"install ACS's driver for macOS, then plug the reader in again",
		`set the DWORD EscapeCommandEnable to 1 under HKLM\SYSTEM\CurrentControlSet\Enum\USB\VID_072F&PID_2200\<instance>\Device Parameters` + "\n" +
			"(other models have other IDs) and under its subkey WudfUsbccidDriver, then plug the reader in again",
	}},
	{"no_escapes", []error{pcsc.ErrNoEscapes}, perOS{"install a driver that has them, such as ACS's own (on Debian: libacsccid1)"}},
	{"reader_hung", []error{pcsc.ErrHung, acr122.ErrLagging, pn532.ErrFailing, pcsc.ErrNotTransacted}, perOS{replug}},
	{"unplugged", []error{pcsc.ErrReaderUnavailable, pcsc.ErrUnknownReader, pcsc.ErrInvalidHandle}, perOS{
		"plug the reader in again and repeat the command; a file resumes where it broke off",
	}},
	{"no_reader", []error{reader.ErrNoReader}, perOS{
		`plug one in, and run "nfcsec doctor" if it is not found; "nfcsec demo" and --reader udp:HOST:PORT need none`,
	}},
	{"no_such_reader", []error{reader.ErrNoMatch}, perOS{"give --reader an index or a part of a name from that list"}},
	{"several_readers", []error{reader.ErrSeveral}, perOS{"pick one with --reader and its index, or a part of its name"}},
	{"unsupported_reader", []error{reader.ErrUnsupported}, perOS{
		`"nfcsec readers" lists what is attached; the ACR122U takes both roles, and the ACR1252U, ACR1552U and RC-S300 the Initiator's`,
	}},
	{"no_route", []error{reader.ErrNoRoute}, perOS{
		"swap the roles with --role on both ends, or leave out --route and --carriage; data flows either way in both roles",
	}},
	{"udp", []error{udp.ErrSocket}, perOS{"check the address, and that no other Target has that port; one end needs --role initiator"}},
}

// readerFix returns the code and the fix for a fault of PC/SC or a reader.
func (a *app) readerFix(err error) (code, fix string) {
	os := map[string]int{"darwin": 1, "windows": 2}[a.system.OS()]
	for _, f := range readerFixes {
		for _, kind := range f.kinds {
			if !errors.Is(err, kind) {
				continue
			}
			if f.code == "no_reader" {
				return f.code, cmp.Or(a.usbFix(), f.fix[0])
			}
			return f.code, cmp.Or(f.fix[os], f.fix[0])
		}
	}
	return "reader", replug + `; "nfcsec doctor" checks the rest`
}

const unloadModule = "sudo modprobe -r %[1]s && echo 'blacklist %[1]s' | sudo tee /etc/modprobe.d/nfcsec.conf && sudo systemctl restart pcscd"

// usbFix explains a reader that is on the USB and that PC/SC does not list.
func (a *app) usbFix() string {
	for _, r := range diag.USBReaders(a.root) {
		switch {
		case r.Unsupported:
			return fmt.Sprintf("a %s is attached, and that model is unsupported: it has no PC/SC driver that can run NFC-DEP", r.Model)
		case r.Module != "":
			return fmt.Sprintf("an %s is attached, but the kernel module %s holds it; free it with:\n  %s", r.Model, r.Module, fmt.Sprintf(unloadModule, r.Module))
		}
	}
	return ""
}
