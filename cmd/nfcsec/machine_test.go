package main

import (
	"bytes"
	"context"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"nfcsec/internal/reader/serial"
	"nfcsec/internal/sim"
)

// waitLimit bounds each wait on the clock of twoMachines, so that a broken rule fails a test and does
// not hang it.
const waitLimit = 20 * time.Minute

// transcript is an output that a test can read while a command writes it.
type transcript struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.b.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.b.String()
}

// machine is a computer with one modelled reader, on which commands run in this process.
type machine struct {
	t      *testing.T
	ctx    context.Context // of its commands
	field  *sim.Field
	reader *sim.ACR122
	system *sim.System
	files  fstest.MapFS
	stdin  io.Reader
	ports  func(name string) (serial.Port, error) // if it has any
}

// twoMachines runs a test with two readers that touch, on a clock that moves only while all wait.
func twoMachines(t *testing.T, driver sim.Driver, test func(t *testing.T, here, there *machine)) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		ctx, interruptAll := context.WithCancel(t.Context())
		field := sim.NewField()
		var m [2]*machine
		for i, d := range []sim.Driver{driver, sim.ACSCCID} {
			r := sim.NewACR122U(field, "ACS ACR122U PICC Interface 00 00")
			m[i] = &machine{t: t, ctx: ctx, field: field, reader: r, system: sim.NewSystem(d, r), files: fstest.MapFS{}}
		}
		defer func() {
			interruptAll() // a failed test may leave commands running
			m[0].reader.Unplug()
			time.Sleep(time.Minute) // for calls that were given up on
		}()
		test(t, m[0], m[1])
	})
}

// process is a running command, with its two outputs as one.
type process struct {
	transcript
	t         *testing.T
	interrupt context.CancelFunc
	status    chan int
}

func (m *machine) start(command string) *process {
	ctx, cancel := context.WithCancel(m.ctx)
	p := &process{t: m.t, interrupt: cancel, status: make(chan int, 1)}
	a := &app{console: newConsole(m.stdin, p, p, false), system: m.system, root: m.files}
	a.serial.OpenPort = m.ports
	go func() { p.status <- a.run(ctx, strings.Fields(command)) }()
	return p
}

// wait returns the command's exit status.
func (p *process) wait() int {
	p.t.Helper()
	select {
	case status := <-p.status:
		return status
	case <-time.After(waitLimit):
		p.t.Fatalf("the command still runs after %v, with:\n%.3000s", waitLimit, p)
		return 0
	}
}

// says waits until the running command has printed a text.
func (p *process) says(text string) {
	p.t.Helper()
	deadline := time.Now().Add(waitLimit)
	for !strings.Contains(p.String(), text) {
		ended := len(p.status) > 0
		if ended || time.Now().After(deadline) {
			p.t.Fatalf("want %q from a running command, got:\n%.3000s", text, p)
		}
		time.Sleep(time.Millisecond)
	}
}

// ends waits for the command, and checks its status and output.
func (p *process) ends(status int, says ...string) string {
	p.t.Helper()
	got := p.wait()
	lacksText := slices.ContainsFunc(says, func(s string) bool { return !strings.Contains(p.String(), s) })
	if got != status || lacksText {
		p.t.Errorf("want exit %d with %q, got exit %d with:\n%s", status, says, got, p)
	}
	return p.String()
}

// feed writes to a command's standard input, and waits until the command has read it all.
func feed(t *testing.T, stdin *io.PipeWriter, data []byte) {
	t.Helper()
	timer := time.AfterFunc(waitLimit, func() { stdin.Close() })
	defer timer.Stop()
	if _, err := stdin.Write(data); err != nil {
		t.Fatalf("the command did not read its input: %v", err)
	}
}

// once spoils the first command that holds these bytes.
func once(part string, fault sim.Fault) func([]byte) sim.Fault {
	return func(command []byte) (now sim.Fault) {
		if strings.Contains(string(command), part) {
			now, fault = fault, sim.NoFault
		}
		return now
	}
}

// attach gives a machine other readers, as for sim.NewReader.
func (m *machine) attach(driver sim.Driver, models ...string) {
	var slots []sim.Slot
	for _, model := range models {
		slots = append(slots, m.model(model))
	}
	m.with(driver, slots...)
}

// withFile changes to a new folder that holds "file", of random bytes.
func withFile(t *testing.T, size int) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("file", noise(size), 0o600); err != nil {
		t.Fatal(err)
	}
}

// always spoils every command that holds these bytes.
func always(part string, fault sim.Fault) func([]byte) sim.Fault {
	return func(command []byte) sim.Fault { return once(part, fault)(command) }
}

// unplugAfter pulls a reader out at its nth command from now.
func unplugAfter(n int) func([]byte) sim.Fault {
	return func([]byte) sim.Fault {
		n--
		if n == 0 {
			return sim.Unplugged
		}
		return sim.NoFault
	}
}
