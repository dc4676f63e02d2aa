package explain

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"nfcsec/internal/card/apdu"
	"nfcsec/internal/card/pace"
	"nfcsec/internal/card/sm"
	"nfcsec/internal/diag"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/reader/pcsc"
	"nfcsec/internal/reader/serial"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
	"nfcsec/internal/transfer"
	"nfcsec/internal/ttp"
)

var errOther = errors.New("something else")

// sendOn is the context of "nfcsec send" on a machine with that driver and no reader.
func sendOn(driver sim.Driver) Context {
	return Context{System: sim.NewSystem(driver), Root: fstest.MapFS{}, Command: "nfcsec send"}
}

func checkError(check sec.Check, cause error) error {
	return &sec.CheckError{Check: check, Err: cause}
}

func TestError(t *testing.T) {
	send := sendOn(sim.LibCCID)
	pair := send
	pair.Command = "nfcsec pair"
	paired := send
	paired.Paired = true

	refusedHandshake := &sec.PeerError{Text: "check failed", PID: pdu.PID4, After: pdu.ActRes}
	refusedData := &sec.PeerError{Text: "check failed", PID: pdu.PID3, After: pdu.Enc}
	expiredTTP := checkError(sec.CheckCertificate, errors.Join(pki.ErrTTPCert, pki.ErrDates))

	for _, tc := range []struct {
		name    string
		err     error
		context Context
		exit    int
		code    string
		hint    string // a part of it
	}{
		{"an unknown error", errOther, send, 1, "failed", "-v shows more"},
		{"a wrapped error", fmt.Errorf("sending: %w", link.ErrLost), send, 4, "link_lost", "hold the readers still"},
		{"an interrupt", context.Canceled, send, 130, "interrupted", "run it again"},
		{"a cause before its effect", errors.Join(link.ErrLost, pcsc.ErrReaderUnavailable), send, 3, "unplugged", "plug the reader in"},

		{"usage", As(Usage, errOther), send, 2, "usage", `see "nfcsec send --help"`},
		{"a mark before what it wraps", As(Resumable, link.ErrSilent), send, 4, "link_lost", "same two commands"},
		{"the outer of two marks", As(NoCard, As(Usage, errOther)), send, 4, "no_card", "lay it flat"},

		{"a check with a known reason", checkError(sec.CheckCertificate, pki.ErrRevoked), send, 5, "revoked", "new certificate"},
		{"a check with a milder cause", checkError(sec.CheckTTPAnswer, ttp.ErrSilent), send, 5, "ttp_answer", "--ttp-cert"},
		{"a refusal and a lost link", errors.Join(link.ErrLost, refusedData), send, 5, "peer_refused", "--trace"},
		{"a hint keeps the code of its cause", expiredTTP, send, 5, "expired", "keys issue --ttp"},

		{"a refused PSK", refusedHandshake, send, 5, "peer_refused", "most likely a wrong PSK"},
		{"a refused PID", &sec.PeerError{Text: "PID not accepted"}, send, 5, "peer_refused", "same --pid"},
		{"a refused transfer", &transfer.RefusedError{Reason: transfer.OverLimit}, send, 5, "peer_refused", "--max-size"},
		{"a refused handshake of paired devices", refusedHandshake, paired, 5, "peer_refused", "must list the other"},
		{"refused data of paired devices", refusedData, paired, 5, "peer_refused", "--trace"},
		{"a refused service of paired devices", &sec.PeerError{Text: "service not accepted"}, paired, 5, "peer_refused", "same --service"},

		{"a refused pairing", refusedHandshake, pair, 5, "peer_refused", `must run "nfcsec pair" too`},
		{"a pairing with another PID", checkError(sec.CheckPID, errOther), pair, 5, "pid", `must run "nfcsec pair" too`},
		{"a pairing that broke", link.ErrLost, pair, 4, "link_lost", "nothing was stored"},
		{"a pairing with no peer", &session.NoPeerError{}, pair, 4, "no_peer", `run "nfcsec pair" on the other end`},

		{"a raw peer's data", transfer.ErrNotFramed, send, 1, "not_framed", "--raw"},
		{"a raw peer's silence", errors.Join(transfer.ErrNotFramed, link.ErrSilent), send, 4, "not_framed", "--raw"},
		{"a raw peer out of turn", errors.Join(transfer.ErrNotFramed, checkError(sec.CheckSequence, errOther)), send, 5, "not_framed", "--raw"},

		{"a lost card that may have counted a PIN", errors.Join(pcsc.ErrCardRemoved, apdu.ErrPINTry), send, 4, "card_gone", "make sure of the PIN"},
		{"a refused PACE token", errors.Join(pace.ErrRefused, pace.ErrTokenRefused), send, 5, "pace_refused", "wrong password"},
		{"a missing application", errors.Join(pace.ErrNotOffered, sm.ErrNamedApplication), send, 1, "no_application", "EF.DIR"},
		{"BAC refused for no clear reason", sm.ErrBACRefused, send, 5, "bac_refused", "may need PACE"},

		{"no port on Linux", serial.ErrNoPort, send, 3, "serial_no_port", "/dev/ttyUSB"},
		{"no port on macOS", serial.ErrNoPort, sendOn(sim.MacACS), 3, "serial_no_port", "/dev/cu."},
		{"no port on Windows", serial.ErrNoPort, sendOn(sim.Windows), 3, "serial_no_port", "COM3"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			got := Error(tc.err, tc.context)
			if got.Exit != tc.exit || got.Code != tc.code {
				t.Errorf("got %d %s, want %d %s", got.Exit, got.Code, tc.exit, tc.code)
			}
			if !strings.Contains(got.Hint, tc.hint) {
				t.Errorf("the hint %q lacks %q", got.Hint, tc.hint)
			}
		})
	}
}

func TestMessage(t *testing.T) {
	const startVar = "it would under StartVar mode fixed"
	for _, tc := range []struct {
		err  error
		want string
	}{
		{As(Usage, errOther), "something else"},
		{fmt.Errorf("waiting: %w", context.Canceled), "interrupted"},
		{errors.Join(context.Canceled, apdu.ErrPINTry), "interrupted; " + apdu.ErrPINTry.Error()},
		{checkError(sec.CheckStartVar, errors.New(startVar)), "it would under --startvar fixed"},
		{errors.New(startVar), startVar},
	} {
		if got := Error(tc.err, sendOn(sim.LibCCID)).Message; got != tc.want {
			t.Errorf("got %q, want %q", got, tc.want)
		}
	}
}

func TestAsKeepsTheCause(t *testing.T) {
	if !errors.Is(As(OutputExists, fs.ErrExist), fs.ErrExist) {
		t.Error("the cause is hidden")
	}
}

func TestTableRowsAreWhole(t *testing.T) {
	codeForm := regexp.MustCompile(`^[a-z]+(_[a-z]+)*$`)
	for i, r := range table {
		if r.matches == nil || r.hint == nil {
			t.Errorf("row %d lacks a matcher or a hint", i)
		}
		onlyAHint := r.code == "" && r.exit == 0 && r.meaning == ""
		whole := codeForm.MatchString(r.code) && r.exit != 0 && r.meaning != ""
		if !onlyAHint && !whole {
			t.Errorf("row %d has the code %q, the exit status %d and the meaning %q", i, r.code, r.exit, r.meaning)
		}
	}
}

func TestTableHasARowForEachKind(t *testing.T) {
	for kind := range kindCount {
		if Error(As(kind, errOther), sendOn(sim.LibCCID)).Code == "failed" {
			t.Errorf("kind %d has no row", kind)
		}
	}
}

// A check without a row would exit with 1, and a script would not see that it is about security.
func TestTableHasARowForEachCheck(t *testing.T) {
	files, err := filepath.Glob(filepath.Join(testenv.Root(t), "internal", "sec", "*.go"))
	if err != nil {
		t.Fatal(err)
	}
	declaration := regexp.MustCompile(`\bCheck = "(\w+)"`)
	found := 0
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range declaration.FindAllStringSubmatch(string(source), -1) {
			found++
			name := match[1]
			got := Error(checkError(sec.Check(name), errOther), sendOn(sim.LibCCID))
			if got.Exit != ExitSecurity || got.Code != name {
				t.Errorf("the check %s gives %d %s", name, got.Exit, got.Code)
			}
		}
	}
	if found < 15 {
		t.Errorf("only %d checks were found", found)
	}
}

// doctor shows hints too, so none may send the user there.
func TestHintsFitTheSystemAndDoNotNameDoctor(t *testing.T) {
	faults := []error{
		errOther,
		&pcsc.ReaderError{Reader: "Some Reader 0", Err: pcsc.ErrEscapesOff},
		&pcsc.ReaderError{Reader: "Some Reader 0", Err: pcsc.ErrNoEscapes},
		&pcsc.ReaderError{Reader: "Some Reader 0", Err: pcsc.ErrHung},
	}
	// With these inside it, one error serves the hint of every row, even those that need details.
	details := errors.Join(&pki.ConflictError{}, &diag.ModuleError{Module: "pn533"})
	for _, driver := range []sim.Driver{sim.LibCCID, sim.MacACS, sim.Windows} {
		c := sendOn(driver)
		for i, r := range table {
			if r.matches(&diag.ModuleError{}, c) && r.code == "no_reader" {
				continue // only Linux has kernel modules
			}
			for _, fault := range faults {
				hint := r.hint(errors.Join(fault, details), c)
				if hint == "" || strings.Contains(hint, "doctor") {
					t.Errorf("on %s, row %d says %q", c.System.OS(), i, hint)
				}
				if driver != sim.LibCCID && strings.Contains(hint, "sudo") {
					t.Errorf("on %s, row %d says %q", c.System.OS(), i, hint)
				}
			}
		}
	}
}

func TestReaderHint(t *testing.T) {
	c := sendOn(sim.LibCCID)
	if got := ReaderHint(pcsc.ErrSharingViolation, c); !strings.Contains(got, "stop the other program") {
		t.Errorf("a busy reader: %q", got)
	}
	if got := ReaderHint(errOther, c); !strings.Contains(got, "unplug the reader") {
		t.Errorf("an unknown fault: %q", got)
	}
}

func TestCodesAreListedWithTheirStatus(t *testing.T) {
	exits := map[string][]int{}
	for _, code := range Codes() {
		exits[code.Name] = append(exits[code.Name], code.Exit)
	}
	for name, want := range map[string]string{"": "[]", "tag": "[5]", "no_library": "[3]", "not_framed": "[5 4 1]"} {
		if got := fmt.Sprint(exits[name]); got != want {
			t.Errorf("%q has the statuses %s, want %s", name, got, want)
		}
	}
}
