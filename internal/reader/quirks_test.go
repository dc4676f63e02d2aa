package reader

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/acr122"
	"nfcsec/internal/sim"
)

// rewritten is a reader whose replies a function changes.
type rewritten struct {
	sim.Slot
	rewrite func(command, reply []byte) []byte
}

func (r rewritten) Escape(command []byte) ([]byte, error) {
	reply, err := r.Slot.Escape(command)
	return r.rewrite(command, reply), err
}

func TestListNamesAReaderThatLags(t *testing.T) {
	for model, want := range map[string]error{"acr122u:lag": acr122.ErrLagging, "acr122u:ccid-failure=3": nil, "acr122u": nil} {
		r, _ := sim.NewReader(sim.NewField(), model)
		if infos, err := List(t.Context(), sim.NewSystem(sim.ACSCCID, r), nil); err != nil || !errors.Is(infos[0].Err, want) {
			t.Errorf("%s: %v, %+v", model, err, infos)
		}
	}
}

func TestFirmware215AnswersWithTheParameterAlone(t *testing.T) {
	r := sim.NewACR122U(sim.NewField(), "ACS ACR122U")
	r.Dirty()
	system := sim.NewSystem(sim.ACSCCID, &rewritten{r, func(command, reply []byte) []byte {
		if command[2] == 0x50 || command[2] == 0x51 {
			return reply[1:]
		}
		return reply
	}})
	d, err := Open(t.Context(), Host{PCSC: system}, "0", nil)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = d.Connect(t.Context(), link.Initiator, Raw, link.Options{MaxRate: link.Rate106})
	if err := d.Close(); err != nil || !d.PollingOff || r.Parameter() != 0x7f {
		t.Errorf("%v; polling is off: %v; the parameter is left as %02x", err, d.PollingOff, r.Parameter())
	}
}

func TestTagsAreNamedInEitherByteOrder(t *testing.T) {
	for sensRes, want := range map[string]string{"\x00\x44": "NTAG", "\x44\x00": "NTAG", "\x0c\x00": "Topaz", "\x00\x0c": "Topaz"} {
		synctest.Test(t, func(t *testing.T) {
			d, _ := Open(t.Context(), Host{PCSC: sim.NewSystem(sim.ACSCCID, &rewritten{sim.NewACR122U(sim.NewField(), "ACS ACR122U"), func(command, reply []byte) []byte {
				if bytes.HasSuffix(command, []byte("\xd4\x4a\x01\x00")) {
					return []byte("\xd5\x4b\x01\x01" + sensRes + "\x00\x04uid.\x90\x00")
				}
				return reply
			}})}, "0", nil)
			defer d.Close()
			if _, err := d.Connect(t.Context(), link.Initiator, Raw, link.Options{}); err == nil || !bytes.Contains([]byte(err.Error()), []byte(want)) {
				t.Errorf("%x: %v", sensRes, err)
			}
		})
	}
}
