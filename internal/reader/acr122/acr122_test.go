package acr122

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/pn532"
	"nfcsec/internal/reader/readertest"
)

type script = []readertest.Exchange

var reply, fail = readertest.Reply, readertest.Fail

const (
	askFirmware  = "ff00480000"
	askParameter = "ff00500000"
	stopPolling  = "ff00517f00"
	limitChip    = "ff00410100"
	askVersion   = "ff00000002 d402"
)

func scripted(t *testing.T, exchanges ...readertest.Exchange) *Reader {
	return New(readertest.Expect(t, exchanges...).Port())
}

func TestRecognise(t *testing.T) {
	for answer, want := range map[string]string{
		"ACR122U207":                        "ACR122U207",
		"ACR122U102\x90\x00":                "ACR122U102",
		"ACR1252U_V100":                     "",
		"ACR122":                            "",
		"\x6a\x81":                          "",
		"":                                  "",
		"ACR122U" + strings.Repeat("x", 10): "",
	} {
		firmware, ok := Recognise([]byte(answer))
		if ok != (want != "") {
			t.Errorf("%q: recognised is %v", answer, ok)
		}
		if ok && firmware != want {
			t.Errorf("%q: the firmware is %q", answer, firmware)
		}
	}
}

func TestCommandSortsReplies(t *testing.T) {
	for name, c := range map[string]struct {
		script script
		want   string
		err    error
	}{
		"a reply":            {script{reply(askVersion, "d503 32010607 9000")}, "d503 32010607", nil},
		"a reply under T=0":  {script{reply(askVersion, "6108"), reply("ffc0000008", "d503 32010407 9000")}, "d503 32010407", nil},
		"61 for ever":        {script{reply(askVersion, "6108"), reply("ffc0000008", "6108")}, "", pn532.ErrGarbled},
		"nothing":            {script{reply(askVersion, "")}, "", pn532.ErrNoReply},
		"only a status":      {script{reply(askVersion, "9000")}, "", pn532.ErrNoReply},
		"a silent chip":      {script{reply(askVersion, "6300")}, "", pn532.ErrNoReply},
		"a wrong checksum":   {script{reply(askVersion, "6327")}, "", pn532.ErrGarbled},
		"an unknown status":  {script{reply(askVersion, "63ee")}, "", pn532.ErrGarbled},
		"half a status":      {script{reply(askVersion, "63")}, "", pn532.ErrGarbled},
		"no status":          {script{reply(askVersion, "d503 32010607")}, "", pn532.ErrGarbled},
		"a failure of CCID":  {script{fail(askVersion, pcsc.ErrNotTransacted)}, "", pn532.ErrGarbled},
		"a reader that left": {script{fail(askVersion, pcsc.ErrReaderUnavailable)}, "", pcsc.ErrReaderUnavailable},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := scripted(t, c.script...).Command(t.Context(), []byte{0xd4, 0x02})
			if !errors.Is(err, c.err) || !bytes.Equal(got, readertest.Hex(c.want)) {
				t.Errorf("got % x, %v", got, err)
			}
			if errors.Is(err, pcsc.ErrNotTransacted) {
				t.Error("one failure of CCID counts as a fault of the reader")
			}
		})
	}
}

func TestCommandOfOver255BytesIsNotSent(t *testing.T) {
	r := scripted(t, reply("ff000000ff"+strings.Repeat("00", 255), "d501 9000"))
	if _, err := r.Command(t.Context(), make([]byte, 255)); err != nil {
		t.Error(err)
	}
	if _, err := r.Command(t.Context(), make([]byte, 256)); err == nil {
		t.Error("256 bytes were accepted")
	}
}

func TestClaimAndRestoreKeepTheUsersParameter(t *testing.T) {
	for name, c := range map[string]struct{ answer, claimed, restored string }{
		"after its status":  {"90a3", "23", "a3"},
		"before its status": {"a3 9000", "23", "a3"},
		"alone":             {"a3", "23", "a3"},
		"only a status":     {"9000", "7f", "ff"},
		"half a status":     {"90", "7f", "ff"},
		"half a failure":    {"63", "7f", "ff"},
		"a failure":         {"6300", "7f", "ff"},
		"nothing":           {"", "7f", "ff"},
	} {
		t.Run(name, func(t *testing.T) {
			r := scripted(t,
				reply(askParameter, c.answer),
				reply("ff0051"+c.claimed+"00", "90"+c.claimed),
				reply(limitChip, "9000"),
				reply("ff0051"+c.restored+"00", c.restored),
			)
			if err := r.Claim(t.Context()); err != nil || !r.EndsListening() {
				t.Errorf("Claim: %v; listening ends: %v", err, r.EndsListening())
			}
			if err := r.Restore(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestPollingOffNeedsACertainAnswer(t *testing.T) {
	for answer, want := range map[string]bool{"907f": true, "7f": true, "00 9000": true, "90ff": false, "9000": false, "63": false, "": false} {
		if got := scripted(t, reply(askParameter, answer)).PollingOff(t.Context()); got != want {
			t.Errorf("%q: got %v", answer, got)
		}
	}
}

func TestPollingIsStoppedAgainBeforeEachLaterLink(t *testing.T) {
	beginLink := reply("ff00000003 d41200", "d513 9000")
	r := scripted(t,
		reply(askParameter, "90ff"), reply(stopPolling, "907f"), reply(limitChip, "9000"),
		beginLink,
		reply(stopPolling, "907f"), beginLink,
	)
	if err := r.Claim(t.Context()); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if _, err := r.Command(t.Context(), []byte{0xd4, 0x12, 0}); err != nil {
			t.Error(err)
		}
	}
}

func TestListeningIsUnboundedOnlyIfTheReaderRefusesALimit(t *testing.T) {
	for name, c := range map[string]struct {
		limit script
		err   error
	}{
		"it takes the limit": {script{reply(limitChip, "9000")}, pcsc.ErrHung},
		"it refuses":         {slices.Repeat(script{reply(limitChip, "6300")}, 3), nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			defer time.Sleep(time.Hour) // until the call has returned
			r := scripted(t, slices.Concat(
				script{reply(askParameter, "90ff"), reply(stopPolling, "907f")},
				c.limit,
				script{reply("ff00000002 d48c", "d58d 9000").After(time.Hour)},
			)...)
			if err := r.Claim(t.Context()); err != nil {
				t.Fatal(err)
			}
			if _, err := r.Command(t.Context(), []byte{0xd4, 0x8c}); !errors.Is(err, c.err) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestCheckInStep(t *testing.T) {
	const firmware, version = "41435231323255323037", "d503 32010607 9000"
	inStep := script{reply(askVersion, version), reply(askFirmware, firmware)}
	late := script{reply(askVersion, firmware), reply(askFirmware, version)}
	lateUnderT0 := script{reply(askVersion, firmware), reply(askFirmware, "6108")}
	for name, c := range map[string]struct {
		script script
		err    error
	}{
		"in step":     {inStep, nil},
		"late once":   {slices.Concat(late, inStep), nil},
		"always late": {slices.Concat(late, lateUnderT0), ErrLagging},
	} {
		if err := scripted(t, c.script...).CheckInStep(t.Context()); !errors.Is(err, c.err) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOutOfSequenceNeedsLibCCIDAndTwoPackets(t *testing.T) {
	for hang, want := range map[*pcsc.ReaderError]bool{{LibCCID: true, Size: 55}: true, {LibCCID: true, Size: 54}: false, {Size: 200}: false} {
		if OutOfSequence(hang) != want {
			t.Errorf("libccid %v, %d bytes: want %v", hang.LibCCID, hang.Size, want)
		}
	}
}
