package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"nfcsec/internal/pdu"
)

// load reads a file of that name and content, with the given variables and flags.
func load(t *testing.T, name, content string, env []string, args ...string) (*Config, error) {
	t.Helper()
	file := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return loadSession(t, env, append(args, "--config", file)...)
}

// loadSession reads the settings of a command that meets a peer.
func loadSession(t *testing.T, env []string, args ...string) (*Config, error) {
	t.Helper()
	cmd := &cobra.Command{}
	AddGlobalFlags(cmd)
	AddFlags(cmd, "reader", "timeout", "pid", "max-size")
	for _, s := range credentialSettings {
		AddFlags(cmd, s.key)
	}
	if err := cmd.ParseFlags(args); err != nil {
		t.Fatal(err)
	}
	return Load(cmd, env)
}

func TestFlagBeatsVariableBeatsProfileBeatsFile(t *testing.T) {
	const file = "reader: file\ntimeout: 1s\nbitrate: 106\nrole: target\nprofiles:\n  a.b:\n    {reader: profile, timeout: 2s, bitrate: 212}\n"
	c, err := load(t, "c.yaml", file, []string{"NFCSEC_READER=env", "NFCSEC_TIMEOUT=3s", "NFCSEC_PROFILE=A.b"}, "--reader", "flag")
	if err != nil || c.Reader != "flag" || c.Timeout != 3*time.Second || c.Bitrate != 212 || c.Role != "target" || c.Carriage != "auto" {
		t.Fatalf("%+v, %v", c, err)
	}
	for key, want := range map[string]Source{"reader": FromFlag, "timeout": FromVariable, "bitrate": FromProfile, "role": FromFile, "pid": FromDefault} {
		if got := c.Source(key); got != want {
			t.Errorf("%s is from %s, want %s", key, got, want)
		}
	}
}

func TestFilesAsUsersSaveThem(t *testing.T) {
	const clean = "version: 1\npid: [3, 4]\npsk-file: k.psk\nrole: target\ntimeout: 90s\njson: true\n"
	for name, content := range map[string]string{
		"clean.yaml":  clean,
		"windows.YML": "\xff\xfe" + strings.Join(strings.Split(strings.ReplaceAll(clean, "\n", "\r\n"), ""), "\x00") + "\x00",
		"loose.yaml":  "\ufeffPID: 03, 04\nPSK_File:\u00a0k.psk  \nRole: Target\ntimeout: 90\njson: Yes\nreader:\nprofiles:\n",
		"ansi.yaml":   "# caf\xe9\n" + clean,
		"marked.yaml": "---\n" + clean + "---\n# no more\n",
		"clean.toml":  "pid = [3, 4]\npsk-file = 'k.psk'\nrole = 'target'\ntimeout = '1m30s'\njson = true\n",
		"notepad.txt": "profile = 'x'\n[profiles.x]\npid = '3,4'\npsk_file = 'k.psk'\nrole = 'TARGET'\ntimeout = 90\njson = 1\n",
	} {
		c, err := load(t, name, content, nil)
		if err != nil || !slices.Equal(c.PIDs, []pdu.PID{3, 4}) || c.PSKFile != filepath.Join(filepath.Dir(c.File), "k.psk") ||
			c.Role != "target" || c.Timeout != 90*time.Second || !c.JSON || c.omissions != nil {
			t.Errorf("%s: %+v, %v", name, c, err)
		}
	}
}

func TestFileMistakesAreNamed(t *testing.T) {
	for content, want := range map[string]string{
		"timout: 5s":                          `unknown key "timout"; did you mean "timeout"?`,
		"psk: 00112233":                       `did you mean "psk-file"?`,
		"profiles:\n  unused:\n    raeder: 1": `profile unused: unknown key "raeder"; did you mean "reader"?`,
		"profile:\n  a:\n    pid: 1":          `did you mean "profiles"?`,
		"profiles: [a]":                       "profiles must hold names",
		"zzz: 1":                              "lists the keys",
		"bitrate: 848":                        `bitrate is "848": it must be one of 106, 212, 424`,
		"pid: [2, 5]":                         "a PID is 1, 2, 3 or 4",
		"reader: [a, b]":                      "one plain value",
		"ttp:\n  host: x":                     "not settings of its own",
		"ttp: udp://x":                        "HOST or HOST:PORT",
		"max_size: 1\nmax-size: 2":            "set twice",
		"max-size: 1.5":                       "whole number",
		"version: 2":                          "upgrade nfcsec",
		"profile: gone":                       `no profile "gone"`,
		"profiles:\n\ta: 1":                   "never tabs",
		"pid = 2\nrole = target":              "not valid TOML: line 2",
		"out: 'a #caf\xe9'":                   "line 1 is not UTF-8",
		"```yaml\npid: 2\n```":                "Markdown",
		"reader: caf\xe9":                     "line 1 is not UTF-8",
		strings.Repeat("#", maxFile+1):        "too large",
	} {
		if _, err := load(t, "config", content, nil); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %s", content, err, want)
		}
	}
}

func TestEmptyFlagDropsNoCredential(t *testing.T) {
	newConfigFolder(t)
	for _, flag := range []string{"--psk-file", "--profile", "--config"} {
		_, err := loadSession(t, nil, flag, "")
		if !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), flag+" is empty") {
			t.Errorf("%s: %v", flag, err)
		}
	}
}

func TestEmptyValueInAFileIsTheDefault(t *testing.T) {
	c, err := load(t, "c.toml", "ca = 'x'\nttp-policy = ''\n[profiles.p]\nca = ''\ntimeout = ''", nil, "--profile", "p")
	if err != nil || c.CAs != nil || c.Source("ca") != FromDefault || c.TTPPolicy != pdu.Never || c.Timeout != time.Minute {
		t.Errorf("%+v, %v", c, err)
	}
}

func TestYAMLValuesStayAsTyped(t *testing.T) {
	for _, value := range []string{"007", "0x10", "1.10", "1e3", "2026-12-20", "no"} {
		if c, err := load(t, "c.yaml", "profiles:\n  a: &a {peer-name: "+value+"}\n  b: {<<: *a}", nil, "--profile", "b"); err != nil || c.PeerName != value {
			t.Errorf("%s became %s: %v", value, c.PeerName, err)
		}
	}
}

func TestValues(t *testing.T) {
	for text, want := range map[string]int64{"0": 0, "5000": 5000, "20MB": 20e6, "1.5 GiB": 3 << 29, "4k": 4000, "7B": 7} {
		if c, err := load(t, "c.yaml", "", nil, "--max-size", text); err != nil || c.MaxSize != want {
			t.Errorf("%s: %d, %v", text, c.MaxSize, err)
		}
	}
	c, err := load(t, "c.yaml", "ttp-cert: t.pem", []string{"NFCSEC_TIMOUT=1", "NFCSEC_BIN=x", "nfcsec_peer=bob"}, "--ttp", "a,b:1", "--ttp", "::1")
	if err != nil || !slices.Equal(c.TTPs, []string{"a:5111", "b:1", "[::1]:5111"}) || c.TTPPolicy != pdu.Require {
		t.Errorf("%+v, %v", c, err)
	}
	want := []string{"NFCSEC_TIMOUT is not a setting; did you mean NFCSEC_TIMEOUT?", "nfcsec_peer is not a setting; did you mean NFCSEC_PEER?"}
	if !slices.Equal(c.Warnings, want) {
		t.Errorf("warnings: %q", c.Warnings)
	}
}

func TestPairingBeatsWeakerCredentialsAndYieldsToNone(t *testing.T) {
	for _, tc := range []struct {
		file, env, flags string
		want             string // peer, paired, PSK, PIDs
	}{
		{"psk-file: /k\npid: 4", "", "--peer bob", "bob false  []"},
		{"psk-file: /k", "NFCSEC_PAIRED=1", "", " true  []"},
		{"peer: bob", "", "--paired", " true  []"},
		{"paired: true", "", "--peer bob", "bob true  []"},
		{"peer: bob\npsk-file: /k", "", "--paired=false", " false /k []"},
		// These keep both, which the Loader then refuses.
		{"peer: bob", "", "--psk-file /k --pid 4", "bob false /k [PID 04]"},
		{"paired: yes\npsk-file: /k", "", "", " true /k []"},
	} {
		c, err := load(t, "c.yaml", tc.file, []string{tc.env}, strings.Fields(tc.flags)...)
		if got := fmt.Sprintf("%s %v %s %v", c.Peer, c.Paired, c.PSKFile, c.PIDs); err != nil || got != tc.want {
			t.Errorf("%+v: got %q, %v", tc, got, err)
		}
	}
}
