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
	"nfcsec/internal/transfer/store/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// randomData returns n bytes that do not compress, and the same ones for the same n.
func randomData(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return string(b)
}

type memoryOutput struct{ bytes.Buffer }

func (*memoryOutput) Flush() error { return nil }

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

// bothEnds is a sender, a receiver, their folders and the link between them.
type bothEnds struct {
	t                          *testing.T
	in, out                    string
	to                         Destination
	output                     memoryOutput
	disk                       *storetest.DiskModel
	versions                   [2]byte // the highest of the sender, and of the receiver
	noCompress                 bool    // the sender does not compress
	senderRole                 link.Role
	identity                   string
	cutAfter                   int                                     // bytes both ways; zero for never
	damagedENC                 int                                     // the ENC from the sender that is damaged; zero for none
	senderBytes, receiverBytes int                                     // bytes that the sender sent in the last touch, and the receiver
	onReceiverENC              func()                                  // is called as the receiver sends an ENC
	security                   func(link.Role) sec.Config              // of each end; nil for PID 02
	relay                      func(from link.Role, pdu []byte) []byte // may change a PDU on its way; nil for none
	cutLink                    func()                                  // breaks the link of this touch
	stored                     []Result
	completed                  []Transfer
	warnings                   []error
}

func newBothEnds(t *testing.T, files tree) *bothEnds {
	b := &bothEnds{t: t, in: files.write(t, t.TempDir()), out: t.TempDir(), senderRole: link.Initiator, versions: [2]byte{newestVersion, newestVersion}}
	b.to = Destination{Folder: b.out, Output: &b.output}
	return b
}

// inBothVersions runs a test between two new ends, and with older ones.
func inBothVersions(t *testing.T, files tree, test func(t *testing.T, b *bothEnds)) {
	for name, versions := range map[string][2]byte{"3 to 3": {3, 3}, "1 to 3": {1, 3}, "3 to 1": {3, 1}, "3 to 2": {3, 2}} {
		t.Run(name, func(t *testing.T) {
			b := newBothEnds(t, files)
			b.versions = versions
			test(t, b)
		})
	}
}

func (b *bothEnds) usesVersion1() bool { return min(b.versions[0], b.versions[1]) == 1 }

func (b *bothEnds) sender(names ...string) *Sender {
	b.t.Helper()
	var paths []string
	for _, name := range names {
		paths = append(paths, b.in+"/"+name)
	}
	source, err := FromPaths(b.t.Context(), paths)
	if err != nil {
		b.t.Fatal(err)
	}
	s := NewSender(source, !b.noCompress, Observer{})
	s.maxVersion = b.versions[0]
	b.t.Cleanup(s.Close)
	return s
}

// receiver stores through a new model of the disk.
func (b *bothEnds) receiver() *Receiver {
	b.stored = nil
	r := NewReceiver(b.to, Observer{
		Stored:    func(r Result) { b.stored = append(b.stored, r) },
		Completed: func(whole Transfer) { b.completed = append(b.completed, whole) },
		Warned:    func(err error) { b.warnings = append(b.warnings, err) },
	})
	b.disk = storetest.NewDiskModel(b.t)
	r.maxVersion, r.openDisk = b.versions[1], b.disk.OpenDisk
	b.t.Cleanup(r.Close)
	return r
}

// encHeader is the first byte of an ENC PDU.
const encHeader = 0x14

type runner func(context.Context, Peer) error

// touch runs one session.
func (b *bothEnds) touch(send, receive runner) (sendErr, receiveErr error) {
	near, far := linktest.Pipe()
	near.Timeout = 2 * time.Minute
	far.Timeout = 2 * time.Minute
	b.senderBytes = 0
	b.receiverBytes = 0
	b.cutLink = near.Close
	var mu sync.Mutex
	count := 0
	carry := func(from link.Role, total *int, p []byte) [][]byte {
		mu.Lock()
		defer mu.Unlock()
		if b.relay != nil {
			p = b.relay(from, p)
		}
		*total += len(p)
		touchOver := b.cutAfter > 0 && b.senderBytes+b.receiverBytes > b.cutAfter
		killed := b.disk != nil && b.disk.Killed.Load()
		if touchOver || killed {
			near.Close()
			return nil // and whoever sent it does not know
		}
		return [][]byte{p}
	}
	near.Edit = func(p []byte) [][]byte {
		if p[0] == encHeader {
			count++
			if count == b.damagedENC {
				p[len(p)-1] ^= 1
			}
		}
		return carry(b.senderRole, &b.senderBytes, p)
	}
	far.Edit = func(p []byte) [][]byte {
		if p[0] == encHeader && b.onReceiverENC != nil {
			b.onReceiverENC()
		}
		return carry(b.senderRole.Peer(), &b.receiverBytes, p)
	}
	run := func(end *linktest.End, role link.Role, f runner) error {
		defer end.Close()
		c := sectest.Named("pid2-sch")
		config := c.Config(role)
		if b.security != nil {
			config = b.security(role)
		}
		h, _ := sec.Prepare(config, role)
		local, peer := c.IDs(role)
		s, err := h.Run(b.t.Context(), end, local, peer)
		if err != nil {
			return err
		}
		defer s.Close(b.t.Context())
		return f(b.t.Context(), Peer{Channel: s, Role: role, Identity: b.identity, Fingerprint: s.Fingerprint})
	}
	done := make(chan error)
	go func() { done <- run(far, b.senderRole.Peer(), receive) }()
	return run(near, b.senderRole, send), <-done
}

// mustSend sends to a new receiver in one touch.
func (b *bothEnds) mustSend(s *Sender) {
	b.t.Helper()
	b.mustComplete(s, b.receiver())
}

// mustComplete runs a touch in which both ends must succeed.
func (b *bothEnds) mustComplete(s *Sender, r *Receiver) {
	b.t.Helper()
	if sendErr, receiveErr := b.touch(s.Run, r.Run); sendErr != nil || receiveErr != nil {
		b.t.Fatalf("sender: %v; receiver: %v", sendErr, receiveErr)
	}
}

// breakOff runs a touch that ends after so many bytes.
func (b *bothEnds) breakOff(s *Sender, r *Receiver, after int) {
	b.t.Helper()
	b.cutAfter = after
	if _, err := b.touch(s.Run, r.Run); !errors.Is(err, link.ErrLost) {
		b.t.Fatal(err)
	}
	b.cutAfter = 0
}

// breakOffAndExit is breakOff for two ends that then exit.
func (b *bothEnds) breakOffAndExit(after int, names ...string) {
	b.t.Helper()
	s, r := b.sender(names...), b.receiver()
	b.breakOff(s, r, after)
	s.Close()
	r.Close()
}

// partial returns the path of the one partial file.
func (b *bothEnds) partial() string {
	b.t.Helper()
	list, err := Partials(b.out, false)
	if len(list) != 1 {
		b.t.Fatalf("the partial files are %v: %v", list, err)
	}
	return list[0].Path
}

func (b *bothEnds) wantFolder(files tree) {
	b.t.Helper()
	if got := readTree(b.out); !maps.Equal(got, files) {
		b.t.Fatalf("the folder holds %.60q, want %.60q", got, files)
	}
}

func mustSucceed(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func isRefusal(err error, reason Reason) bool {
	e, ok := errors.AsType[*RefusedError](err)
	return ok && e.Reason == reason
}

func errorContains(err error, parts ...string) bool {
	return err != nil && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(err.Error(), part) })
}
