package transfer

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nfcsec/internal/link"
	"nfcsec/internal/link/linktest"
	"nfcsec/internal/sec"
	"nfcsec/internal/sec/sectest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func noise(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return string(b)
}

type buffer struct{ bytes.Buffer }

func (*buffer) Flush() error { return nil }

// tree maps paths to contents; a folder's path ends in a slash.
type tree map[string]string

func (tr tree) write(t testing.TB, dir string) string {
	t.Helper()
	for name, content := range tr {
		folder, file := filepath.Split(dir + "/" + name)
		err := os.MkdirAll(folder, 0o777)
		if err == nil && file != "" {
			err = os.WriteFile(folder+file, []byte(content), 0o666)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func readTree(dir string) tree {
	tr := tree{}
	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, _ error) error {
		if content, _ := os.ReadFile(filepath.Join(dir, name)); !d.IsDir() {
			tr[name] = string(content)
		} else if name != "." {
			tr[name+"/"] = ""
		}
		return nil
	})
	return tr
}

// bench is two ends and what lies between them.
type bench struct {
	t          *testing.T
	in, out    string
	to         Destination
	output     buffer
	disk       *model
	versions   [2]byte // the highest of the sender, and of the receiver
	plain      bool    // the sender does not compress
	senderRole link.Role
	identity   string
	cutAfter   int    // bytes both ways; zero for never
	alter      int    // the ENC from the sender that is damaged; zero for none
	air, back  int    // bytes that the sender sent in the last touch, and the receiver
	answering  func() // is called as the receiver sends an ENC
	cut        func() // the link of this touch
	stored     []Result
	warnings   []error
}

func newBench(t *testing.T, files tree) *bench {
	b := &bench{t: t, in: files.write(t, t.TempDir()), out: t.TempDir(), senderRole: link.Initiator, versions: [2]byte{newest, newest}}
	b.to = Destination{Folder: b.out, Output: &b.output}
	return b
}

// inBothVersions runs a test between two new ends, and with an old one at either end.
func inBothVersions(t *testing.T, files tree, test func(t *testing.T, b *bench)) {
	for name, versions := range map[string][2]byte{"new": {2, 2}, "old sender": {1, 2}, "old receiver": {2, 1}} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, files)
			b.versions = versions
			test(t, b)
		})
	}
}

func (b *bench) old() bool { return min(b.versions[0], b.versions[1]) == 1 }

func (b *bench) sender(names ...string) *Sender {
	b.t.Helper()
	var paths []string
	for _, name := range names {
		paths = append(paths, b.in+"/"+name)
	}
	source, err := FromPaths(b.t.Context(), paths)
	if err != nil {
		b.t.Fatal(err)
	}
	s := NewSender(source, !b.plain, Observer{})
	s.version = b.versions[0]
	b.t.Cleanup(s.Close)
	return s
}

// receiver stores through a new model of the disk.
func (b *bench) receiver() *Receiver {
	b.stored = nil
	r := NewReceiver(b.to, Observer{
		Stored: func(r Result) { b.stored = append(b.stored, r) }, Warned: func(err error) { b.warnings = append(b.warnings, err) },
	})
	b.disk = &model{t: b.t, dirty: map[string]bool{}}
	r.version, r.openDisk = b.versions[1], b.disk.open
	b.t.Cleanup(r.Close)
	return r
}

type runner func(context.Context, Peer) error

// touch runs one session.
func (b *bench) touch(send, receive runner) (sendErr, receiveErr error) {
	near, far := linktest.Pipe()
	near.Timeout, far.Timeout, b.air, b.back = 2*time.Minute, 2*time.Minute, 0, 0
	b.cut = near.Close
	var mu sync.Mutex
	count := 0
	carry := func(total *int, p []byte) [][]byte {
		mu.Lock()
		defer mu.Unlock()
		if *total += len(p); b.cutAfter > 0 && b.air+b.back > b.cutAfter || b.disk != nil && b.disk.dead.Load() {
			near.Close()
			return nil // and whoever sent it does not know
		}
		return [][]byte{p}
	}
	near.Edit = func(p []byte) [][]byte {
		if p[0] == 0x14 {
			if count++; count == b.alter {
				p[len(p)-1] ^= 1
			}
		}
		return carry(&b.air, p)
	}
	far.Edit = func(p []byte) [][]byte {
		if p[0] == 0x14 && b.answering != nil {
			b.answering()
		}
		return carry(&b.back, p)
	}
	run := func(end *linktest.End, role link.Role, f runner) error {
		defer end.Close()
		c := sectest.Named("pid2-sch")
		h, _ := sec.Prepare(c.Config(role), role)
		local, peer := c.IDs(role)
		s, err := h.Run(b.t.Context(), end, local, peer)
		if err != nil {
			return err
		}
		defer s.Close(b.t.Context())
		return f(b.t.Context(), Peer{Channel: s, Role: role, Identity: b.identity})
	}
	done := make(chan error)
	go func() { done <- run(far, b.senderRole.Peer(), receive) }()
	return run(near, b.senderRole, send), <-done
}

func (b *bench) must(s *Sender) {
	b.t.Helper()
	b.finish(s, b.receiver())
}

func (b *bench) finish(s *Sender, r *Receiver) {
	b.t.Helper()
	if sendErr, receiveErr := b.touch(s.Run, r.Run); sendErr != nil || receiveErr != nil {
		b.t.Fatalf("sender: %v; receiver: %v", sendErr, receiveErr)
	}
}

// breakOff runs a touch that ends after so many bytes.
func (b *bench) breakOff(s *Sender, r *Receiver, after int) {
	b.t.Helper()
	b.cutAfter = after
	if _, err := b.touch(s.Run, r.Run); !errors.Is(err, link.ErrLost) {
		b.t.Fatal(err)
	}
	b.cutAfter = 0
}

// abandon is breakOff for two ends that then exit.
func (b *bench) abandon(after int, names ...string) {
	b.t.Helper()
	s, r := b.sender(names...), b.receiver()
	b.breakOff(s, r, after)
	s.Close()
	r.Close()
}

// partial returns the path of the one partial file.
func (b *bench) partial() string {
	b.t.Helper()
	list, err := Partials(b.out, false)
	if len(list) != 1 {
		b.t.Fatalf("the partial files are %v: %v", list, err)
	}
	return list[0].Path
}

func (b *bench) want(files tree) {
	b.t.Helper()
	if got := readTree(b.out); !maps.Equal(got, files) {
		b.t.Fatalf("the folder holds %.60q, want %.60q", got, files)
	}
}

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func refusal(err error, reason Reason) bool {
	e, ok := errors.AsType[*RefusedError](err)
	return ok && e.Reason == reason
}

func says(err error, parts ...string) bool {
	return err != nil && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(err.Error(), part) })
}
