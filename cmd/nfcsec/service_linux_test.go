package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nfcsec/internal/testenv"
)

func readPackaging(tb testing.TB, name string) string {
	tb.Helper()
	content, err := os.ReadFile(filepath.Join(testenv.Root(tb), "packaging", name))
	if err != nil {
		tb.Fatal(err)
	}
	return string(content)
}

// unitSetting returns the value of a setting in nfcsec-recv.service.
func unitSetting(tb testing.TB, key string) string {
	tb.Helper()
	match := regexp.MustCompile(`(?m)^` + key + `=(.*)$`).FindStringSubmatch(readPackaging(tb, "nfcsec-recv.service"))
	if match == nil {
		tb.Fatal("the unit has no", key)
	}
	return match[1]
}

func TestServiceUnitsSatisfySystemd(t *testing.T) {
	analyze := testenv.Need(t, "systemd-analyze")
	for _, name := range []string{"nfcsec-recv.service", "nfcsec-ttp.service"} {
		// systemd checks that the programs exist.
		unit := strings.ReplaceAll(readPackaging(t, name), "/usr/bin/nfcsec", "/bin/true")
		unit = strings.ReplaceAll(unit, "=kill ", "=/bin/true ")
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, []byte(unit), 0o644); err != nil {
			t.Fatal(err)
		}
		// An unknown setting is only a warning, so the output counts too.
		out, err := boundedCommand(t, analyze, "verify", "--man=no", path).CombinedOutput()
		if err != nil || strings.Contains(string(out), name) {
			t.Errorf("%s: %v\n%s", name, err, out)
		}
		out, err = boundedCommand(t, analyze, "security", "--offline=true", "--threshold=15", path).CombinedOutput()
		if err != nil {
			t.Errorf("%s is exposed: %v\n%s", name, err, out)
		}
	}
}

func TestServiceFilesAgreeOnTheAccountAndArePackaged(t *testing.T) {
	user := unitSetting(t, "User")
	for name, want := range map[string]string{
		"50-nfcsec.rules":      `subject.user == "` + user + `"`,
		"nfcsec-sysusers.conf": "\nu " + user + " ",
		"nfcsec-tmpfiles.conf": "/peers 0700 " + user + " ",
		"nfcsec-recv.service":  "sudo -u " + user + " ",
		"postinstall.sh":       "systemd-sysusers nfcsec.conf",
	} {
		if !strings.Contains(readPackaging(t, name), want) {
			t.Errorf("%s lacks %q", name, want)
		}
		if !strings.Contains(readPackaging(t, "../.goreleaser.yaml"), "packaging/"+name) {
			t.Errorf("%s is not packaged", name)
		}
	}
}
