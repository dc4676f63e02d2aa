package main

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/sim"
)

// Each folder in testdata/released is named by the commit that made its files. They must never be
// made again.
const (
	firstRelease  = "5ceb3c6"
	secondRelease = "3e5d01f"
)

var releases = []string{firstRelease, secondRelease}

// withReleased runs a test in a copy of a release's files, at a time when their certificates are valid.
func withReleased(t *testing.T, release string, test func(t *testing.T, here, there *machine)) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(filepath.Join("testdata/released", release))); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
	// Git keeps no private modes, and each release has only some of these files.
	for _, secret := range []string{"team.psk", "alice.key", "bob.key", "carol.key", "ca/ca.key", "alice/paired.json", "bob/paired.json"} {
		_ = os.Chmod(secret, 0o600)
	}
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		time.Sleep(time.Until(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)))
		test(t, here, there)
	})
}

// A recordedMessage is one line of a recording.
type recordedMessage struct {
	from link.Role
	data []byte
}

func readRecording(t *testing.T, name string) []recordedMessage {
	t.Helper()
	content, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	var messages []recordedMessage
	for line := range strings.Lines(string(content)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		from, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		data, err := hex.DecodeString(digits)
		if err != nil {
			t.Fatal(err)
		}
		messages = append(messages, recordedMessage{link.Role(from), data})
	}
	if len(messages) == 0 {
		t.Fatalf("%s holds no message", name)
	}
	return messages
}

func TestReleasedFilesStillOpen(t *testing.T) {
	withReleased(t, firstRelease, func(t *testing.T, here, there *machine) {
		const plant = "activate --config settings.yaml --profile plant"
		bob := there.start("activate --role target --cert bob.pem --key bob.key --ca ca/ca.pem")
		here.start(plant).ends(0, `authenticated as "CN=bob"`, "212 kbit/s")
		bob.ends(0)
		carol := there.start("activate --role target --cert carol.pem --key carol.key --ca ca/ca.pem")
		here.start(plant+" --peer-name carol --json").ends(5, `"code":"revoked"`)
		carol.ends(5)

		here.start("keys issue dave").ends(0)
		here.start("keys revoke alice --json").ends(0, `"listed":2`)
		here.start("decode session.pcapng --keylog session.keys").ends(0, "verified", "kept since the first release")

		long := writeLong()
		receiver := there.start("recv --psk-file team.psk --out inbox --json")
		here.start("send long --config settings.toml --json").ends(0, `"pid":4`, `"route":"firmware"`)
		receiver.ends(0, `"resumed":4096`)
		if got, _ := os.ReadFile("inbox/long"); !bytes.Equal(got, long) {
			t.Error("the resumed file differs")
		}
	})
}

func TestReleasedPairedDevicesStillResume(t *testing.T) {
	withReleased(t, secondRelease, func(t *testing.T, here, there *machine) {
		here.start("peers --peers-dir alice --json").ends(0, `"name":"bob"`, `"since":"2026-12-21T03:49:53Z"`)
		here.start("recv --out inbox --list-partials --json").ends(0, `"size":17007`)

		long := writeLong()
		receiver := there.start("recv --peer alice --peers-dir bob --out inbox --json")
		here.start("send long --peer bob --peers-dir alice --json").ends(0, `"authenticated":true`, `"peer":"bob"`)
		receiver.ends(0, `"peer":"alice"`, `"resumed":17007`)
		if got, _ := os.ReadFile("inbox/long"); !bytes.Equal(got, long) {
			t.Error("the resumed file differs")
		}
	})
}

func TestResumeKeepsItsFigureAfterAnEarlyBreak(t *testing.T) {
	for cutAt := 8; cutAt < 24; cutAt += 4 {
		t.Run(fmt.Sprint(cutAt), func(t *testing.T) {
			withReleased(t, firstRelease, func(_ *testing.T, here, there *machine) {
				writeLong()
				frames := 0
				here.field.SetNoise(func() sim.Fate {
					frames++
					if frames == cutAt {
						return sim.Cut
					}
					return sim.Arrives
				})
				receiver := there.start("recv --psk-file team.psk --out inbox --role initiator") // whose last ENC can arrive unanswered
				here.start("send long --psk-file team.psk --role target").ends(0, "resumed at")
				receiver.ends(0, "resumed at")
			})
		})
	}
}

// writeLong writes the file whose beginning is in each release's partial file.
func writeLong() (long []byte) {
	for i := range 20000 {
		long = fmt.Appendln(long, i)
	}
	_ = os.WriteFile("long", long, 0o600)
	return long
}
