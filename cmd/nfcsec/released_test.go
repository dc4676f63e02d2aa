package main

import (
	"bytes"
	"compress/flate"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/config"
	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
)

// The files in testdata/released were made by the first release, and must never be made again.

// withReleased runs a test in a copy of those files, at a time when their certificates are valid.
func withReleased(t *testing.T, test func(t *testing.T, here, there *machine)) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/released")); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
	for _, secret := range []string{"team.psk", "alice.key", "bob.key", "carol.key", "ca/ca.key"} {
		_ = os.Chmod(secret, 0o600) // git keeps no such mode
	}
	twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
		time.Sleep(time.Until(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)))
		test(t, here, there)
	})
}

func TestReleasedFilesStillOpen(t *testing.T) {
	withReleased(t, func(t *testing.T, here, there *machine) {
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

// meaning reduces one turn of version 1 to what a peer makes of it: a hello without its version, or
// records with all their data in the clear and in one piece.
func meaning(turn []byte) (records []string) {
	if rest, isHello := bytes.CutPrefix(turn, []byte("nfcsec")); isHello && len(rest) >= 2 {
		records, turn = []string{"hello " + string(rest[1])}, rest[2:]
	}
	for len(turn) >= 4 {
		kind, end := turn[0], 4+(int(turn[1])<<16|int(turn[2])<<8|int(turn[3]))
		if end > len(turn) {
			break
		}
		payload := turn[4:end]
		if turn = turn[end:]; kind == 5 {
			kind = 4
			payload, _ = io.ReadAll(flate.NewReader(bytes.NewReader(payload)))
		}
		if last := len(records) - 1; kind == 4 && last >= 0 && strings.HasPrefix(records[last], "04 ") {
			records[last] += hex.EncodeToString(payload)
		} else {
			records = append(records, fmt.Sprintf("%02x %x", kind, payload))
		}
	}
	return records
}

// replay plays one end of a recording, and expects the other end to say what it said then.
func (m *machine) replay(recording string, role link.Role) {
	ctx := m.t.Context()
	e := &session.Endpoint{System: m.system, Role: role, Sec: sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}}, Link: link.Options{Timeout: time.Minute}}
	defer e.Close()
	s, err := e.Establish(ctx)
	if err != nil {
		m.t.Fatal(err)
	}
	defer s.Close(ctx)
	var want []byte
	expect := func() {
		for got := []byte(nil); !slices.Equal(meaning(got), meaning(want)); {
			data, err := s.Receive(ctx)
			if got = append(got, data...); err != nil {
				m.t.Fatalf("%v\n got %q\nwant %q", err, meaning(got), meaning(want))
			}
		}
		want = nil
	}
	content, _ := os.ReadFile(recording)
	for _, line := range strings.Split(strings.TrimSpace(string(content)), "\n")[1:] {
		from, digits, _ := strings.Cut(line, " ")
		data, _ := hex.DecodeString(digits)
		if link.Role(from) != role {
			want = append(want, data...)
		} else if expect(); s.Send(ctx, data) != nil {
			m.t.Fatal("the other end left")
		}
	}
	expect()
	_ = s.AwaitEnd(ctx)
}

func TestReleasedTransfersAreStillSpoken(t *testing.T) {
	for _, sender := range []link.Role{link.Initiator, link.Target} {
		t.Run(string(sender), func(t *testing.T) {
			withReleased(t, func(t *testing.T, here, there *machine) {
				recording := "sent-by-" + string(sender) + ".txt"
				receiver := here.start("recv --role " + string(sender.Peer()))
				there.replay(recording, sender)
				receiver.ends(0, "received folder/empty", "received folder/run")
				if got, _ := os.ReadFile("folder/notes.txt"); string(got) != strings.Repeat("the same line again\n", 40) {
					t.Errorf("notes.txt holds %q", got)
				}

				again := here.start("send folder --role " + string(sender))
				there.replay(recording, sender.Peer())
				again.ends(0, "sent folder/notes.txt")
			})
		})
	}
}

// source returns the project's Go code, without its tests.
func source(t *testing.T) string {
	var all strings.Builder
	_ = filepath.WalkDir(testenv.Root(t), func(path string, _ fs.DirEntry, _ error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			content, _ := os.ReadFile(path)
			all.Write(content)
		}
		return nil
	})
	return all.String()
}

// fieldsOf lists the paths of all fields in a JSON value.
func fieldsOf(value json.RawMessage, prefix string) (paths []string) {
	var items []json.RawMessage
	var object map[string]json.RawMessage
	_, _ = json.Unmarshal(value, &items), json.Unmarshal(value, &object)
	for _, item := range items {
		paths = append(paths, fieldsOf(item, prefix)...)
	}
	for name, field := range object {
		paths = append(append(paths, prefix+name), fieldsOf(field, prefix+name+".")...)
	}
	return paths
}

// fields runs "COMMAND | ITS PEER'S", and lists the fields of the first one's JSON.
func fields(here, there *machine, commands string) (paths []string) {
	command, peerCommand, hasPeer := strings.Cut(commands, " | ")
	if hasPeer {
		peer := there.start(peerCommand)
		defer func() { synctest.Wait(); peer.interrupt(); <-peer.status }()
	}
	p := here.start(command + " --json")
	<-p.status
	for line := range strings.Lines(p.String()) {
		paths = append(paths, fieldsOf([]byte(line), "")...)
	}
	return paths
}

func TestNothingReleasedGoesMissing(t *testing.T) {
	code := source(t)
	withReleased(t, func(t *testing.T, here, there *machine) {
		_, _ = os.WriteFile("file", []byte("x"), 0o600), os.WriteFile("secret", bytes.Repeat([]byte("0"), 32), 0o600)
		listing, _ := os.ReadFile("interface.txt")
		lines := regexp.MustCompile(`(?m)^(\w+) (.*): (.*)$`).FindAllStringSubmatch(string(listing), -1)
		if len(lines) < 50 {
			t.Fatalf("only %d lines were read", len(lines))
		}
		for _, line := range lines {
			var has func(name string) bool
			switch kind, subject := line[1], line[2]; kind {
			case "command":
				cmd, rest, _ := newRoot().Find(strings.Fields(subject)[1:])
				cmd.InitDefaultVersionFlag()
				_ = cmd.ParseFlags(nil) // which adds the inherited ones
				has = func(flag string) bool {
					return len(rest) == 0 && (cmd.Flags().Lookup(flag[2:]) != nil || len(flag) == 2 && cmd.Flags().ShorthandLookup(flag[1:]) != nil)
				}
			case "variables":
				has = func(variable string) bool {
					cfg, err := config.Load(newRoot(), []string{variable + "=1"})
					return cfg.File == "1" || strings.Contains(fmt.Sprint(err), `profile "1"`) || slices.ContainsFunc(cfg.Values, func(v config.Value) bool { return v.Where == variable })
				}
			case "errors": // with their exit status, where the code names it beside them
				has = func(name string) bool {
					return regexp.MustCompile(strings.TrimPrefix(subject+`, (code: )?`, "any, ") + `"` + name + `"`).MatchString(code)
				}
			case "json":
				paths := fields(here, there, subject)
				has = func(path string) bool { return slices.Contains(paths, path) }
			case "fields":
				has = func(name string) bool { return regexp.MustCompile(`json:"` + name + `[",]`).MatchString(code) }
			}
			if missing := slices.DeleteFunc(strings.Fields(line[3]), has); len(missing) > 0 {
				t.Errorf("%s %s has lost %s", line[1], line[2], missing)
			}
		}
	})
}

func TestABreakEarlyInAResumeKeepsItsFigure(t *testing.T) {
	for cutAt := 8; cutAt < 24; cutAt += 4 {
		t.Run(fmt.Sprint(cutAt), func(t *testing.T) {
			withReleased(t, func(_ *testing.T, here, there *machine) {
				writeLong()
				frames := 0
				here.field.SetNoise(func() sim.Fate {
					if frames++; frames == cutAt {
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

// writeLong writes the file whose beginning is the released partial file.
func writeLong() (long []byte) {
	for i := range 20000 {
		long = fmt.Appendln(long, i)
	}
	_ = os.WriteFile("long", long, 0o600)
	return long
}
