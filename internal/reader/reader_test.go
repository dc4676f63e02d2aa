package reader

import (
	"context"
	"encoding/hex"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/sim"
	"nfcsec/internal/trace"
)

func TestOpenChoosesAReader(t *testing.T) {
	f := sim.NewField()
	slots := []sim.Slot{sim.NewTransparent(f, "Maker Unknown Model 00 00", sim.ACR1252)}
	for _, name := range []string{
		"Yubico YubiKey OTP+FIDO+CCID 00 00", "Gemalto PC Twin Reader 00 00", "ACS ACR122U 00 01", "ACS ACR1252 Dual Reader [SAM] 01 00", "ACS ACR1281 1S Dual Reader ICC 0",
	} {
		r := sim.NewACR122U(f, name)
		r.Inject(func([]byte) sim.Fault { t.Errorf("%s was sent a command", name); return sim.NoFault })
		slots = append(slots, r)
	}
	one, two := sim.NewSystem(sim.ACSCCID, slots...), sim.NewSystem(sim.ACSCCID, append(slots, sim.NewACR122U(f, "ACS ACR122U 00 00"))...)
	for _, tc := range []struct {
		system     pcsc.System
		spec, want string
	}{
		{one, "", "Maker Unknown Model 00 00 transparent"},
		{one, "yubikey", "a security key"},
		{one, "2", "a contact card reader"},
		{one, "7", `none matches "7" among 0 "Maker`},
		{sim.NewSystem(sim.ACSCCID, slots[1:]...), "", "cannot run NFC-DEP"},
		{sim.NewSystem(sim.ACSCCID), "", "no reader is attached"},
		{two, "", `more than one reader matches: 0 "Maker Unknown Model 00 00", 6 "ACS ACR122U 00 00"`},
		{two, "122", "ACS ACR122U 00 00 acr122"},
		{two, "6", "ACS ACR122U 00 00 acr122"},
		{two, "00 00", "more than one"},
	} {
		d, err := Open(t.Context(), Host{PCSC: tc.system}, tc.spec, nil)
		got := ""
		if err == nil {
			got = d.Name + " " + d.Driver
			d.Close()
		} else if Faulty(err) {
			got = err.Error()
		}
		if !strings.Contains(got, tc.want) {
			t.Errorf("%q: got %q, %v; want %s", tc.spec, got, err, tc.want)
		}
	}
}

func TestChooseRefusesAnImpossibleRole(t *testing.T) {
	acr122, transparent := Info{Target: []Route{Raw, Firmware}}, Info{Initiator: []Route{Transparent}}
	if routes, err := acr122.Choose(link.Target, "", link.Protected); err != nil || len(routes) != 1 || routes[0] != Raw {
		t.Errorf("protected PDUs: %v, %v", routes, err)
	}
	_, noRole := transparent.Choose(link.Target, "", link.Auto)
	_, noRoute := transparent.Choose(link.Initiator, Raw, link.Auto)
	_, noCarriage := acr122.Choose(link.Target, Firmware, link.Protected)
	for _, err := range []error{noRole, noRoute, noCarriage} {
		if !errors.Is(err, ErrNoRoute) {
			t.Error(err)
		}
	}
}

// The bytes are those of ACS's manual and of nfcpy's driver.
func TestACR122UCommands(t *testing.T) {
	var sent []string
	tap := func(e trace.Event) {
		if e.Out {
			sent = append(sent, strings.TrimPrefix(hex.EncodeToString(e.Data), "ff000000"))
		}
	}
	d, err := Open(t.Context(), Host{PCSC: sim.NewSystem(sim.LibCCID, sim.NewACR122U(sim.NewField(), "ACS ACR122U"))}, "0", tap)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := d.Connect(t.Context(), link.Initiator, Raw, link.Options{MaxRate: link.Rate212}); !errors.Is(err, link.ErrNobody) {
		t.Error(err)
	}
	d.Close()
	const want = "ff00480000 ff00500000 02d402 ff00500000 ff00517f00 ff00410100 " +
		"0bd408633d00630d00633800 03d41200 06d43202000b0a 04d4320400 06d43205010001 04d4320102 " +
		"04d4320101 09d44a010100ffff0000 04d4320102 04d44a0100 04d4320102 ff0051ff00"
	if got := strings.Join(sent, " "); got != want {
		t.Errorf("\n got %s\nwant %s", got, want)
	}
}

// fuzzedReader is a reader that identifies itself, and then replies with what the fuzzer says.
type fuzzedReader struct {
	sim.Slot
	modelReplies int
	replies      []byte
}

func (b *fuzzedReader) Escape(command []byte) ([]byte, error) {
	b.modelReplies--
	if b.modelReplies >= 0 {
		return b.Slot.Escape(command)
	}
	if len(b.replies) == 0 || int(b.replies[0]) >= len(b.replies) {
		return nil, pcsc.ErrReaderUnavailable
	}
	reply := b.replies[1:][:b.replies[0]]
	b.replies = b.replies[1+len(reply):]
	return reply, nil
}

func FuzzReplies(f *testing.F) {
	const id = "0123456789"
	f.Add(byte(0), byte(12), []byte("\x18\xd5\x4b\x01\x01\x12\x01\x01\xfe345678padding.\x90\x00\x0a\xd5\x07......\x90\x00\x04\xd5\x09\x90\x00\x04\xd5\x33\x90\x00"+
		"\x17\xd5\x43\x00\x12\xd5\x01"+id+"\x00\x00\x00\x08\xb0\x90\x00\x04\xd5\x33\x90\x00\x0a\xd5\x43\x00\x05\xd5\x07\x20x\x90\x00"))
	f.Add(byte(1), byte(11), []byte("\x15\xd5\x57\x00\x01"+id+"\x00\x00\x00\x08\xb0\x90\x00\x06\xd5\x41\x40x\x90\x00\x06\xd5\x41\x00y\x90\x00"))
	for _, target := range []byte{2, 3} {
		f.Add(target, byte(8), []byte("\x16\xd5\x8d\x04\x11\xd4\x00"+id+"\x00\x00\x00\xb0\x90\x00\x05\xd5\x91\x00\x90\x00\x0a\xd5\x89\x00\x05\xd4\x06\x20x\x90\x00\x06\xd5\x87\x00x\x90\x00"))
	}
	f.Add(byte(4), byte(7), []byte("\x1b\xc0\x03\x00\x90\x00\x97\x12\x12\x01\x01\xfe345678padding.\x90\x00\x1b\xc0\x03\x00\x90\x00\x97\x12\x12\xd5\x01"+id+"\x00\x00\x00\x08\xb0\x90\x00"))
	choices := []roleAndRoute{{link.Initiator, Raw}, {link.Initiator, Firmware}, {link.Target, Raw}, {link.Target, Firmware}, {link.Initiator, Transparent}}
	f.Fuzz(func(t *testing.T, pick, modelReplies byte, replies []byte) {
		synctest.Test(t, func(t *testing.T) {
			w, model := choices[int(pick)%len(choices)], "acr122u"
			if w.route == Transparent {
				model = "acr1252u"
			}
			slot, _ := sim.NewReader(sim.NewField(), model)
			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			defer cancel()
			d, err := Open(ctx, Host{PCSC: sim.NewSystem(sim.ACSCCID, &fuzzedReader{slot, int(modelReplies), replies})}, "0", nil)
			var conn *link.Conn
			if err == nil {
				defer d.Close()
				conn, err = d.Connect(ctx, w.role, w.route, link.Options{Timeout: time.Minute})
			}
			for ; err == nil; _, err = conn.Receive(ctx) {
				defer conn.Close()
			}
			if !Faulty(err) && !link.Retryable(err) && !errors.Is(err, link.ErrSilent) && !errors.Is(err, link.ErrTooLong) {
				t.Errorf("unclassified failure: %v", err)
			}
		})
	})
}
