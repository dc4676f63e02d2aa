package main

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
	"nfcsec/internal/trace"
	"nfcsec/internal/trace/capture"
)

func shell(t *testing.T, script string) string {
	t.Helper()
	out, err := exec.Command("sh", "-ec", script).Output()
	if err != nil {
		t.Fatalf("%s: %v", script, err)
	}
	return string(out)
}

func TestCapturesAsWiresharksToolsLeaveThem(t *testing.T) {
	for _, tool := range []string{"tshark", "editcap", "mergecap", "text2pcap", "gzip"} {
		testenv.Need(t, tool)
	}
	t.Setenv("DISSECTOR", "lua_script:"+filepath.Join(testenv.Root(t), "packaging", "nfcsec.lua"))
	const tshark = `tshark -n -X "$DISSECTOR" `
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		t.Chdir(t.TempDir())
		receiver := there.start("recv --trace b")
		here.start("send --text hello --trace a --keylog keys").ends(0)
		receiver.ends(0)
		shell(t, `echo '0000 00 01 02 03 04 05 00 01 02 03 04 06 88 b5' | text2pcap -q - other`)
		// numbers lists the activation and the PDUs.
		numbers := func(out string) (list []string) {
			for line := range strings.Lines(out) {
				var e struct {
					Number int
					Layer  trace.Layer
				}
				if json.Unmarshal([]byte(line), &e) == nil && e.Layer.Counted() {
					list = append(list, fmt.Sprint(e.Number))
				}
			}
			return list
		}
		original := numbers(here.start("decode a --json").ends(0))
		for _, tc := range []struct{ script, warning string }{
			{"gzip <a >x", ""},
			{"editcap -F pcap a x", ""},
			{"editcap -F nsecpcap b - | editcap - - | gzip >x", ""},
			{"editcap -T user0 -a 3:note --capture-comment note a x", ""},
			{"mergecap -w x a b other", ""},
			{"mergecap -F pcap -w x a b", ""},
			{"editcap -t 0.001 b late; mergecap -I none -w x a late", ""},
			{"editcap -r a 1 1-" + original[3] + "; editcap a 2 1-" + original[3] + "; cat 1 other 2 >x", ""},
			{tshark + "-r a -Y 'nfcsec_link || nfcsec_sec' -w x", ""},
			{"editcap -s 80 a x", "snapped"},
			{"editcap -L -C -3 a x", "snapped"},
			{"editcap -r a x 1-" + original[2], "may have been cut short"},
			{"editcap a x " + original[4], "lacks packets"},
			{"editcap a x 1-" + original[3], "lacks packets"},
			{"gzip <a | head -c 900 >x", "cut off"},
		} {
			shell(t, tc.script)
			out := here.start("decode x --keylog keys").ends(0, tc.warning)
			if tc.warning == "" && (strings.Contains(out, "warning") || strings.Count(out, "  verified") != strings.Count(here.start("decode a --keylog keys").ends(0), "  verified")) {
				t.Errorf("%s:\n%s", tc.script, out)
			}
		}
		here.start("decode other").ends(2, `none of its 1 packets is from "nfcsec --trace"`)
		_ = os.WriteFile("x", []byte("snoop\x00\x00\x00\x00\x00\x00\x02\xff"), 0o600)
		here.start("decode x").ends(2, "save other captures as pcapng")

		shell(t, "editcap -s 70 b snapped; mergecap -a -w x other a other snapped")
		want := strings.Fields(shell(t, tshark+"-r x -Y 'nfcsec_link || nfcsec_sec || _ws.lua || _ws.expert' -T fields -e frame.number"))
		if got := numbers(here.start("decode x --json --frames").ends(0)); !slices.Equal(got, want) || len(want) <= len(original) {
			t.Errorf("decode shows %v, and tshark %v", got, want)
		}
	})
}

func TestCapturesOfBothEndsOfTheAPDURoute(t *testing.T) {
	testenv.Need(t, "mergecap")
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		t.Chdir(t.TempDir())
		receiver := there.start("recv --route apdu --trace b")
		here.start("send --route apdu --text hello --trace a --keylog keys -v").ends(0, "A --> B  Open", "A --> B  Part")
		receiver.ends(0)
		shell(t, "mergecap -F pcap -w both a b")
		for _, file := range []string{"a", "b", "both"} {
			out := here.start("decode --keylog keys "+file).ends(0, hex.EncodeToString([]byte("hello")))
			if strings.Count(out, "A --> B  Select") != 1 || strings.Count(out, "response to Open") != 1 || strings.Contains(out, "Part") || strings.Contains(out, "warning") {
				t.Errorf("%s:\n%s", file, out)
			}
		}
	})
}

func TestWiresharkNamesTheAPDURoute(t *testing.T) {
	testenv.Need(t, "tshark")
	t.Setenv("DISSECTOR", "lua_script:"+filepath.Join(testenv.Root(t), "packaging", "nfcsec.lua"))
	t.Chdir(t.TempDir())
	w, _ := capture.Create("t")
	var want strings.Builder
	for _, p := range []struct {
		layer     trace.Layer
		hex, want string
	}{
		{trace.Reader, "d48c05", "PN532 TgInitAsTarget, 3 bytes||||"},
		{trace.Command, "00a4040007f04e464353454300", "Select|link|||"},
		{trace.Response, "6a82", "response to Select, status 6A82|link|||"},
		{trace.Command, "00a4040007f04e464353454300", "Select|link|||"},
		{trace.Response, "01f000112233445566778899ee9000", "response to Select|link||00112233445566778899|240"},
		{trace.Command, "801001000a99887766554433221100", "Open|link|99887766554433221100||"},
		{trace.Response, "9000", "response to Open|link|||"},
		{trace.Command, "10c2000001aa", "Part, more||||"},
		{trace.Command, "00c2000001bb00", "Part||||"},
		{trace.Command, "00c2000000", "Poll||||"},
		{trace.Response, "cc6101", "response, more||||"},
		{trace.Command, "00c0000001", "Fetch||||"},
		{trace.Response, "90", "response||||"},
		{trace.Command, "00", "command||||"},
	} {
		data, _ := hex.DecodeString(p.hex)
		trace.Tap(w.Write).Sent(p.layer, data)
		want.WriteString(p.want + "|\n")
	}
	w.Close()
	got := shell(t, `tshark -n -X "$DISSECTOR" -r t -2 -T fields -E 'separator=|' -e _ws.col.Info -e nfcsec_link -e nfcsec_capdu.id -e nfcsec_rapdu.id -e nfcsec_rapdu.part_size -e _ws.expert`)
	if got = strings.ReplaceAll(got, "nfcsec_link", "link"); got != want.String() {
		t.Errorf("got\n%swant\n%s", got, &want)
	}
}
