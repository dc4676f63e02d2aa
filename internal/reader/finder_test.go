package reader

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
)

func attached(names ...string) *sim.System {
	var slots []sim.Slot
	for _, name := range names {
		slots = append(slots, sim.NewACR122U(sim.NewField(), name))
	}
	return sim.NewSystem(sim.ACSCCID, slots...)
}

func TestFinderFindsAReaderAgain(t *testing.T) {
	const a, b, c, other = "ACS ACR122U 00 00", "ACS ACR122U 01 00", "ACS ACR122U 02 00", "ACS ACR122U (77) 00 00"
	for _, tc := range []struct {
		name, spec string
		lists      [][]string // at first, when the reader fails, and later
		busy, want string
	}{
		{"under a new number", "0", [][]string{{a, b}, {b}, {b, c}}, "", c},
		{"by its whole old name", a, [][]string{{a, b}, {b}, {b, c}}, "", c},
		{"by a part of its old name", "00 00", [][]string{{a, b}, {b}, {b, c}}, "", c},
		{"at another index", "0", [][]string{{a, b}, {b}, {b, a}}, "", a},
		{"under a number that another left", "0", [][]string{{a, b}, {}, {b}}, "", b},
		{"beside one that another program took back", "0", [][]string{{a, b}, {}, {b, c}}, b, c},
		{"as Windows numbers it", "0", [][]string{{"ACS ACR122 0"}, {}, {"ACS ACR122 1"}}, "", "ACS ACR122 1"},
		{"or any other, if none was named", "", [][]string{{a}, {}, {other}}, "", other},
		{"but not as its neighbour", "0", [][]string{{a, b}, {b}, {b}}, "", ""},
		{"nor as one with another serial number", "0", [][]string{{a}, {}, {other}}, "", ""},
		{"nor as a second slot", "0", [][]string{{a}, {}, {"ACS ACR122U 01 01"}}, "", ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			var f Finder
			d, err := f.Open(t.Context(), Host{PCSC: attached(tc.lists[0]...)}, tc.spec, nil)
			if err != nil {
				t.Fatal(err)
			}
			d.Close()
			_, _ = f.Look(t.Context(), attached(tc.lists[1]...))
			later := attached(tc.lists[2]...)
			_, _ = later.Connect(tc.busy, pcsc.Direct)
			d, err = f.Open(t.Context(), Host{PCSC: later}, tc.spec, nil)
			right := errors.Is(err, pcsc.ErrReaderUnavailable)
			if tc.want != "" {
				right = err == nil && d.Name == tc.want
			}
			if !right {
				t.Errorf("%s: got %v, %v; want %q", tc.name, d, err, tc.want)
			}
		})
	}
}

// unpluggedReader is a reader whose driver reports an unplugging with a code of its own.
type unpluggedReader struct {
	sim.Reader
	code   pcsc.Code
	replug bool
}

func (v *unpluggedReader) Escape(command []byte) ([]byte, error) {
	if v.code == 0 {
		return v.Reader.Escape(command)
	}
	v.Unplug()
	if v.replug {
		v.Replug()
	}
	return nil, v.code
}

func TestUnpluggingIsNamedWhateverItsCode(t *testing.T) {
	const deviceRemoved = 1617 // of Windows
	for _, tc := range []unpluggedReader{{code: pcsc.ErrInvalidValue, replug: true}, {code: deviceRemoved}, {code: pcsc.ErrUnsupported}, {code: pcsc.ErrCardRemoved}} {
		v := &unpluggedReader{Reader: sim.NewACR122U(sim.NewField(), "ACS ACR122U"), replug: tc.replug}
		d, err := Open(t.Context(), Host{PCSC: sim.NewSystem(sim.ACSCCID, v)}, "0", nil)
		if err != nil {
			t.Fatal(err)
		}
		v.code = tc.code
		if _, err := d.Connect(t.Context(), link.Initiator, Raw, link.Options{}); !errors.Is(err, pcsc.ErrReaderUnavailable) {
			t.Errorf("%v: got %v", tc.code, err)
		}
	}
}

func TestOpenSendsAHungReaderNothingMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, commands := sim.NewACR122U(sim.NewField(), "ACS ACR122U"), 0
		r.Inject(func([]byte) sim.Fault { commands++; return sim.Hang })
		sys := sim.NewSystem(sim.ACSCCID, r)
		for range 3 {
			if _, err := Open(t.Context(), Host{PCSC: sys}, "0", nil); !errors.Is(err, pcsc.ErrHung) {
				t.Error(err)
			}
		}
		r.Inject(nil)
		r.Replug()
		time.Sleep(time.Second)
		if _, err := Open(t.Context(), Host{PCSC: sys}, "0", nil); err != nil || commands != 1 {
			t.Errorf("after %d commands and a replug: %v", commands, err)
		}
	})
}

func TestFinderIgnoresANeighbourThatCameLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, later := sim.NewACR122U(sim.NewField(), "ACS ACR122U 00 00"), sim.NewACR122U(sim.NewField(), "ACS ACR122U 01 00")
		later.Unplug()
		var f Finder
		sys := sim.NewSystem(sim.ACSCCID, ours, later)
		d, err := f.Open(t.Context(), Host{PCSC: sys}, "0", nil)
		if err != nil {
			t.Fatal(err)
		}
		later.Replug()
		for range 2 {
			_, _ = d.Connect(t.Context(), link.Target, Raw, link.Options{})
		}
		ours.Unplug()
		d.Close()
		if d, err := f.Open(t.Context(), Host{PCSC: sys}, "0", nil); !errors.Is(err, pcsc.ErrReaderUnavailable) {
			t.Errorf("got %v, %v", d, err)
		}
	})
}
