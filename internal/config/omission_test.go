package config

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// newConfigFolder gives the user a new home, and returns the folder of the default settings file.
func newConfigFolder(t *testing.T) string {
	t.Helper()
	home := t.TempDir()
	for _, name := range []string{"HOME", "XDG_CONFIG_HOME", "AppData"} {
		t.Setenv(name, home)
	}
	dir, err := os.UserConfigDir()
	must(t, err)
	dir = filepath.Join(dir, "nfcsec")
	must(t, os.MkdirAll(dir, 0o700))
	return dir
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t *testing.T, name, content string) {
	t.Helper()
	must(t, os.WriteFile(name, []byte(content), 0o600))
}

// checkOmitted wants an error without a credential, and a warning with one or with --pid.
func checkOmitted(t *testing.T, want string) {
	t.Helper()
	if got := listen(t, nil); !errors.Is(got.err, ErrInvalid) || !strings.Contains(got.err.Error(), want) {
		t.Errorf("with no credential: got %v, want an error with %q", got, want)
	}
	for _, flags := range []string{"--pid 2", "--pid 3,4 --cert c --ca a --psk-file k --key k --peer-name n --ttp-cert t"} {
		got := listen(t, nil, strings.Fields(flags)...)
		overridden := strings.Contains(flags, "--"+strings.Fields(want)[0]+" ")
		warned := overridden || strings.Contains(got.warnings, want)
		if got.err != nil || !warned {
			t.Errorf("with %s: got %v, want a warning with %q", flags, got, want)
		}
	}
}

func TestOmittedPartOfAFileIsReported(t *testing.T) {
	for _, tc := range []struct{ name, content, want string }{
		{"config.yaml", `psk-file: ""`, "psk-file in"},
		{"config.yaml", "psk-file: '  '", "psk-file in"},
		{"config.yaml", "peer:", "peer in"},
		{"config.yaml", "peer: #bob", "peer in"},
		{"config.yaml", "peer: !bob", "peer in"},
		{"config.yaml", "peer: {}", "peer in"},
		{"config.yaml", "paired: ~", "paired in"},
		{"config.yaml", "cert: null", "cert in"},
		{"config.yaml", "ca: []", "ca in"},
		{"config.yaml", "ca:\n- \n- ''", "ca in"},
		{"config.yaml", "reader: &none\npeer: *none", "peer in"},
		{"config.yaml", "profile: b\nprofiles:\n  a: &a {peer: bob}\n  b: {<<: *a, peer: }", "peer in"},
		{"config.yaml", "profile:\nprofiles:\n  a: {peer: bob}", "profile in"},
		{"config.yaml", "profile: [a]\nprofiles:\n  a: {peer: bob}", "takes one name"},
		{"config.yaml", "timeout: 1s\n---\npeer: bob", "second YAML document, at line 3"},
		{"config.yaml", "---\n---\n---\npeer: bob", "second YAML document"},
		{"config.yaml", "timeout: 1s\n...\npeer: bob", "not read"},
		{"config.yaml", "  timeout: 1s\npeer: bob", "check the indentation"},
		{"config.yaml", "paired: true\nPaired: false", `"paired" is not read`},
		{"config.yaml", "profile: a\nprofiles:\n  a: {peer: bob}\n  A: {timeout: 1s}", `"a" is not read`},
		{"config.yaml", "profile: b\nprofiles:\n  a: &a {paired: on}\n  b: {<<: *a, PAIRED: off}", `"paired" is not read`},
		{"config.toml", "peer = ''", "peer in"},
		{"config.toml", "[peer]", "peer in"},
		{"config.toml", "[door]", `"door" is empty`},
		{"config.toml", "paired = true\nPAIRED = false", `"paired" is not read`},
		{"config.yaml.txt", "peer: bob", "rename it to config.yaml"},
	} {
		t.Run(tc.content, func(t *testing.T) {
			writeFile(t, filepath.Join(newConfigFolder(t), tc.name), tc.content)
			checkOmitted(t, tc.want)
		})
	}
}

func TestOmittedFileIsReported(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("it needs links and file modes")
	}
	lock := func(t *testing.T, name string) {
		if os.Getuid() == 0 {
			t.Skip("no mode keeps root out")
		}
		must(t, os.Chmod(name, 0))
		t.Cleanup(func() { must(t, os.Chmod(name, 0o700)) })
	}
	for name, spoil := range map[string]func(t *testing.T, dir, file string){
		"broken link":     func(t *testing.T, _, file string) { must(t, os.Symlink("gone", file)) },
		"link to itself":  func(t *testing.T, _, file string) { must(t, os.Symlink(file, file)) },
		"folder for file": func(t *testing.T, _, file string) { must(t, os.Mkdir(file, 0o700)) },
		"file for folder": func(t *testing.T, dir, _ string) {
			must(t, os.Remove(dir))
			writeFile(t, dir, "peer: bob")
		},
		"broken link to the folder": func(t *testing.T, dir, _ string) {
			must(t, os.Remove(dir))
			must(t, os.Symlink("gone", dir))
		},
		"broken link above the folder": func(t *testing.T, dir, _ string) {
			must(t, os.RemoveAll(filepath.Dir(dir)))
			must(t, os.Symlink("gone", filepath.Dir(dir)))
		},
		"locked folder": func(t *testing.T, dir, _ string) { lock(t, dir) },
		"locked file": func(t *testing.T, _, file string) {
			writeFile(t, file, "peer: bob")
			lock(t, file)
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := newConfigFolder(t)
			spoil(t, dir, filepath.Join(dir, "config.yaml"))
			checkOmitted(t, "settings cannot be read")
			if got := listen(t, nil, "--profile", "p", "--psk-file", "k"); got.err == nil {
				t.Errorf("a profile that is out of reach: %v", got)
			}
		})
	}
}

func TestOmittedConfigurationFolderIsReported(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the variables are those of Linux")
	}
	dir := newConfigFolder(t)
	t.Chdir(filepath.Dir(dir))
	t.Setenv("XDG_CONFIG_HOME", ".") // a relative one does not count
	if got := listen(t, nil); got.err != nil || !strings.Contains(got.warnings, "no settings file is read") {
		t.Errorf("with no file: %v", got)
	}
	if got := listen(t, nil, "--psk-file", "k"); got.err != nil || got.warnings != "" {
		t.Errorf("with no file and a PSK: %v", got)
	}
	writeFile(t, filepath.Join(dir, "config.yaml"), "peer: bob")
	checkOmitted(t, "config.yaml is not read")
}

func TestOmissionThatIsHarmlessIsNoError(t *testing.T) {
	for _, tc := range []struct{ file, env, warning string }{
		{"", "", ""},
		{"timeout:\nreader: ''\nprofile:\npaired: false", "NFCSEC_TIMEOUT=", ""},
		{"profiles:\n  unused: {peer: ''}", "", ""},
		{"profiles:\n  unused: {peer: a, Peer: b}", "", "is the same key"},
		{"profile: a\nprofiles:\n  a:", "", "is empty"},
		{"crl: []", "", "crl in"},
		{"", "NFCSEC_PSK_FILE= ", "NFCSEC_PSK_FILE is blank"},
		{"", "NFCSEC_PROFILE=", "NFCSEC_PROFILE is blank"},
		{"", "NFCSEC_CONFIG=", "NFCSEC_CONFIG is blank"},
		{"cert: c\nca: [a, '']", "", "has a blank item"},
		{"psk-file: k\nprofile: a\nprofiles:\n  a: {psk-file: ''}", "", "is turned off by psk-file in"},
		{"paired: true", "NFCSEC_PAIRED=no", "is turned off by paired in NFCSEC_PAIRED"},
		{"peer: bob", "NFCSEC_PAIRED=no", "peer in"},
	} {
		writeFile(t, filepath.Join(newConfigFolder(t), "config.yaml"), tc.file)
		got := listen(t, []string{tc.env})
		unwanted := tc.warning == "" && got.warnings != ""
		if got.err != nil || unwanted || !strings.Contains(got.warnings, tc.warning) {
			t.Errorf("%+v: got %v", tc, got)
		}
	}
}
