package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/ccid"
	"nfcsec/internal/sim/rig"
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

// The unit's own command line runs here, without systemd and in a folder of the test's.
func TestServiceFromBootToStop(t *testing.T) {
	t.Parallel()
	needUSB(t)
	s := newSandbox(t, testenv.Binary(t))
	field := sim.NewField()
	var readers []*ccid.Device
	for range 2 {
		device, err := ccid.New(field, "acr122u")
		s.must(err)
		readers = append(readers, device)
	}
	pcscd, err := rig.StartUSB(sim.ACSCCID, readers...)
	s.must(err)
	t.Cleanup(pcscd.Close)
	s.env = append(s.env, pcscd.Env())
	const serviceReader = 1
	s.must(pcscd.Unplug(serviceReader))
	s.write("on-arrival", []byte(`echo "$NFC_AUTHENTICATED $NFC_PEER $*" >>ran`))
	commandLine := strings.NewReplacer(
		"/usr/bin/", "", "/var/lib/nfcsec/", "", "$OPTIONS", "--reader 1", "$COMMAND", "sh on-arrival",
	).Replace(unitSetting(t, "ExecStart"))

	service := s.start(commandLine + " >results")
	service.says("waiting for a paired device")
	pair := func(own, other, otherFolder string) {
		there := s.start("nfcsec pair --reader 0 --role initiator --yes --name " + own + " --peers-dir " + own)
		s.start("sh -c 'echo y | nfcsec pair --reader 1 --role target --name "+other+" --peers-dir "+otherFolder+"'").ends(0, "")
		there.ends(0, "")
	}
	s.must(pcscd.Plug(serviceReader))
	pair("stranger", "other", "other")

	// The service is held while the device pairs, so that it finds pcscd and its reader gone afterwards.
	s.must(service.Process.Signal(syscall.SIGSTOP))
	pair("laptop", "door", "peers")
	s.must(pcscd.Unplug(serviceReader))
	pcscd.Kill()
	s.must(service.Process.Signal(syscall.SIGCONT))
	service.says("waiting for the PC/SC service")
	s.must(pcscd.Launch())
	service.says("waiting for a reader")
	s.must(pcscd.Plug(serviceReader))

	s.must(os.Mkdir(filepath.Join(s.dir, "folder"), 0o777))
	s.write("folder/a", noise(20_000))
	s.write("folder/b", noise(20_001))
	var frames atomic.Int32
	field.SetNoise(func() sim.Fate {
		if n := frames.Add(1); n == 120 || n == 260 {
			return sim.Cut
		}
		return sim.Arrives
	})
	s.start("nfcsec send --reader 0 --peers-dir laptop --peer door folder").ends(0, "waiting for the next touch")
	s.start("diff -r folder inbox/folder").ends(0, "")
	s.start("nfcsec send --reader 0 --peers-dir stranger --paired on-arrival").ends(5, "")
	s.start("nfcsec send --reader 0 on-arrival").ends(5, "")

	s.must(service.Process.Signal(syscall.SIGTERM))
	cleanExit, _ := strconv.Atoi(unitSetting(t, "SuccessExitStatus"))
	service.ends(cleanExit, "stopped listening")
	if ran := s.contentOf("ran"); ran != "true laptop inbox/folder\n" {
		t.Errorf("the command ran as %q", ran)
	}
	if n := strings.Count(service.transcript.String(), "warning: waiting for"); n != 3 {
		t.Errorf("%d notes of waiting in:\n%s", n, &service.transcript)
	}
}
