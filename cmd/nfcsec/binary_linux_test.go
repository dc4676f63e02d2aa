package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"nfcsec/internal/testenv"
)

func TestBinary(t *testing.T) {
	binary := testenv.Binary(t)
	for name, test := range map[string]func(*sandbox){
		"a megabyte through virtual-readers": throughVirtualReaders,
		"signals restore the polling":        signalsRestorePolling,
		"a listener outlives pcscd":          listenerOutlivesPCSCD,
		"kill -9 and resume":                 killedAndResumed,
		"a full disk":                        fullDisk,
		"on a terminal":                      onATerminal,
		"memory does not grow with size":     memoryDoesNotGrow,
		"ten thousand sessions":              tenThousandSessions,
		"a flood of the TTP":                 floodOfTheTTP,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newSandbox(t, binary))
		})
	}
}

func throughVirtualReaders(s *sandbox) {
	needRig(s)
	s.write("file", noise(1_000_000))
	s.start(testenv.Root(s)+`/scripts/virtual-readers --passport sh -ec '
		nfcsec apdu --reader 0 --mrz-file "$PASSPORT_MRZ" --read-file 0102 --out dg2
		nfcsec recv --reader 1 --out a & nfcsec send --reader 0 file; wait $!
		nfcsec recv --reader 1 --out b --role initiator & nfcsec send --reader 0 --role target file; wait $!
		cmp file a/file; cmp file b/file
		dirname "$PCSCLITE_CSOCK_NAME" >rig; exit 7'`).ends(7, "received b/file (1.0 MB)")
	dir, _ := os.ReadFile(filepath.Join(s.dir, "rig"))
	if _, err := os.Stat(string(bytes.TrimSpace(dir))); len(dir) == 0 || !errors.Is(err, os.ErrNotExist) {
		s.Errorf("%s was not cleaned up", dir)
	}
}

func signalsRestorePolling(s *sandbox) {
	_, readers := s.withPCSCD()
	for signal, role := range map[syscall.Signal]string{syscall.SIGINT: "target", syscall.SIGTERM: "initiator", syscall.SIGHUP: "initiator"} {
		c := s.start("env --default-signal nfcsec recv --reader 0 --role " + role)
		s.until("the polling to stop", func() bool { return readers[0].Parameter() == 0x7f })
		time.Sleep(50 * time.Millisecond) // so that a Target is blocked in its reader
		_ = c.Process.Signal(signal)
		c.ends(130, "interrupted")
		if readers[0].Parameter() != 0xff || readers[0].FieldOn() {
			s.Errorf("%v left the reader changed", signal)
		}
	}
}

func listenerOutlivesPCSCD(s *sandbox) {
	r, _ := s.withPCSCD()
	listener := s.start("nfcsec recv --reader 1 --role initiator --keep-listening")
	s.start("nfcsec send --reader 0 --role target --text before").ends(0, "")
	r.Kill()
	listener.says("error: ")
	if err := r.Launch(); err != nil {
		s.Fatal(err)
	}
	s.start("nfcsec send --reader 0 --role target --text after").ends(0, "")
	listener.says("after")
}

func (s *sandbox) listFolder(folder string) (names []string, size int64) {
	entries, _ := os.ReadDir(filepath.Join(s.dir, folder))
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			names = append(names, entry.Name())
			size += info.Size()
		}
	}
	return names, size
}

func killedAndResumed(s *sandbox) {
	s.write("file", noise(12_000_000))
	const recv, send = "nfcsec recv --out in", "nfcsec send file"
	killAfterProgress := func(c *child) {
		_, before := s.listFolder("in")
		s.until("progress", func() bool {
			_, size := s.listFolder("in")
			return size > before+200_000
		})
		_ = c.Process.Kill()
		c.ends(-1, "")
		if names, _ := s.listFolder("in"); len(names) != 1 || !strings.HasSuffix(names[0], ".part") {
			s.Fatalf("after kill -9 the folder holds %v", names)
		}
	}
	receiver := s.start(recv)
	sender := s.start(send)
	killAfterProgress(receiver)
	receiver = s.start(recv)
	killAfterProgress(sender)
	sender = s.start(send)
	sender.ends(0, "resumed at")
	receiver.ends(0, "waiting for the next touch")
	s.start(`sh -c 'cmp file in/file && ls -A in | wc -l'`).ends(0, "1\n")
}

func fullDisk(s *sandbox) {
	needRig(s) // for its namespaces
	s.write("file", noise(300_000))
	receiver := s.start(`unshare -Urm sh -c 'mkdir in; mount -t tmpfs -o size=128k full in
		nfcsec recv --out in; echo "exit $?, with files: [$(ls in)]"
		mount -o remount,size=1m in; nfcsec recv --out in && cmp file in/file'`)
	s.start("nfcsec send file").ends(5, "cannot store")
	receiver.says("exit 1, with files: []")
	s.start("nfcsec send file").ends(0, "resumed at 131.1 kB")
	receiver.ends(0, "no space left on device")

	receiver = s.start("nfcsec recv >/dev/full")
	s.start("nfcsec send --text lost").ends(5, "cannot store")
	receiver.ends(1, "no space left on device")
}

func onATerminal(s *sandbox) {
	s.write("file", noise(3_000_000))
	receiver, _ := s.onTerminal("nfcsec recv --keep-listening --out in")
	sender, _ := s.onTerminal("nfcsec send file")
	sender.says("sent file")
	if !regexp.MustCompile(`\d+% \|.*/s\) \[\d+s:\d+s\]`).MatchString(sender.transcript.String()) {
		s.Errorf("no bar with a rate and the time left:\n%q", &sender.transcript)
	}
	sender.ends(0, "")
	s.start(`nfcsec send --text "$(printf 'a\033[2Jé\r\nb')"`).ends(0, "")
	receiver.says(`a\x1b[2Jé` + "\r\nb\r\n")

	coloured, _ := s.onTerminal("nfcsec send")
	coloured.says("\x1b[1;31merror")
	plain, _ := s.onTerminal("env NO_COLOR=1 nfcsec send")
	plain.says("nfcsec: error")

	prompted, keyboard := s.onTerminal("nfcsec sm keys --mrz-prompt")
	for _, field := range [][2]string{{"Document number", "l898902c"}, {"birth", "690806"}, {"expiry", "940623"}} {
		prompted.says(field[0])
		fmt.Fprintln(keyboard, field[1])
	}
	prompted.says("239AB9CB282DAF66231DC5A4DF6BFBAE")

	s.start(testenv.Need(s, "openssl")+" genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -aes256 -pass pass:sesame -out key").ends(0, "")
	prompted, keyboard = s.onTerminal("nfcsec keys show key </dev/null")
	prompted.says("Passphrase for key")
	fmt.Fprintln(keyboard, "sesame")
	prompted.says("ECDSA P-256")
}
