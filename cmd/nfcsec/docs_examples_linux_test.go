package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"nfcsec/internal/sim/passport"
	"nfcsec/internal/testenv"
)

// Every console block of the manual runs here, on simulated readers behind a real pcscd. The blocks
// of one page run in order, in one folder that starts with the sample files below.
//
// A command follows the prompt "$ " or "NAME$ ". Each NAME is a machine with its own settings and
// paired devices: desk has one reader, and every other the second. The machines of a block run at
// the same time. Each line below a command must be in its output, whatever its numbers; "..." stands
// for lines that are left out. A command must exit 0, unless an error is shown for it. A listener is
// interrupted at the end of its block. Every question is answered with yes.

var (
	consoleBlock = regexp.MustCompile("(?s)```console\n(.*?)```")
	prompt       = regexp.MustCompile(`^([a-z]*)\$ (.*)`)
	varying      = regexp.MustCompile(`\b[0-9a-f]{8,}\b|[A-Za-z0-9+/]{40,}=*|[0-9][0-9.:TZ-]*`)
)

// pairBoth comes first on a page that does not pair the two machines itself.
const pairBoth = "laptop$ nfcsec pair --name laptop --role initiator\ndesk$ nfcsec pair --name desk --role target"

// An example is one command, and the lines that the manual shows for it.
type example struct {
	command string
	shown   []string
}

func (e example) runsUntilInterrupted() bool {
	return strings.Contains(e.command, "--keep-listening") || strings.Contains(e.command, "ttp serve")
}

func (e example) fails() bool {
	return strings.Contains(strings.Join(e.shown, "\n"), "nfcsec: error:")
}

func normalized(line string) string {
	line = strings.TrimSuffix(line, "] y") // the echo of what the user types
	return strings.Join(strings.Fields(varying.ReplaceAllString(line, "0")), " ")
}

// missingFrom returns a shown line that the output lacks, if there is one.
func (e example) missingFrom(output string) string {
	var lines []string
	for line := range strings.Lines(output) {
		lines = append(lines, normalized(line))
	}
	all := strings.Join(lines, "\n")
	for _, line := range e.shown {
		for part := range strings.SplitSeq(normalized(line), "...") {
			if !strings.Contains(all, strings.TrimSpace(part)) {
				return line
			}
		}
	}
	return ""
}

func parseBlock(t *testing.T, block string) map[string][]*example {
	machines := map[string][]*example{}
	var last *example
	for line := range strings.SplitSeq(strings.ReplaceAll(block, "\\\n", " "), "\n") {
		if m := prompt.FindStringSubmatch(line); m != nil {
			last = &example{command: m[2]}
			machines[m[1]] = append(machines[m[1]], last)
		} else if last == nil {
			t.Fatalf("a console block begins with %q, and not with a prompt", line)
		} else {
			last.shown = append(last.shown, line)
		}
	}
	return machines
}

func TestDocsHaveExamplesThatRun(t *testing.T) {
	binary := testenv.Binary(t)
	pagesWithExamples := 0
	for _, p := range manual(t) {
		blocks := consoleBlock.FindAllStringSubmatch(p.text, -1)
		if blocks == nil {
			continue
		}
		pagesWithExamples++
		t.Run(filepath.Base(p.path), func(t *testing.T) {
			t.Parallel()
			s := newSandbox(t, binary)
			_, readers := s.withPCSCD()
			s.writeSamples()
			if filepath.Base(p.path) == "cards.md" {
				readers[0].Place(passport.New())
			} else if !strings.Contains(p.text, "$ nfcsec pair") {
				s.runBlock(parseBlock(t, pairBoth))
			}
			for _, block := range blocks {
				s.runBlock(parseBlock(t, block[1]))
			}
		})
	}
	if pagesWithExamples == 0 {
		t.Error("no examples were found")
	}
}

func (s *sandbox) writeSamples() {
	for _, folder := range []string{"photos", "logs/old"} {
		s.must(os.MkdirAll(filepath.Join(s.dir, folder), 0o777))
	}
	s.write("report.pdf", noise(20_000))
	s.write("photos/door.jpg", noise(3000))
	s.write("photos/gate.jpg", noise(4000))
	s.write("logs/today.log", []byte("the door opened\n"))
	s.write("logs/old/monday.log", []byte("the door closed\n"))
	s.write("mrz.txt", []byte(passport.MRZ))
	s.write("yes", []byte("y\n"))
}

func (s *sandbox) runBlock(machines map[string][]*example) {
	var running, listeners sync.WaitGroup
	blockDone := make(chan struct{})
	for name, examples := range machines {
		running.Go(func() {
			for _, e := range examples {
				c := s.startExample(name, e)
				if e.runsUntilInterrupted() {
					listeners.Go(func() { s.finishListener(c, e, blockDone) })
				} else {
					s.finishExample(c, e)
				}
			}
		})
	}
	running.Wait()
	close(blockDone)
	listeners.Wait()
	if s.Failed() {
		s.FailNow()
	}
}

func (s *sandbox) startExample(machine string, e *example) *child {
	reader := "0"
	if machine == "desk" {
		reader = "1"
	}
	c := s.command(`env --default-signal sh -c "$EXAMPLE" <yes`)
	c.Env = append(c.Environ(), "EXAMPLE="+e.command, "NFCSEC_READER="+reader, "XDG_CONFIG_HOME="+filepath.Join(s.dir, "."+machine+"-home"))
	c.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := c.Start(); err != nil {
		s.Error(err)
	}
	return c
}

func (s *sandbox) finishExample(c *child, e *example) {
	err := c.Wait()
	if missing := e.missingFrom(c.transcript.String()); missing != "" || (err != nil) != e.fails() {
		s.Errorf("%s: %v; its output lacks %q:\n%s", e.command, err, missing, &c.transcript)
	}
}

func (s *sandbox) finishListener(c *child, e *example, blockDone <-chan struct{}) {
	<-blockDone
	deadline := time.Now().Add(10 * time.Second)
	for e.missingFrom(c.transcript.String()) != "" && time.Now().Before(deadline) {
		time.Sleep(10 * time.Millisecond)
	}
	if missing := e.missingFrom(c.transcript.String()); missing != "" {
		s.Errorf("%s: its output lacks %q:\n%s", e.command, missing, &c.transcript)
	}
	_ = syscall.Kill(-c.Process.Pid, syscall.SIGINT)
	_ = c.Wait() // it was interrupted
}
