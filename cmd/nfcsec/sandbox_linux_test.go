package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"nfcsec/internal/sim"
	"nfcsec/internal/sim/rig"
)

// sandbox is a folder in which the built binary runs, with a UDP address of its own for a reader.
type sandbox struct {
	testing.TB
	dir, air string
	env      []string
}

func newSandbox(tb testing.TB, binary string) *sandbox {
	s := &sandbox{TB: tb, dir: tb.TempDir(), air: "udp:" + freeAddress()}
	s.env = append(os.Environ(), "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"), "NFCSEC_READER="+s.air, "XDG_CONFIG_HOME="+s.dir, "TERM=xterm", "NO_COLOR=")
	return s
}

// child is a shell command in a sandbox, with its two outputs as one.
type child struct {
	*exec.Cmd
	transcript
	sandbox *sandbox
}

func (s *sandbox) command(line string) *child {
	c := &child{Cmd: boundedCommand(s, "sh", "-c", "exec "+line), sandbox: s}
	c.Dir, c.Env = s.dir, s.env
	c.Stdout, c.Stderr = &c.transcript, &c.transcript
	return c
}

func (c *child) start() *child {
	if err := c.Start(); err != nil {
		c.sandbox.Fatal(err)
	}
	return c
}

func (s *sandbox) start(line string) *child { return s.command(line).start() }

func (c *child) ends(status int, says string) {
	c.sandbox.Helper()
	_ = c.Wait() // the status is checked below
	if c.ProcessState.ExitCode() != status || !strings.Contains(c.transcript.String(), says) {
		c.sandbox.Fatalf("%s: want exit %d with %q, got %v with:\n%.3000s", c.Args[2], status, says, c.ProcessState, &c.transcript)
	}
}

// until waits for a condition, for at most a minute.
func (s *sandbox) until(what string, holds func() bool) {
	s.Helper()
	deadline := time.Now().Add(time.Minute)
	for !holds() {
		if time.Now().After(deadline) {
			s.Fatal("gave up waiting for", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}

// says waits until the command has printed a text.
func (c *child) says(text string) {
	c.sandbox.Helper()
	c.sandbox.until(text, func() bool { return strings.Contains(c.transcript.String(), text) })
}

func (s *sandbox) write(name string, content []byte) {
	if err := os.WriteFile(filepath.Join(s.dir, name), content, 0o600); err != nil {
		s.Fatal(err)
	}
}

// onTerminal starts a command on a pseudo-terminal, whose screen becomes its transcript.
func (s *sandbox) onTerminal(line string) (*child, io.Writer) {
	c := s.command(line)
	c.Stdout, c.Stderr = nil, nil
	terminal, err := pty.Start(c.Cmd)
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { terminal.Close() })
	go func() { _, _ = io.Copy(&c.transcript, terminal) }()
	return c, terminal
}

func (s *sandbox) withPCSCD() (*rig.Rig, [2]*sim.ACR122) {
	needRig(s)
	field := sim.NewField()
	readers := [2]*sim.ACR122{sim.NewACR122U(field, "ACS ACR122U"), sim.NewACR122U(field, "ACS ACR122U")}
	r, err := rig.Start(sim.ACSCCID, readers[0], readers[1])
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(r.Close)
	s.env = append(s.env, r.Env())
	return r, readers
}

func (s *sandbox) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (c *child) neverSaid(text string) {
	c.sandbox.Helper()
	if strings.Contains(c.transcript.String(), text) {
		c.sandbox.Errorf("%s said %q:\n%s", c.Args[2], text, &c.transcript)
	}
}
