package diag

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"nfcsec/internal/link"
	"nfcsec/internal/reader"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/trace"
)

// Status is how a Check came out.
type Status string

const (
	Pass Status = "pass"
	Warn Status = "warn"
	Fail Status = "fail"
)

// Check is one finding about this machine or its settings.
type Check struct {
	Name   string
	Status Status
	Detail string
	// Err is the trouble behind a warning or a failure, from which the command picks a fix.
	Err error
}

func passed(name, detail string) Check { return Check{Name: name, Status: Pass, Detail: detail} }

// Failed is the Check for an error.
func Failed(name string, err error) Check {
	return Check{Name: name, Status: Fail, Detail: err.Error(), Err: err}
}

func warned(name string, err error) Check {
	return Check{Name: name, Status: Warn, Detail: err.Error(), Err: err}
}

// A ModuleError is a kernel NFC driver that holds a reader, or with no Model one that may take it.
type ModuleError struct{ Module, Model string }

func (e *ModuleError) Error() string {
	if e.Model == "" {
		return fmt.Sprintf("the kernel module %s is loaded, and may take an ACR122U when it is plugged in", e.Module)
	}
	return fmt.Sprintf("the kernel module %s holds the %s", e.Module, e.Model)
}

// Machine is a computer whose readers are to be checked.
type Machine struct {
	System pcsc.System
	Serial serial.Options
	Root   fs.FS     // its files
	Reader string    // the one that sessions would use, as for reader.Open
	Role   link.Role // that they would ask for, if any
	Tap    trace.Tap
}

// Check works from the library up. What lies behind a failure cannot be checked, and is left out.
func (m Machine) Check(ctx context.Context) []Check {
	if reader.InPCSC(m.Reader) {
		return m.checkPCSC(ctx, m.Reader)
	}
	checks := m.checkPCSC(ctx, "")
	for i := range checks {
		if checks[i].Status == Fail { // this reader needs no PC/SC
			checks[i].Status = Warn
		}
	}
	if strings.HasPrefix(m.Reader, reader.SerialPrefix) {
		info := reader.Describe(ctx, reader.Host{PCSC: m.System, Serial: m.Serial}, m.Reader, m.Tap)
		if info.Err != nil {
			return append(checks, Failed("serial", info.Err))
		}
		checks = append(checks, passed("serial", fmt.Sprintf("%q: driver %s", info.Name, info.Identity())), checkRoutes(info))
	}
	return checks
}

func (m Machine) checkPCSC(ctx context.Context, spec string) []Check {
	infos, err := reader.List(ctx, m.System, m.Tap)
	checks, usable := checkService(infos, err)
	checks = append(checks, m.checkModules()...)
	if !usable {
		return checks
	}
	return append(checks, m.checkReaders(infos, spec)...)
}

// checkService says what a listing of the readers shows about PC/SC itself.
func checkService(infos []reader.Info, listErr error) (checks []Check, usable bool) {
	if errors.Is(listErr, pcsc.ErrNoLibrary) {
		return []Check{Failed("library", listErr)}, false
	}
	checks = append(checks, passed("library", "the PC/SC library loads"))

	// polkit has one rule for the service, and another for the readers.
	readerForbidden := slices.ContainsFunc(infos, func(info reader.Info) bool { return errors.Is(info.Err, pcsc.ErrSecurityViolation) })
	forbidden := readerForbidden || errors.Is(listErr, pcsc.ErrSecurityViolation)
	if listErr != nil && !forbidden {
		return append(checks, Failed("daemon", listErr)), false
	}
	checks = append(checks, passed("daemon", "the PC/SC service answers"))

	if forbidden {
		return append(checks, Failed("permission", pcsc.ErrSecurityViolation)), false
	}
	return append(checks, passed("permission", "this user may use PC/SC")), true
}

func (m Machine) checkModules() []Check {
	if m.System.OS() != "linux" {
		return nil
	}
	for _, r := range usbReaders(m.Root) {
		if r.Obstacle == KernelModule {
			return []Check{Failed("modules", &ModuleError{r.Module, cmp.Or(r.Model.Name, "reader")})}
		}
	}
	if ModuleLoaded(m.Root, "pn533_usb") {
		return []Check{warned("modules", &ModuleError{Module: "pn533_usb"})}
	}
	return []Check{passed("modules", "no kernel NFC driver holds a reader")}
}

func (m Machine) checkReaders(infos []reader.Info, spec string) []Check {
	names := reader.Names(infos)
	matching := reader.Matching(names, spec)
	var perReader []Check
	for _, i := range matching {
		if !errors.Is(infos[i].Err, reader.ErrUnsupported) {
			perReader = append(perReader, m.checkReader(infos[i])...)
		}
	}
	var unlisted []Check
	for _, e := range m.Unlisted(names) {
		unlisted = append(unlisted, warned("readers", e))
	}
	switch {
	case len(perReader) == 0 && len(unlisted) > 0:
		for i := range unlisted {
			unlisted[i].Status = Fail
		}
		return unlisted
	case len(infos) == 0:
		return []Check{Failed("readers", reader.ErrNoReader)}
	case len(matching) == 0 && spec != "":
		return []Check{Failed("readers", fmt.Errorf("%w: none of %q matches %q", reader.ErrNoMatch, names, spec))}
	case len(perReader) == 0:
		return []Check{Failed("readers", fmt.Errorf("%q: %w", names, reader.ErrUnsupported))}
	}
	return slices.Concat([]Check{passed("readers", fmt.Sprintf("%q", names))}, unlisted, perReader)
}

func (m Machine) checkReader(info reader.Info) []Check {
	named := func(err error) error { return fmt.Errorf("%q: %w", info.Name, err) }
	switch {
	case errors.Is(info.Err, pcsc.ErrSharingViolation):
		return []Check{Failed("escapes", named(info.Err))}
	case info.Err != nil:
		return []Check{Failed("firmware", named(info.Err))}
	case info.Limit != nil:
		escapes := warned("escapes", named(info.Limit))
		escapes.Detail += "; they would add " + info.Locked()
		if m.Role == link.Target {
			escapes.Status = Fail
		}
		return []Check{escapes, checkRoutes(info)}
	case info.OnlyAPDUs():
		return []Check{checkRoutes(info)}
	}
	firmware := passed("firmware", fmt.Sprintf("%q: driver %s", info.Name, info.Identity()))
	if info.PollingOff {
		firmware.Status = Warn
		firmware.Err = reader.ErrPollingOff
	}
	escapes := passed("escapes", fmt.Sprintf("%q takes commands with no card present", info.Name))
	return []Check{escapes, firmware, checkRoutes(info)}
}

func checkRoutes(info reader.Info) Check {
	detail := fmt.Sprintf("%q can be the initiator by %v", info.Name, info.Initiator)
	if len(info.Target) > 0 {
		detail += fmt.Sprintf(", and the target by %v", info.Target)
	}
	return passed("routes", detail)
}
