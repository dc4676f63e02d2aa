package diag

import (
	"fmt"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
)

// systemWith returns a PC/SC service with these models, all in one field.
func systemWith(t *testing.T, driver sim.Driver, models ...string) *sim.System {
	t.Helper()
	field := sim.NewField()
	var slots []sim.Slot
	for _, model := range models {
		r, err := sim.NewReader(field, model)
		if err != nil {
			t.Fatal(err)
		}
		slots = append(slots, r)
	}
	return sim.NewSystem(driver, slots...)
}

// failingSystem is a PC/SC service whose listing, or else whose connections, fail.
type failingSystem struct{ listErr, connectErr error }

func (failingSystem) OS() string { return "linux" }

func (f failingSystem) Readers() ([]string, error) {
	if f.listErr != nil {
		return nil, f.listErr
	}
	return []string{"ACS ACR122U 00 00"}, nil
}

func (f failingSystem) Connect(string, pcsc.Mode) (pcsc.Handle, error) { return nil, f.connectErr }

// outline has the name of each check, after its status unless it passed.
func outline(checks []Check) string {
	var words []string
	for _, c := range checks {
		if c.Status == Pass {
			words = append(words, c.Name)
		} else {
			words = append(words, fmt.Sprintf("%s:%s", c.Status, c.Name))
		}
	}
	return strings.Join(words, " ")
}

func TestMachineCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const service = "library daemon permission "
		const listed = service + "modules readers "
		leftDirty := sim.NewACR122U(sim.NewField(), "ACS ACR122U")
		leftDirty.Dirty()
		working := systemWith(t, sim.ACSCCID, "acr122u")
		locked := systemWith(t, sim.LibCCIDOff, "acr122u")
		empty := systemWith(t, sim.ACSCCID)

		for name, c := range map[string]struct {
			machine Machine
			want    string
		}{
			"all is well":           {Machine{System: working}, listed + "escapes firmware routes"},
			"no library":            {Machine{System: failingSystem{listErr: pcsc.ErrNoLibrary}}, "fail:library modules"},
			"no daemon":             {Machine{System: failingSystem{listErr: pcsc.ErrNoService}}, "library fail:daemon modules"},
			"no daemon, on the air": {Machine{System: failingSystem{listErr: pcsc.ErrNoService}, Reader: "udp:127.0.0.1:1"}, "library warn:daemon modules"},
			"service forbidden":     {Machine{System: failingSystem{listErr: pcsc.ErrSecurityViolation}}, "library daemon fail:permission modules"},
			"reader forbidden":      {Machine{System: failingSystem{connectErr: pcsc.ErrSecurityViolation}}, "library daemon fail:permission modules"},
			"reader held":           {Machine{System: failingSystem{connectErr: pcsc.ErrSharingViolation}}, listed + "fail:escapes"},
			"no reader":             {Machine{System: empty}, service + "modules fail:readers"},
			"no such reader":        {Machine{System: working, Reader: "sony"}, service + "modules fail:readers"},
			"an ordinary reader":    {Machine{System: systemWith(t, sim.LibCCID, "plain")}, listed + "routes"},
			"escapes off":           {Machine{System: locked}, listed + "warn:escapes routes"},
			"escapes off, a Target": {Machine{System: locked, Role: link.Target}, listed + "fail:escapes routes"},
			"polling off":           {Machine{System: sim.NewSystem(sim.ACSCCID, leftDirty)}, listed + "escapes warn:firmware routes"},
			"a reader that lags":    {Machine{System: systemWith(t, sim.ACSCCID, "acr122u:lag")}, listed + "fail:firmware"},
			"a module is loaded":    {Machine{System: working, Root: files{"proc/modules": "pn533_usb 20480 0"}.fs()}, service + "warn:modules readers escapes firmware routes"},
			"a module has the reader": {
				Machine{System: empty, Root: merge(onUSB("1-1", acr122uID), heldByModule("1-1")).fs()}, service + "fail:modules fail:readers",
			},
			"a second reader is unlisted": {
				Machine{System: working, Root: onUSB("1-2", "054c:0dc9").fs()}, listed + "warn:readers escapes firmware routes",
			},
		} {
			if c.machine.Root == nil {
				c.machine.Root = fstest.MapFS{}
			}
			checks := c.machine.Check(t.Context())
			if got := outline(checks); got != c.want {
				t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
			}
			for _, check := range checks {
				if (check.Err == nil) != (check.Status == Pass) {
					t.Errorf("%s: the check %s is %s, and its error is %v", name, check.Name, check.Status, check.Err)
				}
			}
		}
	})
}
