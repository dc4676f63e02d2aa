package command

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/creack/pty"
)

// parentVariable makes the test binary stand in for nfcsec, and run the script that it holds.
const parentVariable = "COMMAND_TEST_SCRIPT"

func TestMain(m *testing.M) {
	script := os.Getenv(parentVariable)
	if script == "" {
		os.Exit(m.Run())
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	c, _ := Find([]string{"sh", "-c", script})
	_ = c.Run(ctx, Options{Stdout: os.Stdout})
	stop()
}

func shell(t *testing.T, script string) *Command {
	t.Helper()
	c, err := Find([]string{"sh", "-c", script, "sh"})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func isRunning(id int) bool {
	return slices.ContainsFunc(processTable(), func(p processEntry) bool { return p.id == id })
}

func readNumber(t *testing.T, r io.Reader) int {
	t.Helper()
	line, _ := bufio.NewReader(r).ReadString('\n')
	n, err := strconv.Atoi(strings.TrimSpace(line))
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func pipe(t *testing.T) (readEnd, writeEnd *os.File) {
	readEnd, writeEnd, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	_ = readEnd.SetReadDeadline(time.Now().Add(20 * time.Second))
	t.Cleanup(func() {
		readEnd.Close()
		writeEnd.Close()
	})
	return readEnd, writeEnd
}

func TestFindRefusesWhatCannotRun(t *testing.T) {
	plain := filepath.Join(t.TempDir(), "plain")
	if err := os.WriteFile(plain, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"", "no-such-program", "echo hi", plain, t.TempDir()} {
		_, err := Find([]string{name})
		if _, ok := errors.AsType[*StartError](err); !ok {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestFindNamesTheFaultOfAScript(t *testing.T) {
	for content, want := range map[string]string{
		"#! /bin/sh -e\n":       "",
		"echo hi\n":             "must begin with",
		"#!/bin/sh\r\necho\r\n": "CR LF",
		"\xef\xbb\xbf#!/bin/sh": "byte order mark",
		"\xff\xfe#\x00!\x00":    "byte order mark",
		"#!/no/such/shell\n":    `"/no/such/shell"`,
	} {
		path := filepath.Join(t.TempDir(), "script")
		if err := os.WriteFile(path, []byte(content), 0o700); err != nil {
			t.Fatal(err)
		}
		_, err := Find([]string{path})
		if (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%q: %v", content, err)
		}
	}
}

func TestRunPassesPeerArgumentsAndInput(t *testing.T) {
	var out bytes.Buffer
	err := shell(t, `echo "$NFC_AUTHENTICATED,$NFC_PEER,$NFC_FINGERPRINT,$KEPT,$#,$1"; cat >&2`).Run(bounded(t), Options{
		Peer:    Peer{Fingerprint: "00ff"},
		Args:    []string{"$(id); *"},
		Environ: []string{"NFC_PEER=boss", "NFC_AUTHENTICATED=true", "KEPT=yes"},
		Stdin:   strings.NewReader("input"),
		Stdout:  &out,
		Stderr:  &out,
	})
	if want := "false,,00ff,yes,1,$(id); *\ninput"; err != nil || out.String() != want {
		t.Errorf("%q, %v", &out, err)
	}
}

func TestRunReportsAFailure(t *testing.T) {
	for script, want := range map[string]int{"exit 3": 3, "kill -9 $$": -1} {
		err := shell(t, script).Run(bounded(t), Options{})
		if exit, ok := errors.AsType[*ExitError](err); !ok || exit.Status != want {
			t.Errorf("%s: %v", script, err)
		}
	}
}

func TestRunRestoresSIGPIPE(t *testing.T) {
	signal.Ignore(syscall.SIGPIPE)
	err := shell(t, "kill -PIPE $$").Run(bounded(t), Options{})
	if err == nil || !strings.Contains(err.Error(), "broken pipe") {
		t.Error(err)
	}
}

type slowWriter struct{ written int }

func (w *slowWriter) Write(p []byte) (int, error) {
	time.Sleep(50 * time.Millisecond)
	w.written += len(p)
	return len(p), nil
}

func TestWaitKeepsAllOutputAndLeavesGrandchildren(t *testing.T) {
	neverEnds, _ := io.Pipe()
	defer neverEnds.Close()
	var out slowWriter
	var id bytes.Buffer
	err := shell(t, "sleep 60 & echo $! >&2; head -c 200000 /dev/zero").Run(bounded(t), Options{Stdin: neverEnds, Stdout: &out, Stderr: &id})
	if err != nil || out.written != 200000 {
		t.Errorf("%d bytes, %v", out.written, err)
	}
	if err := syscall.Kill(readNumber(t, &id), syscall.SIGKILL); err != nil {
		t.Errorf("the grandchild was not left running: %v", err)
	}
}

func TestWaitEndsThoughAGrandchildKeepsWriting(t *testing.T) {
	if err := shell(t, "yes & sleep 0.05").Run(bounded(t), Options{Stdout: io.Discard}); err != nil {
		t.Error(err)
	}
}

func TestStopNeverShowsACutInputAsItsEnd(t *testing.T) {
	cut := errors.New("cut")
	for _, byContext := range []bool{true, false} {
		ctx, cancel := context.WithCancelCause(bounded(t))
		source, feed := io.Pipe()
		fromCommand, stdout := pipe(t)
		// The child outlives the command, and ignores SIGTERM.
		script := `sh -c 'trap "" TERM; echo $$; cat; echo whole'; :`
		p, err := shell(t, script).Start(ctx, Options{Stdin: source, Stdout: stdout, Grace: 100 * time.Millisecond})
		if err != nil {
			t.Fatal(err)
		}
		child := readNumber(t, fromCommand)
		if byContext {
			cancel(cut)
			feed.Close()
		} else {
			feed.CloseWithError(cut)
		}
		err = p.Wait()
		cancel(nil)
		stdout.Close()
		rest, _ := io.ReadAll(fromCommand)
		if !errors.Is(err, cut) || len(rest) > 0 || isRunning(child) {
			t.Errorf("by context %v: %v, output %q, child running %v", byContext, err, rest, isRunning(child))
		}
	}
}

func TestStopSendsSIGTERMFirst(t *testing.T) {
	fromCommand, stdout := pipe(t)
	ctx, cancel := context.WithCancel(bounded(t))
	defer cancel()
	p, err := shell(t, `trap 'echo 15; exit' TERM; echo 0; while :; do sleep 0.05; done`).Start(ctx, Options{Stdout: stdout})
	if err != nil {
		t.Fatal(err)
	}
	readNumber(t, fromCommand)
	cancel()
	if err := p.Wait(); !errors.Is(err, context.Canceled) || readNumber(t, fromCommand) != 15 {
		t.Error(err)
	}
}

func TestRunFailsWithItsSource(t *testing.T) {
	err := shell(t, "cat").Run(bounded(t), Options{Stdin: iotest.ErrReader(io.ErrUnexpectedEOF)})
	if !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Error(err)
	}
}

func parent(t *testing.T, script string) *exec.Cmd {
	cmd := exec.CommandContext(bounded(t), os.Args[0])
	cmd.Env = append(os.Environ(), parentVariable+"="+script)
	return cmd
}

func waitUntilEnded(t *testing.T, id int) {
	t.Helper()
	for ctx := bounded(t); isRunning(id); time.Sleep(pollInterval) {
		if ctx.Err() != nil {
			t.Fatal("the process is still running")
		}
	}
}

func TestCommandEndsWhenItsParentIsKilled(t *testing.T) {
	fromCommand, stdout := pipe(t)
	cmd := parent(t, "echo $$; exec sleep 60")
	cmd.Stdout = stdout
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	id := readNumber(t, fromCommand)
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
	waitUntilEnded(t, id)
}

func TestCommandCanAskOnTheTerminalAndStillEndsWithItsChildren(t *testing.T) {
	fromCommand, stdout := pipe(t)
	cmd := parent(t, `read answer </dev/tty; trap "" HUP; sleep 60 & echo $!; wait`)
	cmd.Stdout = stdout
	terminal, err := pty.Start(cmd)
	if err != nil {
		t.Skip(err)
	}
	defer terminal.Close()
	_, _ = terminal.WriteString("yes\n")
	child := readNumber(t, fromCommand)
	_ = cmd.Process.Signal(syscall.SIGTERM)
	_ = cmd.Wait()
	waitUntilEnded(t, child)
}
