package config

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfcsec/internal/pdu"
)

// outcome is what the settings make of a session, short of reading the files of its credential.
type outcome struct {
	pids     []pdu.PID
	admits   string
	warnings string
	err      error
}

func (o outcome) String() string {
	return fmt.Sprintf("%v, warnings %q, error %v", o.pids, o.warnings, o.err)
}

func (o outcome) verdict() string {
	switch {
	case o.err != nil:
		return "error"
	case o.warnings != "":
		return "warning"
	}
	return "silent"
}

func decide(t *testing.T, initiator bool, env []string, args ...string) (o outcome) {
	t.Helper()
	c, err := loadSession(t, env, args...)
	if err != nil {
		return outcome{err: err}
	}
	l := &Loader{Credentials: c.Credentials, NamedPIDs: c.PIDs, Warn: func(message string) { o.warnings += message + "\n" }}
	o.pids = l.PIDs()
	if initiator {
		o.pids = o.pids[:1]
	}
	o.err = l.CheckIntent(o.pids)
	if o.err == nil {
		o.err = l.checkEquipped(o.pids)
	}
	o.admits = l.Admits(o.pids)
	return o
}

// listen decides for a Target, which accepts every PID that is set.
func listen(t *testing.T, env []string, args ...string) outcome {
	t.Helper()
	return decide(t, false, env, args...)
}

// The first two verdicts of each line are what the released programs did as the Initiator.
func TestIntentKeepsReleasedCommandLines(t *testing.T) {
	newConfigFolder(t)
	const (
		psk  = "--psk-file k.psk "
		cert = "--cert alice.pem --key alice.key --ca ca/ca.pem "
	)
	for _, tc := range []struct{ flags, first, second, now string }{
		{"", "silent", "silent", "silent"},
		{"--ca ca/ca.pem", "error", "error", "error"},
		{"--crl ca/crl.pem", "error", "error", "error"},
		{"--ocsp", "silent", "error", "error"},
		{"--peer-name bob", "error", "error", "error"},
		{"--ttp 127.0.0.1", "error", "error", "error"},
		{"--ttp-cert ttp.pem", "error", "error", "error"},
		{"--ttp-policy any", "silent", "error", "error"},
		{"--ttp-policy require", "error", "error", "error"},
		{"--passphrase-file pass", "silent", "error", "error"},
		{"--pid 2", "silent", "silent", "silent"},
		{"--pid 2 --ca ca/ca.pem", "silent", "error", "warning"},
		{"--pid 2 --crl ca/crl.pem", "silent", "error", "warning"},
		{"--pid 2 --ocsp", "silent", "error", "warning"},
		{"--pid 2 --peer-name bob", "warning", "error", "warning"},
		{"--pid 2 --ttp 127.0.0.1", "silent", "error", "warning"},
		{"--pid 2 --ttp-cert ttp.pem", "warning", "error", "warning"},
		{"--pid 2 --ttp-policy any", "silent", "error", "warning"},
		{"--pid 2 --ttp-policy require", "silent", "error", "warning"},
		{"--pid 2 --passphrase-file pass", "silent", "error", "warning"},
		{psk, "silent", "silent", "silent"},
		{psk + "--ca ca/ca.pem", "silent", "error", "warning"},
		{psk + "--crl ca/crl.pem", "silent", "error", "warning"},
		{psk + "--ocsp", "silent", "error", "warning"},
		{psk + "--peer-name bob", "error", "error", "error"},
		{psk + "--ttp 127.0.0.1", "error", "error", "error"},
		{psk + "--ttp-cert ttp.pem", "error", "error", "error"},
		{psk + "--ttp-policy any", "silent", "error", "warning"},
		{psk + "--ttp-policy require", "error", "error", "error"},
		{psk + "--passphrase-file pass", "silent", "error", "warning"},
		{psk + "--pid 2", "silent", "silent", "warning"},
		{psk + "--pid 3", "error", "error", "error"},
		{psk + "--pid 4", "silent", "silent", "silent"},
		{psk + "--pid 4 --ca ca/ca.pem", "silent", "error", "warning"},
		{psk + "--pid 4 --crl ca/crl.pem", "silent", "error", "warning"},
		{psk + "--pid 4 --ocsp", "silent", "error", "warning"},
		{psk + "--pid 4 --peer-name bob", "warning", "error", "warning"},
		{psk + "--pid 4 --ttp 127.0.0.1", "silent", "error", "warning"},
		{psk + "--pid 4 --ttp-cert ttp.pem", "warning", "error", "warning"},
		{psk + "--pid 4 --ttp-policy any", "silent", "error", "warning"},
		{psk + "--pid 4 --ttp-policy require", "silent", "error", "warning"},
		{psk + "--pid 4 --passphrase-file pass", "silent", "error", "warning"},
		{psk + "--pid 2,4", "silent", "silent", "warning"},
		{cert, "silent", "silent", "silent"},
		{cert + "--pid 2", "silent", "warning", "warning"},
		{cert + "--pid 3", "silent", "silent", "silent"},
		{cert + "--pid 4", "error", "error", "error"},
		{cert + "--pid 2,4", "silent", "warning", "warning"},
		{psk + cert, "silent", "warning", "warning"},
		{psk + cert + "--ca ca/ca.pem", "silent", "warning", "warning"},
		{psk + cert + "--crl ca/crl.pem", "silent", "warning", "warning"},
		{psk + cert + "--ocsp", "silent", "warning", "warning"},
		{psk + cert + "--peer-name bob", "error", "error", "error"},
		{psk + cert + "--ttp 127.0.0.1", "error", "error", "error"},
		{psk + cert + "--ttp-cert ttp.pem", "error", "error", "error"},
		{psk + cert + "--ttp-policy any", "silent", "error", "warning"},
		{psk + cert + "--ttp-policy require", "error", "error", "error"},
		{psk + cert + "--passphrase-file pass", "silent", "warning", "warning"},
		{psk + cert + "--pid 2", "silent", "warning", "warning"},
		{psk + cert + "--pid 3", "silent", "silent", "warning"},
		{psk + cert + "--pid 4", "silent", "warning", "warning"},
		{psk + cert + "--pid 2,4", "silent", "warning", "warning"},
	} {
		got := decide(t, true, nil, strings.Fields(tc.flags)...)
		if got.verdict() != tc.now {
			t.Errorf("%s: got %v, want %s", tc.flags, got, tc.now)
		}
		everRan := tc.first != "error" || tc.second != "error"
		isLoneFlag := !strings.Contains(tc.flags, "--pid") && !strings.Contains(tc.flags, psk) && !strings.Contains(tc.flags, cert)
		if everRan && !isLoneFlag && got.err != nil {
			t.Errorf("%s ran in a release: %v", tc.flags, got.err)
		}
	}
}

func TestIntentOfTheStrongerSourceWins(t *testing.T) {
	for _, tc := range []struct{ file, env, flags, pids, warning string }{
		{"pid: 2", "", "--psk-file k", "[PID 04]", ""},
		{"pid: [2, 4]", "", "--psk-file k", "[PID 04]", ""},
		{"pid: 1", "NFCSEC_PSK_FILE=k", "", "[PID 04]", ""},
		{"pid: 2\nprofiles: {p: {psk-file: k}}", "", "--profile p", "[PID 04]", ""},
		{"", "NFCSEC_PID=2", "--cert c --ca a", "[PID 03]", ""},
		{"pid: 4\npsk-file: k", "", "--cert c --ca a", "[PID 03]", ""},
		{"pid: [3, 4]\ncert: c\nca: a", "", "--psk-file k", "[PID 03 PID 04]", ""},
		{"psk-file: k", "", "--cert c --ca a", "[PID 03 PID 04]", ""},
		{"psk-file: k\ncert: c\nca: a", "", "", "[PID 04 PID 03]", ""},
		{"psk-file: k\ncert: c\nca: a", "", "--pid 3", "[PID 03]", ""},
		{"psk-file: k", "", "--pid 2", "[PID 02]", "config.yaml is not used under PID 02, which --pid allows"},
		{"psk-file: k\npid: [4, 2]", "", "", "[PID 04 PID 02]", "psk-file in"},
		{"cert: c\nca: a", "NFCSEC_PID=1", "", "[PID 01]", "cert in"},
		{"peer: a", "", "--paired", "[PID 03]", "config.yaml is set aside by --paired, which admits every paired device"},
		{"peer: a", "NFCSEC_PAIRED=true", "", "[PID 03]", "config.yaml is set aside by paired in NFCSEC_PAIRED"},
		{"", "NFCSEC_PEER=a", "--paired", "[PID 03]", "peer in NFCSEC_PEER is set aside by --paired"},
		{"peer: a\nprofiles: {p: {paired: true}}", "", "--profile p", "[PID 03]", "is set aside by paired in"},
		{"peer: a\npaired: true", "", "", "[PID 03]", ""},
		{"paired: true", "", "--peer a", "[PID 03]", ""},
		{"", "", "--paired", "[PID 03]", ""},
		{"ca: a", "", "--pid 2", "[PID 02]", "ca in"},
		{"psk-file: k\nprofiles: {p: {pid: 2}}", "", "--profile p", "[PID 02]", "psk-file in"},
	} {
		writeFile(t, filepath.Join(newConfigFolder(t), "config.yaml"), tc.file)
		got := listen(t, []string{tc.env}, strings.Fields(tc.flags)...)
		unwanted := tc.warning == "" && got.warnings != ""
		if got.err != nil || fmt.Sprint(got.pids) != tc.pids || unwanted || !strings.Contains(got.warnings, tc.warning) {
			t.Errorf("%+v: got %v", tc, got)
		}
	}
	writeFile(t, filepath.Join(newConfigFolder(t), "config.yaml"), "pid: 2")
	if got := listen(t, nil, "--ca", "a"); got.err == nil {
		t.Errorf("--ca alone runs under a stored PID: %v", got)
	}
}

func TestAdmitsNamesThePeersAndTheSource(t *testing.T) {
	newConfigFolder(t)
	for flags, want := range map[string]string{
		"":                              "anyone, under PID 02, which does not authenticate the peer, because no credential is set",
		"--psk-file k --pid 4,1":        "anyone, under PID 01, which does not authenticate the peer, because --pid says so",
		"--psk-file k":                  "only a device that has the PSK in k, because of --psk-file",
		"--paired":                      "only a paired device, because of --paired",
		"--peer bob":                    `only the paired device "bob", because of --peer`,
		"--cert c --ca a --peer-name b": `only the device "b" with a certificate that a CA in a validates, because of --cert`,
		"--cert c --ttp-cert t --pid 3": "only a device with a certificate that the TTP of t validates, because of --cert and --pid",
		"--psk-file k --key c --ca a":   "only a device that has the PSK in k or a device with a certificate that a CA in a validates, because of --psk-file and --key",
		"--ca a":                        "nobody: --ca holds only under PID 03, which needs --cert and --key",
		"--cert c":                      "nobody: without a TTP, PID 03 needs --ca to validate the peer",
	} {
		if got := listen(t, nil, strings.Fields(flags)...).admits; got != "this end admits "+want {
			t.Errorf("%s: %s", flags, got)
		}
	}
}

// drawnSettings are random settings in every source.
type drawnSettings struct {
	flags, env []string
	file       string
	// named are the keys of the credentials among them, blank ones too.
	named []string
}

func drawSettings(random *rand.Rand) (d drawnSettings) {
	choices := map[string][]string{
		"psk-file": {"k", "k", ""},
		"cert":     {"c", "c", ""},
		"ca":       {"a", "a", ""},
		"peer":     {"bob", ""},
		"paired":   {"true", "false", ""},
		"pid":      {"1", "2", "2", "3", "4", "2,4", "4,2", "3,4", "3,2", ""},
	}
	blanks := []string{"", "''", "~", "' '", "{}"}
	var top, profile string
	for _, key := range []string{"psk-file", "cert", "ca", "peer", "paired", "pid"} {
		for _, source := range []Source{FromFlag, FromVariable, FromProfile, FromFile} {
			oneIn := 10
			if key == "pid" {
				oneIn = 4
			}
			if random.IntN(oneIn) > 0 {
				continue
			}
			value := choices[key][random.IntN(len(choices[key]))]
			if key != "pid" && value != "false" {
				d.named = append(d.named, key)
			}
			line := key + ": " + value
			if value == "" {
				line += blanks[random.IntN(len(blanks))]
			}
			switch source {
			case FromFlag:
				d.flags = append(d.flags, "--"+key+"="+value)
			case FromVariable:
				d.env = append(d.env, variable(key)+"="+value)
			case FromProfile:
				profile += "    " + line + "\n"
			default:
				top += line + "\n"
			}
		}
	}
	d.file = top + "profile: p\nprofiles:\n  p:\n    timeout: 1s\n" + profile
	return d
}

// If any source names a credential, the session is authenticated, or there is an error, or a warning
// names that credential, or the file that could not be read.
func TestIntentNeverDropsACredentialInSilence(t *testing.T) {
	file := filepath.Join(newConfigFolder(t), "config.yaml")
	random := rand.New(rand.NewPCG(13157, 1))
	seen := map[string]int{}
	for range 2000 {
		d := drawSettings(random)
		must(t, os.RemoveAll(file))
		unread := ""
		switch random.IntN(12) {
		case 0:
			must(t, os.Mkdir(file, 0o700))
			unread = "cannot be read"
		case 1:
			writeFile(t, file, "timeout: 1s\n---\n"+d.file)
			unread = "second YAML document"
		default:
			writeFile(t, file, d.file)
		}
		got := decide(t, random.IntN(2) == 0, d.env, d.flags...)
		if got.err != nil {
			seen["error"]++
			continue
		}
		authenticated := !slices.Contains(got.pids, pdu.PID1) && !slices.Contains(got.pids, pdu.PID2)
		if authenticated != strings.HasPrefix(got.admits, "this end admits only") {
			t.Fatalf("%+v: %v, and %s", d, got, got.admits)
		}
		if !strings.Contains(got.warnings, unread) {
			t.Fatalf("%+v: no warning says %q: %v", d, unread, got)
		}
		if authenticated {
			seen["authenticated"]++
			continue
		}
		isNamed := func(key string) bool {
			return strings.Contains(got.warnings, key+" in ") || strings.Contains(got.warnings, "--"+key+" ")
		}
		if d.named != nil && unread == "" {
			seen["warning"]++
			if !slices.ContainsFunc(d.named, isNamed) {
				t.Fatalf("%+v: a stranger is admitted with %v", d, got)
			}
		}
	}
	if min(seen["error"], seen["authenticated"], seen["warning"]) < 100 {
		t.Errorf("the draws miss an outcome: %v", seen)
	}
}
