package transfer

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/item"
)

// A change is something that happens to a file that is in use. Each call gives other content.
type change func(path string, serial int) error

func appendTo(path string, serial int) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(f, "line", serial)
	return errors.Join(err, f.Close())
}

func otherData(size, serial int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{1: 1, 2: byte(serial), 3: byte(serial >> 8)}).Read(b)
	return b
}

// rewrite sets the time itself, as a file system's clock may not tick between two writes.
func rewrite(path string, serial, extra int) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	err = os.WriteFile(path, otherData(int(info.Size())+extra, serial), 0o666)
	return errors.Join(err, os.Chtimes(path, time.Time{}, time.Unix(int64(serial+1), 0)))
}

var changes = []struct {
	name string
	do   change
}{
	{"grows", appendTo},
	{"is rewritten", func(path string, serial int) error { return rewrite(path, serial, 0) }},
	{"is rewritten longer", func(path string, serial int) error { return rewrite(path, serial, 100) }},
	{"is cut in half", func(path string, _ int) error { return os.Truncate(path, must(os.Stat(path)).Size()/2) }},
	{"is copied and truncated", func(path string, serial int) error {
		return errors.Join(os.Truncate(path, 0), appendTo(path, serial))
	}},
	{"is renamed", func(path string, serial int) error {
		rotated := filepath.Join(path, "..", "..", fmt.Sprint("rotated-", filepath.Base(path), serial))
		return errors.Join(os.Rename(path, rotated), os.WriteFile(path, otherData(10, serial), 0o666))
	}},
}

// liveFolder has files in use before, in the middle of and after the data that is at rest.
func liveFolder() (files tree, live []string) {
	files = tree{"d/": "", "d/a.log": "first\n", "d/b": randomData(70_000), "d/m.log": randomData(500_000), "d/y": randomData(20_000), "d/z.log": "last\n"}
	return files, []string{"d/a.log", "d/m.log", "d/z.log"}
}

// history has every content that each file has had.
type history map[string][]string

func (h history) note(folder string) {
	for name, content := range readTree(folder) {
		h[name] = append(h[name], content)
	}
}

// wantOnlyWholeVersions fails if anything has its name that its source never was.
func (b *bothEnds) wantOnlyWholeVersions(h history) {
	b.t.Helper()
	for name, content := range readTree(b.out) {
		if !strings.Contains(name, item.ReservedPrefix) && !slices.Contains(h[name], content) {
			b.t.Fatalf("%q has %d bytes that its source never had", name, len(content))
		}
	}
}

func (b *bothEnds) wantArrived(files tree, except []string) {
	b.t.Helper()
	got := readTree(b.out)
	for name, content := range files {
		if stored, there := got[name]; !slices.Contains(except, name) && (!there || stored != content) {
			b.t.Fatalf("%q is at rest, and has not arrived", name)
		}
	}
}

func TestChangeThatIsGrowthArrivesAsOffered(t *testing.T) {
	files, live := liveFolder()
	test := func(t *testing.T, b *bothEnds) {
		b.noCompress = true
		s, r := b.sender("d"), b.receiver()
		s.Progressed = func(done, _ int64) {
			for _, name := range live {
				if done%16 == 0 {
					_ = appendTo(b.in+"/"+name, 0)
				}
			}
		}
		b.breakOff(s, r, 30_000)
		b.breakOff(s, r, 100_000)
		for _, name := range live {
			mustSucceed(t, appendTo(b.in+"/"+name, 1))
		}
		if !b.to.Listening { // a new process has to be offered the same
			r.Close()
			r = b.receiver()
		}
		b.breakOff(s, r, 100_000)
		b.mustComplete(s, r)
		b.wantFolder(files)
	}
	inEverySetup(t, files, test)
	inBothVersions(t, files, test)
}

func TestChangeAtEveryTouchHoldsNothingUp(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not rename a file that is open")
	}
	files, live := liveFolder()
	for i, c := range changes {
		for _, receiverVersion := range []byte{2, 3} {
			t.Run(fmt.Sprint(c.name, " ", receiverVersion), func(t *testing.T) {
				b := newBothEnds(t, files)
				b.versions[1] = receiverVersion
				b.senderRole = bothRoles[i%2]
				b.noCompress = true
				b.cutAfter = 50_000
				h := history{}
				s, r := b.sender("d"), b.receiver()
				for touch := 0; ; touch++ {
					h.note(b.in)
					sendErr, _ := b.touch(s.Run, r.Run)
					if sendErr == nil || errors.Is(sendErr, ErrChanged) {
						break
					}
					if !errors.Is(sendErr, link.ErrLost) || touch == 25 {
						t.Fatalf("touch %d: %v", touch, sendErr)
					}
					for _, name := range live {
						mustSucceed(t, c.do(b.in+"/"+name, touch))
					}
				}
				b.wantOnlyWholeVersions(h)
				b.wantArrived(files, live)
			})
		}
	}
}

// breakOffKnowingly is breakOff for a sender whose next frame fails, as it does on a real link.
func (b *bothEnds) breakOffKnowingly(s *Sender, r *Receiver, after int64) {
	b.t.Helper()
	arrived := make(chan struct{})
	r.Progressed = func(done, _ int64) {
		if done >= after {
			r.Progressed = nil
			close(arrived)
		}
	}
	s.Progressed = func(done, _ int64) {
		if done >= 10*after {
			s.Progressed = nil
			select {
			case <-arrived:
			case <-time.After(time.Minute):
			}
			b.cutLink()
		}
	}
	b.breakOff(s, r, 0)
}

func TestChangeBetweenTouchesStartsTheFileAfresh(t *testing.T) {
	for _, c := range changes[1:5] {
		inBothVersions(t, tree{"a": "stored", "big": randomData(1_000_000)}, func(t *testing.T, b *bothEnds) {
			b.noCompress = true
			s, r := b.sender("a", "big"), b.receiver()
			b.breakOffKnowingly(s, r, 20_000)
			mustSucceed(t, c.do(b.in+"/a", 1), c.do(b.in+"/big", 2))
			b.mustComplete(s, r)
			b.wantFolder(tree{"a": "stored", "big": readTree(b.in)["big"]})
		})
	}
}

func TestChangePastTheReceiversLimitHoldsNothingUp(t *testing.T) {
	files := tree{"d/": "", "d/big": randomData(400_000), "d/m": "1", "d/n": "2", "d/z": "3"}
	inEverySetup(t, files, func(t *testing.T, b *bothEnds) {
		b.noCompress = true
		b.to.MaxSize = 400_003 + 5000
		s, r := b.sender("d"), b.receiver()
		b.breakOff(s, r, 20_000)
		mustSucceed(t, rewrite(b.in+"/d/m", 1, 5000), rewrite(b.in+"/d/n", 2, 1)) // the first just fits
		sendErr, err := b.touch(s.Run, r.Run)
		if !errorContains(sendErr, "d/n changed", "past the receiver's limit", "4 of 5") || !errors.Is(err, ErrMissing) {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
		b.wantArrived(readTree(b.in), []string{"d/n"})
	})
}

func TestChangeByRenameLetsAnOpenFileFinish(t *testing.T) {
	needUnix(t)
	files := tree{"d/": "", "d/log": randomData(1_000_000)}
	b := newBothEnds(t, files)
	b.noCompress = true
	s, r := b.sender("d"), b.receiver()
	b.breakOff(s, r, 20_000)
	mustSucceed(t, changes[5].do(b.in+"/d/log", 1))
	b.mustComplete(s, r)
	b.wantFolder(files)
}

func TestChangeThatLeavesNoTraceIsNeverStored(t *testing.T) {
	b := newBothEnds(t, tree{"big": randomData(1_000_000), "z": "1"})
	b.noCompress = true
	s, r := b.sender("big", "z"), b.receiver()
	b.breakOff(s, r, 20_000)
	before := must(os.Stat(b.in + "/big"))
	mustSucceed(t, rewrite(b.in+"/big", 1, 0), os.Chtimes(b.in+"/big", time.Time{}, before.ModTime()))
	if sendErr, err := b.touch(s.Run, r.Run); !errors.Is(sendErr, ErrChanged) || !errors.Is(err, ErrMissing) {
		t.Errorf("sender: %v; receiver: %v", sendErr, err)
	}
	_, _ = Partials(b.out, true)
	b.wantFolder(tree{"z": "1"})
}

func TestChangeWhileTheReceiverAsksHoldsNothingUp(t *testing.T) {
	b := newBothEnds(t, tree{"big": randomData(100_000), "z": "1"})
	b.breakOffAndExit(20_000, "big", "z")
	encs := 0
	b.onReceiverENC = func() {
		encs++
		if encs == 2 { // its question about the partial file
			os.Remove(b.in + "/big")
		}
	}
	if sendErr, _ := b.touch(b.sender("big", "z").Run, b.receiver().Run); !errorContains(sendErr, "1 of 2 items are stored") {
		t.Error(sendErr)
	}
	b.wantFolder(tree{"z": "1"})
}

// Files change between touches, links break and either end dies. Whatever is stored is a whole
// version, the files at rest all arrive, and the run ends.
func TestChangeAtRandomWithAnyFailure(t *testing.T) {
	needUnix(t)
	for seed := range uint64(40) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { changeAtRandom(t, rand.New(rand.NewPCG(seed, 20))) })
	}
}

func changeAtRandom(t *testing.T, random *rand.Rand) {
	chance := func(in int) bool { return random.IntN(in) == 0 }
	files := tree{"d/": ""}
	var live []string
	for i := range 2 + random.IntN(6) {
		name := fmt.Sprint("d/", i)
		files[name] = randomData(random.IntN(1 + 300_000>>random.IntN(8)))
		if chance(2) {
			live = append(live, name)
		}
	}
	b := newBothEnds(t, files)
	b.versions = [][2]byte{{3, 3}, {3, 3}, {2, 3}, {3, 2}}[random.IntN(4)]
	b.senderRole = bothRoles[random.IntN(2)]
	b.identity = []string{"", "alice"}[random.IntN(2)]
	b.noCompress = true
	b.to.Listening = chance(2)
	b.to.Overwrite = chance(2)
	// Without Overwrite, a new receiver rightly refuses another version of what an earlier one stored.
	receiverDies := b.to.Overwrite

	h := history{}
	s, r := b.sender("d"), b.receiver()
	for touch := 0; ; touch++ {
		h.note(b.in)
		b.cutAfter = 10_000 + random.IntN(60_000)
		b.disk.KillAtChange = 0
		if receiverDies && touch < 10 && chance(4) {
			b.disk.KillAtChange = 1 + random.IntN(30)
		}
		sendErr, receiveErr := b.touch(s.Run, r.Run)
		b.wantOnlyWholeVersions(h)
		killed := b.disk.Killed.Load()
		if !killed && (sendErr == nil || errors.Is(sendErr, ErrChanged)) {
			break
		}
		if (!killed && !errors.Is(sendErr, link.ErrLost)) || touch == 80 {
			t.Fatalf("touch %d: sender: %v; receiver: %v", touch, sendErr, receiveErr)
		}
		for _, name := range live {
			if chance(2) && !r.OwesReceipt() {
				mustSucceed(t, changes[random.IntN(len(changes))].do(b.in+"/"+name, touch))
			}
		}
		if killed {
			r.Close()
			r = b.receiver()
		}
		if !errors.Is(sendErr, link.ErrLost) || (touch < 10 && chance(4)) {
			s.Close()
			s = b.sender("d")
		}
	}
	b.wantArrived(files, live)
}
