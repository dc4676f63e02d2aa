package transfer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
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
	senderRole link.Role
	identity   string
	cutAfter   int // ENCs from the sender; zero for never
	alter      int // the ENC that is damaged; zero for none
	air        int // bytes that the sender sent
	stored     []Result
}

func newBench(t *testing.T, files tree) *bench {
	b := &bench{t: t, in: files.write(t, t.TempDir()), out: t.TempDir(), senderRole: link.Initiator}
	root, err := os.OpenRoot(b.out)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { root.Close() })
	b.to = Destination{Folder: root, Output: &b.output}
	return b
}

func (b *bench) sender(names ...string) *Sender {
	b.t.Helper()
	for i := range names {
		names[i] = filepath.Join(b.in, names[i])
	}
	source, err := FromPaths(b.t.Context(), names)
	if err != nil {
		b.t.Fatal(err)
	}
	return NewSender(source, true, Observer{})
}

func (b *bench) receiver() *Receiver {
	b.stored = nil
	return NewReceiver(b.to, Observer{Stored: func(r Result) { b.stored = append(b.stored, r) }})
}

type runner func(context.Context, Peer) error

// touch runs one session.
func (b *bench) touch(send, receive runner) (sendErr, receiveErr error) {
	near, far := linktest.Pipe()
	near.Timeout, far.Timeout, b.air = time.Second*30, time.Second*30, 0
	count := 0
	near.Edit = func(p []byte) [][]byte {
		if b.air += len(p); p[0] == 0x14 {
			if count++; count == b.alter {
				p[len(p)-1] ^= 1
			} else if b.cutAfter > 0 && count > b.cutAfter {
				near.Close()
			}
		}
		return [][]byte{p}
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
	if sendErr, receiveErr := b.touch(s.Run, b.receiver().Run); sendErr != nil || receiveErr != nil {
		b.t.Fatalf("sender: %v; receiver: %v", sendErr, receiveErr)
	}
}

func (b *bench) want(files tree) {
	b.t.Helper()
	if got := readTree(b.out); !maps.Equal(got, files) {
		b.t.Fatalf("the folder holds %.60q, want %.60q", got, files)
	}
}

func TestFilesAndFolders(t *testing.T) {
	files := tree{"a.bin": noise(200_000), "d/": "", "d/empty": "", "d/é/": "", "d/é/log": strings.Repeat("line\n", 40_000), "d/void/": ""}
	for _, role := range []link.Role{link.Initiator, link.Target} {
		b := newBench(t, files)
		b.senderRole = role
		b.must(b.sender("a.bin", "d"))
		b.want(files)
		if len(b.stored) != len(files) || b.air > 205_000 {
			t.Errorf("%d items reported, %d bytes sent", len(b.stored), b.air)
		}
	}
}

func TestNoCompress(t *testing.T) {
	b := newBench(t, nil)
	b.must(NewSender(FromText(strings.Repeat("a", 5000)), false, Observer{}))
	if b.air < 5000 || b.output.Len() != 5000 {
		t.Errorf("%d bytes sent, %d received", b.air, b.output.Len())
	}
}

func TestNothingIsOverwrittenUnlessAsked(t *testing.T) {
	b := newBench(t, tree{"new": "1", "taken": "theirs"})
	tree{"taken": "ours!!"}.write(t, b.out)
	sendErr, receiveErr := b.touch(b.sender("new", "taken").Run, b.receiver().Run)
	if e, ok := errors.AsType[*RefusedError](sendErr); !ok || e.Reason != NameTaken || !errors.Is(receiveErr, ErrExists) {
		t.Fatalf("sender: %v; receiver: %v", sendErr, receiveErr)
	}
	b.want(tree{"taken": "ours!!"})
	b.to.Overwrite = true
	b.must(b.sender("new", "taken"))
	b.want(tree{"new": "1", "taken": "theirs"})
}

func TestLinksInTheOutputFolderLeadNowhere(t *testing.T) {
	b, outside := newBench(t, tree{"d/f": "x", "f": "x"}), t.TempDir()
	b.to.Overwrite = true
	if err := errors.Join(os.Symlink(outside, b.out+"/d"), os.Symlink(outside+"/f", b.out+"/f")); err != nil {
		t.Skip("no symbolic links here:", err)
	}
	if _, err := b.touch(b.sender("d").Run, b.receiver().Run); !errors.Is(err, ErrExists) {
		t.Errorf("a linked folder: %v", err)
	}
	b.must(b.sender("f"))
	if got := readTree(outside); len(got) > 0 {
		t.Errorf("written outside: %v", got)
	}
}

func TestMaxSize(t *testing.T) {
	b := newBench(t, tree{"a": noise(600), "b": noise(401)})
	b.to.MaxSize = 1000
	for _, s := range []*Sender{b.sender("a", "b"), NewSender(FromStream(strings.NewReader(noise(1<<20))), true, Observer{})} {
		if sendErr, err := b.touch(s.Run, b.receiver().Run); sendErr == nil || !errors.Is(err, ErrTooLarge) || b.output.Len() > 1000 {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
	}
	b.want(tree{})
}

func TestResume(t *testing.T) {
	files := tree{"first": "whole", "big": noise(100_000)}
	for name, tc := range map[string]struct {
		between func(b *bench, partial string)
		resumes bool
	}{
		"as it was":      {func(*bench, string) {}, true},
		"another peer":   {func(b *bench, _ string) { b.identity = "mallory" }, false},
		"a new source":   {func(b *bench, _ string) { tree{"big": noise(100_001)}.write(t, b.in) }, false},
		"a torn partial": {func(b *bench, partial string) { tree{partial: "garbage"}.write(t, b.out) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, files)
			b.identity, b.cutAfter = "alice", 8
			if _, err := b.touch(b.sender("first", "big").Run, b.receiver().Run); !errors.Is(err, link.ErrLost) {
				t.Fatal(err)
			}
			// The name is a stored format: later releases must find it.
			const partial = ".nfcsec-v1-57445fc4b805e2dd-15670b4dc7bd419f.part"
			held := readTree(b.out)[partial]
			b.want(tree{"first": "whole", partial: files["big"][:max(len(held), 40_000)]})
			tc.between(b, partial)
			b.cutAfter = 0
			b.must(b.sender("first", "big"))
			want := readTree(b.in)
			if b.identity != "alice" {
				want[partial] = held
			}
			b.want(want)
			if got := b.stored[1].Resumed; tc.resumes && (got != int64(len(held)) || b.air > 61_000) || !tc.resumes && got != 0 {
				t.Errorf("resumed at %d of the %d held, and sent %d", got, len(held), b.air)
			}
		})
	}
}

func TestAWaitingEndGoesOnOnlyWithItsPeer(t *testing.T) {
	b := newBench(t, tree{"big": noise(100_000)})
	s, r := b.sender("big"), b.receiver()
	b.identity, b.cutAfter = "alice", 4
	_, _ = b.touch(s.Run, r.Run)
	b.identity, b.cutAfter = "mallory", 0
	sendErr, _ := b.touch(s.Run, b.receiver().Run)
	_, receiveErr := b.touch(b.sender("big").Run, r.Run)
	if !errors.Is(sendErr, ErrOtherPeer) || !errors.Is(receiveErr, ErrOtherPeer) {
		t.Errorf("sender: %v; receiver: %v", sendErr, receiveErr)
	}
}

func TestAFailedCheckLeavesNothing(t *testing.T) {
	b := newBench(t, tree{"big": noise(100_000)})
	b.alter = 6
	if sendErr, err := b.touch(b.sender("big").Run, b.receiver().Run); sendErr == nil || !sec.Failed(err, sec.CheckTag) {
		t.Fatalf("sender: %v; receiver: %v", sendErr, err)
	}
	b.want(tree{})
}

func TestAFileThatChangesWhileItIsSent(t *testing.T) {
	b := newBench(t, tree{"big": noise(300_000)})
	s := b.sender("big")
	s.Progressed = func(int64, int64) { tree{"big": noise(300_000 - 1)}.write(t, b.in) }
	if err, _ := b.touch(s.Run, b.receiver().Run); !errors.Is(err, ErrChanged) {
		t.Error(err)
	}
	b.want(tree{})
}

func TestAQuietStreamStaysAliveAndIsNotHeldBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, nil)
		r, w := io.Pipe()
		receiver := b.receiver()
		seen := make(chan int64, 10)
		receiver.Progressed = func(done, _ int64) { seen <- done }
		go func() {
			_, _ = w.Write([]byte("early "))
			for done := range seen {
				if done == 6 {
					break
				}
			}
			time.Sleep(2 * time.Minute)
			_, _ = w.Write([]byte("late"))
			w.Close()
		}()
		sendErr, err := b.touch(NewSender(FromStream(r), true, Observer{}).Run, receiver.Run)
		if sendErr != nil || err != nil || b.output.String() != "early late" || receiver.Resumable() {
			t.Errorf("got %q; sender: %v; receiver: %v", &b.output, sendErr, err)
		}
	})
}

func TestAnInterruptedPipelineIsNotAWholeStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, nil)
		r, w := io.Pipe()
		ctx, interrupt := context.WithCancel(t.Context())
		go func() {
			_, _ = w.Write([]byte("half"))
			w.Close() // the producer dies of the signal first
			time.Sleep(10 * time.Millisecond)
			interrupt()
		}()
		s := NewSender(FromStream(r), true, Observer{})
		if sendErr, err := b.touch(func(_ context.Context, p Peer) error { return s.Run(ctx, p) }, b.receiver().Run); sendErr == nil || err == nil {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
	})
}

func TestMismatchedEnds(t *testing.T) {
	for _, role := range []link.Role{link.Initiator, link.Target} {
		b := newBench(t, tree{"f": "x"})
		b.senderRole = role
		for _, ends := range [][2]runner{{b.sender("f").Run, b.sender("f").Run}, {b.receiver().Run, b.receiver().Run}} {
			if near, far := b.touch(ends[0], ends[1]); !errors.Is(near, ErrSameSide) || !errors.Is(far, ErrSameSide) {
				t.Errorf("%v; %v", near, far)
			}
		}
		raw := func(ctx context.Context, p Peer) error {
			_ = p.Send(ctx, []byte("hi"))
			_, err := p.Receive(ctx)
			return err
		}
		if _, err := b.touch(raw, b.receiver().Run); !errors.Is(err, ErrNotFramed) {
			t.Errorf("a raw %s: %v", role, err)
		}
	}
}
