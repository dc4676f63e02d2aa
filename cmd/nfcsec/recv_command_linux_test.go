package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/pdu"
	"nfcsec/internal/sec"
	"nfcsec/internal/session"
	"nfcsec/internal/sim"
	"nfcsec/internal/testenv"
	"nfcsec/internal/transfer"
)

func TestRecvCommand(t *testing.T) {
	binary := testenv.Binary(t)
	for name, test := range map[string]func(*sandbox){
		"a listener outlives a failure": listenerOutlivesFailedCommand,
		"the queue is bounded":          commandQueueIsBounded,
		"SIGTERM loses nothing":         sigtermLosesNothing,
		"SIGTERM lets a short one end":  sigtermLetsShortCommandsEnd,
		"SIGTERM is no success":         interruptedCommandIsNoSuccess,
		"Ctrl-C reaches the command":    ctrlCReachesTheCommand,
		"SIGKILL leaves the texts":      sigkillLeavesTheTexts,
		"a signalled command":           signalledCommandKeepsItsInput,
		"the folder is removed":         inputOutlivesItsFolder,
		"a cut stream runs nothing":     cutStreamRunsNothing,
		"the reader is free":            commandMayUseTheReader,
		"a closed pipe is explained":    closedPipeIsExplained,
		"a thousand transfers":          thousandCommands,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newSandbox(t, binary))
		})
	}
}

// The readers are pulled apart at each frame in turn, and so also just before the receipt.
func TestRecvCommandRunsOnceWhereverTheLinkBreaks(t *testing.T) {
	const frames = 24 // more than these transfers take
	lostReceipts := 0
	for _, pair := range [][2]string{
		{"recv", "send file"},
		{"recv --keep-listening", "send file"},
		{"recv --keep-listening", "send --text hi"},
	} {
		for cutAt := 1; cutAt <= frames; cutAt++ {
			twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
				withFile(t, 100)
				seen := 0
				here.field.SetNoise(func() sim.Fate {
					seen++
					if seen == cutAt {
						return sim.Cut
					}
					return sim.Arrives
				})
				receiver := here.start(pair[0] + " --out in -- echo ran-once")
				status := there.start(pair[1]).wait()
				time.Sleep(time.Minute)
				receiver.interrupt()
				receiver.wait()

				runs := strings.Count(receiver.String(), "ran-once")
				if runs > 1 || (status == 0 && runs == 0) {
					t.Errorf("%q, cut at %d: send exits %d, and the command ran %d times:\n%s", pair, cutAt, status, runs, receiver)
				}
				lostReceipts += strings.Count(receiver.String(), "before the receipt")
			})
		}
	}
	if lostReceipts == 0 {
		t.Error("no cut hit the receipt")
	}
}

// From each frame in turn, nothing more arrives. A Target then sees only silence.
func TestRecvCommandDoesNotWaitForALostReceipt(t *testing.T) {
	const frames = 24
	const readerRestored = 6 * time.Second // nothing can abort an ACR122U that listens
	lostReceipts := 0
	for lostFrom := 1; lostFrom <= frames; lostFrom++ {
		twoMachines(t, sim.ACSCCID, func(t *testing.T, here, there *machine) {
			withFile(t, 100)
			seen := 0
			here.field.SetNoise(func() sim.Fate {
				seen++
				if seen >= lostFrom {
					return sim.Lost
				}
				return sim.Arrives
			})
			receiver := here.start("recv --timeout 60s --out in -- echo ran-once")
			there.start("send file")
			time.Sleep(4 * time.Second)
			if !strings.Contains(receiver.String(), "received in/file") {
				return
			}
			if !strings.Contains(receiver.String(), "ran-once") {
				t.Errorf("lost from %d: the command has not run:\n%s", lostFrom, receiver)
			}
			began := time.Now()
			out := receiver.ends(0)
			if waited := time.Since(began); waited > 15*time.Second+readerRestored {
				t.Errorf("lost from %d: recv stayed %v more:\n%s", lostFrom, waited, out)
			}
			lostReceipts += strings.Count(out, "the receipt")
		})
	}
	if lostReceipts == 0 {
		t.Error("no receipt was lost")
	}
}

// contentOf returns a file's content, or nothing if it does not exist yet.
func (s *sandbox) contentOf(name string) string {
	content, _ := os.ReadFile(filepath.Join(s.dir, name))
	return string(content)
}

func (s *sandbox) untilFileIs(name, want string) {
	s.Helper()
	s.until(fmt.Sprintf("%q in %s", want, name), func() bool { return s.contentOf(name) == want })
}

// textSender returns a function that sends a text from this process, which is quicker than nfcsec send.
func (s *sandbox) textSender() func(text string, timeout time.Duration) error {
	e, err := session.Open(s.Context(), session.Settings{Reader: s.air, Role: link.Initiator})
	s.must(err)
	s.Cleanup(func() { e.Close() })
	return func(text string, timeout time.Duration) error {
		security := sec.Config{Service: pdu.SCH, PIDs: []pdu.PID{pdu.PID2}}
		peer, err := e.Establish(s.Context(), session.Request{Sec: security, Timeout: timeout})
		if err != nil {
			return err
		}
		defer peer.Close(s.Context())
		sender := transfer.NewSender(transfer.FromText(text), false, transfer.Observer{})
		return sender.Run(s.Context(), transfer.Peer{Channel: peer, Role: peer.Role, Fingerprint: peer.Fingerprint})
	}
}

func listenerOutlivesFailedCommand(s *sandbox) {
	listener := s.start(`nfcsec recv --keep-listening --json -- sh -c 'cat; echo; exit 3' >results`)
	send := s.textSender()
	s.must(send("first", time.Minute))
	s.must(send("second", time.Minute))
	s.until("two failures", func() bool { return strings.Count(s.contentOf("results"), "command_failed") == 2 })
	listener.says("second\n")
	listener.says("exit status 3")
	for line := range strings.Lines(s.contentOf("results")) {
		var result struct {
			Time        time.Time
			Fingerprint string
		}
		err := json.Unmarshal([]byte(line), &result)
		if err != nil || time.Since(result.Time) > time.Hour || result.Fingerprint == "" {
			s.Errorf("%q is not a result with a time and a peer: %v", line, err)
		}
	}
}

func commandQueueIsBounded(s *sandbox) {
	s.write("slow", []byte(`mkdir running || exit; until [ -e go ]; do sleep 0.05; done; cat >>log; rmdir running`))
	listener := s.start("nfcsec recv --keep-listening -- sh slow")
	send := s.textSender()
	var want strings.Builder
	for i := range 1 + queueLimit {
		fmt.Fprintln(&want, i)
		s.must(send(fmt.Sprintln(i), time.Minute))
	}
	listener.says("the next touch must wait")
	if send("too many", 300*time.Millisecond) == nil {
		s.Error("a full queue took a transfer")
	}
	s.write("go", nil)
	s.must(send("last", time.Minute))
	s.untilFileIs("log", want.String()+"last")
}

func sigtermLosesNothing(s *sandbox) {
	s.write("file", nil)
	listener := s.start(`nfcsec recv -q --keep-listening --out in -- sh -c 'trap "echo ended >>log; exit" TERM; cat >>log; sleep 100 & wait'`)
	send := s.textSender()
	s.must(send("running,", time.Minute))
	s.must(send("queued", time.Minute))
	s.start("nfcsec send file").ends(0, "")
	s.untilFileIs("log", "running,")
	s.must(listener.Process.Signal(syscall.SIGTERM))
	listener.ends(130, `did not run for ["in/file"]`)
	s.untilFileIs("log", "running,ended\n")

	listener.namesFiles(unhandledPrefix, "queued", "running,")
}

// namesFiles checks that the hidden or kept inputs in the folder "in" are private, have this prefix
// and these contents, and were named to the user.
func (c *child) namesFiles(prefix string, want ...string) {
	s := c.sandbox
	s.Helper()
	names, _ := s.listFolder("in")
	var contents []string
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return name == "file" }) {
		path := filepath.Join("in", name)
		info, err := os.Stat(filepath.Join(s.dir, path))
		s.must(err)
		if !strings.HasPrefix(name, prefix) || info.Mode().Perm() != 0o600 {
			s.Errorf("%s has the mode %v; want a private %s*", path, info.Mode(), prefix)
		}
		c.says(path)
		contents = append(contents, s.contentOf(path))
	}
	slices.Sort(contents)
	if !slices.Equal(contents, want) {
		s.Errorf("kept %q, want %q", contents, want)
	}
}

func interruptedCommandIsNoSuccess(s *sandbox) {
	const untilGo = "until [ -e go ]; do sleep 0.05; done; sleep 0.2; "
	for script, status := range map[string]int{
		untilGo + "exit 0":                     0,
		untilGo + "exit 9":                     130,
		`trap "exit 0" TERM; sleep 100 & wait`: 130,
	} {
		os.Remove(filepath.Join(s.dir, "go"))
		receiver := s.start("nfcsec recv --out in -- sh -c 'echo started; " + script + "'")
		s.start("nfcsec send --text hi").ends(0, "")
		receiver.says("started")
		s.must(receiver.Process.Signal(syscall.SIGTERM))
		s.write("go", nil)
		receiver.ends(status, "")
	}
}

func ctrlCReachesTheCommand(s *sandbox) {
	receiver, keyboard := s.onTerminal(`env --default-signal nfcsec recv --out in -- sh -c 'echo started; sleep 2; echo survived'`)
	s.start("nfcsec send --text hi").ends(0, "")
	receiver.says("started")
	fmt.Fprint(keyboard, "\x03")
	receiver.says("did not finish")
	receiver.ends(130, "")
	receiver.neverSaid("survived")
	receiver.namesFiles(unhandledPrefix, "hi")
}

func sigkillLeavesTheTexts(s *sandbox) {
	s.write("slow", []byte(`read -r text; echo "$text" >>log; [ "$text" = done ] || exec sleep 100`))
	listener := s.start("nfcsec recv --keep-listening --out in -- sh slow")
	send := s.textSender()
	for _, text := range []string{"done", "running", "queued"} {
		s.must(send(text, time.Minute))
	}
	s.untilFileIs("log", "done\nrunning\n")
	s.must(listener.Process.Kill())
	listener.ends(-1, "")

	next := s.start("nfcsec recv -q --out in --timeout 1ms -- true")
	next.ends(4, "")
	next.namesFiles(queuedPrefix, "queued", "running")
}

func signalledCommandKeepsItsInput(s *sandbox) {
	receiver := s.start(`nfcsec recv --out in -- sh -c 'kill -KILL $$'`)
	s.start("nfcsec send --text hi").ends(0, "")
	receiver.ends(1, "did not finish")
	receiver.namesFiles(unhandledPrefix, "hi")
}

func inputOutlivesItsFolder(s *sandbox) {
	receiver := s.start(`nfcsec recv --out in -- sh -c 'rm -r in; cat; kill -KILL $$'`)
	s.start("nfcsec send --text words").ends(0, "")
	receiver.ends(1, "words")
	receiver.namesFiles(unhandledPrefix, "words")
}

func sigtermLetsShortCommandsEnd(s *sandbox) {
	listener := s.start(`nfcsec recv --keep-listening -- sh -c 'until [ -e go ]; do sleep 0.05; done; sleep 0.1; cat >>log'`)
	send := s.textSender()
	s.must(send("a", time.Minute))
	s.must(send("b", time.Minute))
	s.must(listener.Process.Signal(syscall.SIGTERM))
	s.write("go", nil)
	listener.ends(130, "")
	listener.neverSaid("warning")
	s.untilFileIs("log", "ab")
}

func cutStreamRunsNothing(s *sandbox) {
	listener := s.start(`nfcsec recv --keep-listening --timeout 3s --out in -- sh -c 'wc -c >>log'`)
	sender := s.command("nfcsec send -")
	input, err := sender.StdinPipe()
	s.must(err)
	sender.start()
	_, err = input.Write(noise(3_000_000)) // more than the sender buffers
	s.must(err)
	if names, _ := s.listFolder("in"); len(names) > 0 {
		s.Errorf("an unfinished stream shows as %q", names)
	}
	s.must(sender.Process.Kill())
	sender.ends(-1, "")
	listener.says("error: ")
	s.start("nfcsec send --text whole").ends(0, "")
	s.untilFileIs("log", "5\n")
}

func commandMayUseTheReader(s *sandbox) {
	receiver := s.start("nfcsec recv -- nfcsec recv")
	s.start("nfcsec send --text one").ends(0, "")
	s.start("nfcsec send --text two").ends(0, "")
	receiver.ends(0, "two")
}

func closedPipeIsExplained(s *sandbox) {
	s.write("file", nil)
	for _, flags := range []string{"--json -q", ""} {
		readEnd, writeEnd, err := os.Pipe()
		s.must(err)
		readEnd.Close()
		listener := s.command("nfcsec recv --keep-listening --out in " + flags + " -- sh -c 'echo ran >&2'")
		listener.Stdout = writeEnd
		listener.start()
		writeEnd.Close()
		s.start("nfcsec send file").ends(0, "")
		listener.ends(1, "nothing reads standard output")
		listener.says("ran\n")
	}
}

// thousandCommands measures an idle listener, after a fifth of the transfers and after all.
func thousandCommands(s *sandbox) {
	listener := s.start("nfcsec recv -q --keep-listening --json --out in -- cat >/dev/null 2>log")
	send := s.textSender()
	sent := 0
	sendUpTo := func(total int) {
		for ; sent < total; sent++ {
			s.must(send("x", time.Minute))
		}
		s.untilFileIs("log", strings.Repeat("x", total))
	}
	sendUpTo(200)
	peak, descriptors := listener.footprint()
	sendUpTo(1000)
	s.until("the descriptors to be closed", func() bool {
		_, now := listener.footprint()
		return now <= descriptors
	})
	endPeak, endDescriptors := listener.footprint()

	// SIGABRT makes the runtime list the goroutines.
	s.must(listener.Process.Signal(syscall.SIGABRT))
	listener.ends(2, "")
	goroutines := strings.Count(s.contentOf("log"), "\ncreated by ") - strings.Count(s.contentOf("log"), "\ncreated by runtime.")
	s.Logf("from %d KiB and %d descriptors to %d and %d, with %d goroutines", peak, descriptors, endPeak, endDescriptors, goroutines)
	if peak == 0 || endPeak > peak+memoryMargin || goroutines == 0 || goroutines > 20 {
		s.Error("it grew")
	}
}
