package main

import (
	"archive/tar"
	"archive/zip"
	"compress/gzip"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/board"
)

func TestSelftestTriesAllLinkSettings(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, _ *machine) {
		here.attach(sim.ACSCCID, "acr122u:slow=5ms", "touchatag:slow=5ms")
		out := here.start("selftest").ends(0, "A raw           B raw           424    192", "B apdu          A apdu            -     64", "best flags:")
		// In each direction: raw at three rates and sizes to both Targets, firmware at one rate, and APDUs.
		if rows := regexp.MustCompile(`(?m)^[AB] .* kB/s +[\d.]+, [\d.]+$`).FindAllString(out, -1); len(rows) != 2*(18+7+4) || strings.Contains(out, "fails") {
			t.Errorf("%d trials work:\n%s", len(rows), out)
		}

		here.attach(sim.LibCCID, "plain:slow=5ms")
		here.wire(board.Troubles{})
		here.start("selftest --json --reader serial:COM3").ends(0, `"frame_size":254,"works":true,"goodput":`, `"command_ms":`,
			`"best_target":"--reader serial:COM3 --role target --route apdu"`)
	})
}

func TestSelftestReportsWhatFails(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		t.Chdir(t.TempDir())
		here.start("keys psk team.psk").ends(0)
		psk, _ := os.ReadFile("team.psk")
		_ = os.WriteFile("settings.yaml", []byte("psk-file: team.psk\nkeylog: keys\n"), 0o600)
		here.attach(sim.ACSCCID, "acr1252u:plain-lengths:slow=5ms", "acr122u:slow=5ms")
		out := here.start("selftest --config settings.yaml --report report.zip").ends(0, "wrote report.zip")
		if !regexp.MustCompile(`A transparent +B raw +212 +192 +fails(.*\n)+A transparent +B raw +212 +64 +\d`).MatchString(out) {
			t.Errorf("long frames should fail, and short ones work:\n%s", out)
		}
		here.start("selftest --report report.zip").ends(2, "report.zip")

		report, err := zip.OpenReader("report.zip")
		if err != nil {
			t.Fatal(err)
		}
		defer report.Close()
		for name, want := range map[string]string{"doctor.txt": "pass  daemon", "selftest.txt": "best flags", "01-transparent-raw-212-192-target.pcapng": "nfcsec_dep"} {
			if content, err := fs.ReadFile(report, name); !strings.Contains(string(content), want) {
				t.Errorf("%s lacks %q: %v", name, want, err)
			}
		}
		for _, f := range report.File {
			if content, _ := fs.ReadFile(report, f.Name); strings.Contains(string(content), strings.TrimSpace(string(psk))) || strings.Contains(string(content), "NFCSEC1") {
				t.Errorf("%s holds a secret", f.Name)
			}
		}

		there.start("selftest --report one.tar.gz").ends(3, "needs two readers", "wrote one.tar.gz")
		f, _ := os.Open("one.tar.gz")
		defer f.Close()
		z, err := gzip.NewReader(f)
		if err != nil {
			t.Fatal(err)
		}
		if first, err := tar.NewReader(z).Next(); err != nil || first.Name != "doctor.txt" || first.Size == 0 {
			t.Errorf("%v, %v", first, err)
		}
	})
}

func TestSelftestOfReadersThatNeverMeet(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
		apart, _ := sim.NewReader(sim.NewField(), "plain")
		here.with(sim.ACSCCID, apart, here.reader)
		here.start("selftest").ends(1, "something came, but no link worked", "no link settings work")
		here.attach(sim.LibCCIDOff, "acr122u", "plain")
		here.start("selftest").ends(3, "neither reader can be the Target", "ifdDriverOptions")
	})
}

func TestSelftestReportsWhatTheTargetsChipSaw(t *testing.T) {
	twoMachines(t, sim.ACSCCID, func(_ *testing.T, here, _ *machine) {
		here.attach(sim.ACSCCID, "plain:slow=5ms", "acr122u:slow=5ms:card-status=13")
		here.start("selftest").ends(1, "at the Target, ", "activated this end as a card", "chip status 13")
		here.attach(sim.ACSCCID, "plain:slow=5ms", "acr122u:slow=5ms:ignores=card")
		here.start("selftest").ends(1, "at the Target, ", "field was there")
	})
}
