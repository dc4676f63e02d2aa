package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/dep"
	"nfcsec/internal/link"
	"nfcsec/internal/link/linktest"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/sectest"
	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

// traceMessages writes the files "trace" and "keys" of a known session in which A and B send in turn.
func traceMessages(t *testing.T, c sectest.Case, messages []string) {
	t.Helper()
	w, traceErr := capture.Create("trace")
	keys, keysErr := capture.OpenKeyLog("keys")
	if err := errors.Join(traceErr, keysErr); err != nil {
		t.Fatal(err)
	}
	record := func(layer trace.Layer, out bool) func([]byte) [][]byte {
		return func(data []byte) [][]byte {
			w.Write(trace.Event{Time: time.Now(), Layer: layer, Out: out, Data: data})
			return [][]byte{data}
		}
	}
	idA, idB := c.IDs(link.Initiator)
	record(trace.Link, true)(dep.ATR{ID: idA}.Marshal(link.Initiator))
	record(trace.Link, false)(dep.ATR{ID: idB}.Marshal(link.Target))
	a, b := linktest.Pipe()
	a.Edit = record(trace.PDU, true)
	b.Edit = record(trace.PDU, false)

	run := func(end *linktest.End, role link.Role) error {
		end.Timeout = time.Minute
		cfg := c.Config(role)
		if role == link.Initiator {
			cfg.KeyLog = keys.Write
		}
		h, err := sec.Prepare(cfg, role)
		if err != nil {
			return err
		}
		local, peer := c.IDs(role)
		s, err := h.Run(t.Context(), end, local, peer)
		for i := 0; err == nil && i < len(messages); i++ {
			if sends := (i%2 == 0) == (role == link.Initiator); sends {
				err = s.Send(t.Context(), []byte(messages[i]))
			} else {
				_, err = s.Receive(t.Context())
			}
		}
		return err
	}
	targetErr := make(chan error)
	go func() { targetErr <- run(b, link.Target) }()
	if err := errors.Join(run(a, link.Initiator), <-targetErr, w.Close(), keys.Close()); err != nil {
		t.Fatal(err)
	}
}

func TestWiresharkNamesTheStream(t *testing.T) {
	testenv.Need(t, "tshark")
	t.Setenv("DISSECTOR", "lua_script:"+filepath.Join(testenv.Root(t), "packaging", "nfcsec.lua"))
	const tshark = `tshark -n -X "$DISSECTOR" -r trace `
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, _ *machine) {
		t.Chdir(t.TempDir())
		c := sectest.Named("pid2-sch")
		const hello = "nfcsec\x01t"
		fingerprint := string(c.Fingerprint)
		const lookalike = `{"name":"stream","value":"hello"}`
		traceMessages(t, c, []string{
			hello + "\x02" + fingerprint + "pppppppppppppppp" + "\x00\x07\x05",
			hello + "\x03" + fingerprint,
			hello + "\x01" + fingerprint + "kkkkkkkkkkkkkkkk" + "\x00\x00\x05hi",
			hello + "\x04" + "\x01\x02\xac\x02",
			"\x06\x80\x80\x80\x80\x80\x01\x00" + lookalike,
			"\x18\x00\x00",
			"\x00\x80",
		})
		here.start("decode trace --keylog keys").ends(1, "hello: resume", "end, failed", `6869  "hi"`, "first problem, at 13: the stream's turn is invalid")
		decoded := here.start("decode trace --keylog keys --json").ends(1)
		if err := os.WriteFile("decoded", []byte(decoded), 0o600); err != nil {
			t.Fatal(err)
		}

		const fields = "-2 -Y nfcsec.sn -T fields -E 'separator=|' -e _ws.col.Info -e nfcsec_stream.received -e nfcsec_stream.room -e nfcsec_stream.malformed -e _ws.lua.error"
		want := `ENC, stream hello: resume|7|5||
ENC, stream hello: decline||||
ENC, stream hello: open, 2 bytes|0|5||
ENC, stream hello: accept, more|2|300||
ENC, stream turn, end, failed, 33 bytes|34359738368|0||
ENC, stream turn, stop, abort|0|0||
ENC, stream message, malformed|||1|
`
		if got := shell(t, tshark+"-o nfcsec_sec.decoded:decoded "+fields); got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
		tree := shell(t, tshark+"-o nfcsec_sec.decoded:decoded -O nfcsec_sec,nfcsec_stream")
		for _, label := range []string{
			"nfcsec two-way stream", "Decrypted data: 180000", "Version: 1", "Hello: resume (2)", "Fingerprint: ", "Stream key: 6b6b",
			"Proof: 7070", "Received: 7", "Room: 300", "Payload: 6869", ".... ...1 = More: True", ".... ..1. = End: True",
			".... .1.. = Failed: True", ".... 1... = Stop: True", "...1 .... = Abort: True",
		} {
			if !strings.Contains(tree, label) {
				t.Errorf("tshark does not show %q", label)
			}
		}
		for file, want := range map[string]string{"missing": "No such file", "keys": "has no decrypted data"} {
			got := shell(t, tshark+"-o nfcsec_sec.decoded:"+file+" 2>&1")
			if !strings.Contains(got, want) || strings.Contains(got, "stream") {
				t.Errorf("with the file %q:\n%s", file, got)
			}
		}
	})
}
