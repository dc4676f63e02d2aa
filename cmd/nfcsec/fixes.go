package main

import (
	"cmp"
	"errors"
	"slices"

	"nfcsec/internal/reader"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/udp"
)

// perOS is a fix for Linux, macOS and Windows. The first stands in for any that is empty.
type perOS [3]string

const (
	replug           = "unplug the reader and plug it in again; restarting the machine may not be enough"
	supportedReaders = "any contactless PC/SC reader can be the Initiator, and an ACR122U or a PN532 board can take either role"
	noReaderNeeded   = `"nfcsec demo" and --reader udp:HOST:PORT need none`
)

type readerFix struct {
	code  string
	kinds []error
	fix   perOS
}

var readerFixes = slices.Concat(serialFixes, pcscFixes)

var pcscFixes = []readerFix{
	{"no_library", []error{pcsc.ErrNoLibrary}, perOS{
		"install it and its daemon: sudo apt install pcscd libccid (Fedora: sudo dnf install pcsc-lite pcsc-lite-ccid)",
		"PCSC.framework is part of macOS; check that no sandbox hides it",
		"winscard.dll is part of Windows; editions without it cannot use readers",
	}},
	{"no_service", []error{pcsc.ErrNoService, pcsc.ErrServiceStopped, pcsc.ErrCommunication}, perOS{
		"start the daemon: sudo systemctl enable --now pcscd.socket (install it first with: sudo apt install pcscd)\n" +
			"if it is running, its version differs from the library's: " + restartPCSCD,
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
	{"escapes_off", []error{pcsc.ErrEscapesOff}, perOS{}}, // driverFix has these two
	{"no_escapes", []error{pcsc.ErrNoEscapes}, perOS{}},
	{"reader_hung", []error{pcsc.ErrHung, acr122.ErrLagging, pn532.ErrFailing, pcsc.ErrNotTransacted}, perOS{replug}},
	{"unplugged", []error{pcsc.ErrReaderUnavailable, pcsc.ErrUnknownReader, pcsc.ErrInvalidHandle}, perOS{
		"plug the reader in again; a listener goes on by itself, and a repeated command resumes a file where it broke off",
	}},
	{"no_reader", []error{reader.ErrNoReader}, perOS{
		"plug one in, or try another port or cable if it is in; " + noReaderNeeded,
		"plug one in, or install its maker's driver if it is in; " + noReaderNeeded,
		"plug one in, or if it is in, see that Device Manager has it under Smart card readers; " + noReaderNeeded,
	}},
	{"no_such_reader", []error{reader.ErrNoMatch}, perOS{"give --reader an index or a part of a name from that list"}},
	{"several_readers", []error{reader.ErrSeveral}, perOS{"pick one with --reader and its index, or a part of its name"}},
	{"unsupported_reader", []error{reader.ErrUnsupported}, perOS{
		`"nfcsec readers" lists what is attached; ` + supportedReaders,
	}},
	{"no_route", []error{reader.ErrNoRoute}, perOS{
		"swap the roles with --role on both ends, or leave out --route and --carriage; data flows either way in both roles",
	}},
	{"udp", []error{udp.ErrSocket}, perOS{"check the address, and that no other Target has that port; one end needs --role initiator"}},
}

// readerFix returns the code and the fix for a fault of PC/SC or a reader. doctor shows these too,
// so none sends the user there.
func (a *app) readerFix(err error) (code, fix string) {
	os := map[string]int{"darwin": 1, "windows": 2}[a.system.OS()]
	for _, f := range readerFixes {
		for _, kind := range f.kinds {
			if !errors.Is(err, kind) {
				continue
			}
			if f.code == "no_reader" || f.code == "no_such_reader" || f.code == "unsupported_reader" {
				fix = a.unlistedFix(err) // the reader that was meant may be one that PC/SC misses
			}
			general := cmp.Or(f.fix[os], f.fix[0])
			if fix != "" && f.code != "no_reader" {
				fix = general + "\n" + fix
			}
			return f.code, cmp.Or(fix, a.driverFix(err), general)
		}
	}
	return "reader", replug
}
