package main

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode"

	"nfcsec/internal/dep"
	"nfcsec/internal/diag/decode"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/pki"
	"nfcsec/internal/reader"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/aesmac"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// withCredentials makes them in a new current folder, and returns the flags for each end.
func withCredentials(m *machine) (a, b string) {
	m.t.Chdir(m.t.TempDir())
	for _, command := range []string{"keys psk", "keys ca", "keys issue a b"} {
		m.start(command).ends(0)
	}
	const both = " --psk-file nfcsec.psk --ca ca/ca.pem "
	return both + "--cert a.pem --key a.key", both + "--cert b.pem --key b.key"
}

func TestConformPassesAgainstNfcsec(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, there *machine) {
		a, b := withCredentials(here)
		against := func(peer, flags string, says ...string) {
			p := there.start(peer + " --keep-listening -q" + b)
			here.start("conform "+flags+a).ends(0, append(says, " 0 failed")...)
			p.interrupt()
			p.ends(130)
		}
		against("recv --raw --pid 1,2,3,4", "", "pass  good/pid1-sch/data", "pass  good/pid2-sch/data", "pass  good/pid3-sch/data", "pass  good/pid4-sch/data")
		against("activate --role target --pid 1,2,3,4", "", "pass  state/pid4-sse/confirmed-enc")
		for _, pid := range []string{"1", "2", "3", "4"} {
			against("recv --raw --role initiator --pid "+pid, "--role target", "pass  sequence/pid"+pid+"-sch/old")
		}
		against("activate --pid 3", "--role target", "pass  policy/pid3-sse/any")
		against("recv --role initiator --pid 4", "--role target", "pass  sequence/pid4-sch/skipped")
	})
}

func TestTraceHoldsNoKeyAndNoPlaintext(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		a, b := withCredentials(here)
		const plaintext = "attack-at-dawn"
		for _, pid := range pdu.PIDs() {
			// Only the receiver logs keys, so that the sender's trace is one made without a key log.
			receiver := there.start(fmt.Sprintf("recv --pid %d --keylog keys %s", pid, b))
			live := here.start(fmt.Sprintf("send -v --pid %d --trace t --text %s %s", pid, plaintext, a)).ends(0)
			receiver.ends(0, plaintext)
			here.start("decode t --keylog keys").ends(0, hex.EncodeToString([]byte(plaintext)))

			log, _ := os.ReadFile("keys")
			psk, _ := pki.LoadPSK("nfcsec.psk")
			secrets := [][]byte{[]byte(plaintext), psk}
			recorded, _ := os.ReadFile("t")
			ids := idsIn(t, recorded)
			for line := range strings.Lines(string(log)) {
				var na, nb, secret []byte
				var name string
				if _, err := fmt.Sscanf(line, "NFCSEC1 %x %x %s %x", &na, &nb, &name, &secret); err != nil {
					t.Fatal(err)
				}
				idA, idB := sec.EntityIDs(pid, ids[0], ids[1])
				for _, prf := range []sec.PRF{aesmac.XCBC, aesmac.CMAC} {
					k := prf.Derive(na, nb, idA, idB, secret)
					secrets = append(secrets, secret, k.MK[:], k.KE[:], k.KI[:])
				}
			}
			everything := live + string(recorded)
			for _, secret := range secrets {
				if strings.Contains(everything, string(secret)) || strings.Contains(everything, hex.EncodeToString(secret)) {
					t.Errorf("%v: %x is in the trace or the log", pid, secret)
				}
			}
		}
	})
}

func idsIn(t *testing.T, recorded []byte) (ids []link.ID) {
	for s := capture.NewScanner(bytes.NewReader(recorded)); len(ids) < 2; {
		e, err := s.Next()
		if err != nil {
			t.Fatal(err)
		}
		if e.Layer == trace.Link {
			ids = append(ids, link.ID(e.Data[2:]))
		}
	}
	return ids
}

func TestPeerTextStaysText(t *testing.T) {
	const hostile = "\x1b[2J\u009b\u202e\x7f\n]]><b a=\"&\">"
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go func() {
			e, err := session.Open(ctx, session.Settings{Host: reader.Host{PCSC: there.system}, Role: link.Target})
			if err != nil {
				t.Error(err)
				return
			}
			defer e.Close()
			for conn, err := e.Connect(ctx, link.Options{}, 0); err == nil; conn, err = e.Connect(ctx, link.Options{}, 0) {
				if _, err := conn.Receive(ctx); err == nil {
					_ = conn.Send(ctx, pdu.NewError(pdu.SCH, hostile).Marshal())
				}
				conn.Close()
			}
		}()
		file := filepath.Join(t.TempDir(), "f")
		for command, status := range map[string]int{"activate -v": 5, "probe": 0, "conform --junit " + file: 1, "decode 1f" + hex.EncodeToString([]byte(hostile)) + "00": 1} {
			for _, asJSON := range []bool{false, true} {
				if asJSON {
					command = strings.TrimSuffix(command, " -v") + " --json -q"
				}
				out := here.start(command).ends(status, "[2J")
				for line := range strings.Lines(out) {
					hasControl := strings.ContainsFunc(strings.TrimSuffix(line, "\n"), func(r rune) bool { return !unicode.IsGraphic(r) })
					peerBeganLine := strings.HasPrefix(line, "]]>")
					if hasControl || peerBeganLine {
						t.Errorf("%s: %q", command, line)
					}
					if asJSON && !json.Valid([]byte(line)) {
						t.Errorf("%s: not JSON: %s", command, line)
					}
				}
			}
		}
		var suite junitSuite
		report, _ := os.ReadFile(file)
		if err := xml.Unmarshal(report, &suite); err != nil {
			t.Fatalf("%v\n%s", err, report)
		}
		if !strings.Contains(suite.Cases[0].Skipped.Message, `<b a="&">`) || suite.Errors != 1 {
			t.Errorf("the report lacks the peer's text, or its one error:\n%s", report)
		}
	})
}

// traceOfEveryPDU writes a trace of every PID, each from a real transfer, and of a known session with the TTP.
func traceOfEveryPDU(t *testing.T) (path string, want []string) {
	dir := t.TempDir()
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, _ *machine) { here.start("demo --trace " + filepath.Join(dir, "demo")).ends(0) })
	w, _ := capture.Create(filepath.Join(dir, "ttp"))
	c, tap := sectest.Named("pid3-sch-ttp"), trace.Tap(w.Write)
	tap.Sent(trace.Link, dep.ATR{}.Marshal(link.Initiator))
	for _, p := range [][]byte{c.PDUs.ActReq, c.PDUs.ActRes, c.PDUs.VfyReq, pdu.NewError(pdu.SCH, "no").Marshal()} {
		tap.Sent(trace.PDU, p)
	}
	tap.Sent(trace.TAEP, c.Derived.TAEPReq)
	tap.Received(trace.TAEP, c.Derived.TAEPRes)
	w.Close()
	first, _ := os.ReadFile(filepath.Join(dir, "demo"))
	second, _ := os.ReadFile(filepath.Join(dir, "ttp"))
	path = filepath.Join(dir, "both.pcapng")
	both := slices.Concat(first, second)
	_ = os.WriteFile(path, both, 0o600)

	d, s := new(decode.Decoder), capture.NewScanner(bytes.NewReader(both))
	for event, err := s.Next(); err == nil; event, err = s.Next() {
		e := d.Next(event)
		if e.Layer != trace.PDU && e.Layer != trace.TAEP {
			continue
		}
		fields := make([]string, pdu.Mac+1)
		for _, f := range e.Fields {
			for field := range fields {
				if pdu.Field(field).String() == f.Name {
					fields[field] = f.Value
				}
			}
		}
		for _, number := range []pdu.Field{pdu.TTP, pdu.SN, pdu.DataLen} {
			if n, err := strconv.ParseInt(fields[number], 16, 32); err == nil {
				fields[number] = fmt.Sprint(n)
			}
		}
		want = append(want, e.Name+"\t"+strings.Join(fields, "\t"))
	}
	return path, want
}

func TestWiresharkNamesEveryPDUAndField(t *testing.T) {
	tshark, dissector := testenv.Need(t, "tshark"), "lua_script:"+filepath.Join(testenv.Root(t), "packaging", "nfcsec.lua")
	path, want := traceOfEveryPDU(t)
	read := func(args ...string) string {
		out, err := boundedCommand(t, tshark, append([]string{"-n", "-r", path}, args...)...).Output()
		if err != nil {
			t.Fatal(err)
		}
		return string(out)
	}
	complaints := read("-Y", "_ws.expert || _ws.malformed")
	complaints += read("-X", dissector, "-Y", "_ws.expert || _ws.malformed || _ws.lua")
	if complaints != "" {
		t.Errorf("%.1000s", complaints)
	}
	args := []string{"-X", dissector, "-Y", "nfcsec_sec || nfcsec_taep", "-T", "fields", "-e", "_ws.col.Info"}
	for field := range pdu.Mac + 1 {
		args = append(args, "-e", "nfcsec."+strings.ToLower(field.String()))
	}
	got := strings.Split(strings.TrimSuffix(read(args...), "\n"), "\n")
	if !slices.Equal(got, want) || len(want) < 40 {
		t.Errorf("tshark and decode differ:\n%.90q\n%.90q", got, want)
	}
	frames := read("-X", dissector, "-Y", "nfcsec_dep", "-T", "fields", "-e", "frame.packet_flags_direction", "-e", "_ws.col.Info", "-e", "nfcsec_dep.secure")
	for _, name := range []string{"2\tATR_REQ\t", "1\tATR_RES\t", "DEP_REQ protected, more", "DEP_RES ACK", "RLS_REQ"} {
		if !strings.Contains(frames, name) || strings.Contains(frames, "unknown") {
			t.Errorf("no %q among the frames", name)
		}
	}
}
