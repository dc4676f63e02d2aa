package main

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/ccid"
	"nfcsec/internal/sim/passport"
	"nfcsec/internal/sim/rig"
	"nfcsec/internal/testenv"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// usbSandbox is a sandbox whose commands run on the machine of a USB rig.
type usbSandbox struct {
	*sandbox
	rig     *rig.USB
	devices []*ccid.Device
}

func needUSB(t testing.TB) {
	needRig(t)
	if err := rig.CheckUSB(sim.ACSCCID); errors.Is(err, rig.ErrNotInstalled) {
		testenv.Missing(t, err.Error())
	}
}

func (s *sandbox) withUSB(driver sim.Driver, models ...string) *usbSandbox {
	needUSB(s)
	u, field := &usbSandbox{sandbox: s}, sim.NewField()
	for _, model := range models {
		d, err := ccid.New(field, model)
		s.must(err)
		u.devices = append(u.devices, d)
	}
	var err error
	u.rig, err = rig.StartUSB(driver, u.devices...)
	s.must(err)
	s.Cleanup(u.rig.Close)
	s.env = append(s.env, u.rig.Env(), "NFCSEC_READER=")
	return u
}

func (u *usbSandbox) start(line string) *child {
	return u.sandbox.start("'" + strings.Join(u.rig.Inside(), "' '") + "' " + line)
}

func TestUSBThroughTheRealDrivers(t *testing.T) {
	needUSB(t)
	binary := testenv.Binary(t)
	for name, test := range map[string]func(*sandbox){
		"virtual-readers --usb":              throughVirtualUSB,
		"libnfc as the peer":                 libnfcAsThePeer,
		"files and replugs, acsccid":         func(s *sandbox) { filesAndReplugs(s, sim.ACSCCID, "ACS ACR122U 0") },
		"files and replugs, libccid":         func(s *sandbox) { filesAndReplugs(s, sim.LibCCID, "ACS ACR122U PICC Interface 0") },
		"unplugged in mid-transfer, acsccid": func(s *sandbox) { unpluggedInMidTransfer(s, sim.ACSCCID) },
		"unplugged in mid-transfer, libccid": func(s *sandbox) { unpluggedInMidTransfer(s, sim.LibCCID) },
		"one hung reader":                    oneHungReader,
		"installing ACS's driver":            installingACSsDriver,
		"readers that PC/SC misses":          readersThatPCSCMisses,
		"a stale sequence number":            aStaleSequenceNumber,
		"a card is powered off":              aCardIsPoweredOff,
		"a card comes and goes":              func(s *sandbox) { cardComesAndGoes(s, s.withUSB(sim.LibCCIDOff, "acr1252u").devices[0]) },
		"a card comes and goes, without USB": func(s *sandbox) {
			_, readers := s.withPCSCD()
			cardComesAndGoes(s, readers[0])
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newSandbox(t, binary))
		})
	}
}

func throughVirtualUSB(s *sandbox) {
	s.write("file", noise(20_000))
	s.start(testenv.Root(s)+`/scripts/virtual-readers --usb --driver libccid --readers rc-s300,pn532,acr122u:slow=1ms sh -ec '
		virtual-usb unplug 2; nfcsec readers | grep -c "^[0-9]"; cat /sys/bus/usb/devices/*/idVendor
		virtual-usb plug 2; virtual-usb lend 2 nfc-scan-device | grep -c acr122_usb
		virtual-usb plug 1 || echo $?
		nfcsec recv -q --reader acr122u --out in >log & nfcsec send -q --reader sony file >log; wait $!
		cmp file in/file; exit 7'`).ends(7, "1\n054c\n1\nvirtual-usb: that place in --readers has no USB reader; they count from 0\n125\n")
}

// libnfc's examples exchange one line of text, which nfcsec refuses as a PDU. Each side must have
// received just what the other sent.
func libnfcAsThePeer(s *sandbox) {
	u := s.withUSB(sim.LibCCID, "acr122u", "acr122u")
	for _, tc := range []struct{ program, role, text string }{
		{"nfc-dep-initiator", "target", "Hello World!\x00"}, {"nfc-dep-target", "initiator", "Hello Mars!\x00"},
	} {
		env, err := u.rig.Lend(1)
		s.must(err)
		ours := u.start("nfcsec send --reader 0 --text hi --trace trace --role " + tc.role)
		ours.says("waiting as")
		var theirs *child
		s.until("libnfc to meet nfcsec", func() bool { // its Initiator searches for only a second
			theirs = s.start("env " + strings.Join(env, " ") + " " + testenv.Need(s, tc.program))
			_ = theirs.Wait()
			return strings.Contains(theirs.transcript.String(), "Received: ")
		})
		ours.ends(5, "malformed PDU")
		sent, received := firstPDUs(s, "trace")
		printed, _, _ := bytes.Cut(sent, []byte{0})
		libnfcGotOurs := len(printed) >= 2 && strings.Contains(theirs.transcript.String(), "Received: "+string(printed)+"\n")
		if string(received) != tc.text || !libnfcGotOurs {
			s.Errorf("as the %s, nfcsec sent %q and received %q; libnfc said %q", tc.role, sent, received, &theirs.transcript)
		}
	}
}

func firstPDUs(s *sandbox, name string) (sent, received []byte) {
	recorded, err := os.ReadFile(filepath.Join(s.dir, name))
	s.must(err)
	for scanner := capture.NewScanner(bytes.NewReader(recorded)); sent == nil || received == nil; {
		e, err := scanner.Next()
		s.must(err)
		switch {
		case e.Layer != trace.PDU:
		case e.Out && sent == nil:
			sent = bytes.Clone(e.Data)
		case !e.Out && received == nil:
			received = bytes.Clone(e.Data)
		}
	}
	return sent, received
}

func cardComesAndGoes(s *sandbox, reader sim.Reader) {
	s.write("mrz", []byte(passport.MRZ))
	for range 2 {
		c := s.start("nfcsec apdu --reader 0 --mrz-file mrz --read-file 0101")
		c.says("waiting for a card")
		reader.Place(passport.New())
		c.ends(0, "succeeded")
		reader.Place(nil)
		s.until("pcscd to see it go", func() bool { return !s.cardSeen() })
	}
}

func (s *sandbox) cardSeen() bool {
	scan := s.start(testenv.Need(s, "pcsc_scan") + " -c -n")
	scan.ends(0, "Card state")
	return strings.Contains(scan.transcript.String(), "Card inserted")
}
