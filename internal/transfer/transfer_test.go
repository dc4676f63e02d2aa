package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
)

func TestFilesAndFolders(t *testing.T) {
	files := tree{"a.bin": randomData(200_000), "d/": "", "d/empty": "", "d/é/": "", "d/é/log": strings.Repeat("line\n", 40_000), "d/void/": ""}
	for _, role := range []link.Role{link.Initiator, link.Target} {
		inBothVersions(t, files, func(t *testing.T, b *bothEnds) {
			b.senderRole = role
			b.mustSend(b.sender("a.bin", "d"))
			b.wantFolder(files)
			if len(b.stored) != len(files) || b.senderBytes > 205_000 {
				t.Errorf("%d items reported, %d bytes sent", len(b.stored), b.senderBytes)
			}
			for _, r := range b.stored {
				wrongDigest := r.Kind == File && r.Digest != sha256.Sum256([]byte(files[r.Name]))
				if wrongDigest || r.Path != filepath.Join(b.out, r.Name) {
					t.Errorf("reported as %+v", r)
				}
			}
		})
	}
}

func TestNoCompress(t *testing.T) {
	b := newBothEnds(t, nil)
	b.mustSend(NewSender(FromText(strings.Repeat("a", 5000)), false, Observer{}))
	if b.senderBytes < 5000 || b.output.Len() != 5000 {
		t.Errorf("%d bytes sent, %d received", b.senderBytes, b.output.Len())
	}
}

func TestOverwriteOnlyWhenAsked(t *testing.T) {
	for _, ours := range []string{"ours!!", "ours"} { // of the same size, and of another
		inBothVersions(t, tree{"new": "1", "taken": "theirs"}, func(t *testing.T, b *bothEnds) {
			tree{"taken": ours}.write(t, b.out)
			sendErr, receiveErr := b.touch(b.sender("new", "taken").Run, b.receiver().Run)
			if !isRefusal(sendErr, NameTaken) || !errors.Is(receiveErr, ErrExists) {
				t.Fatalf("sender: %v; receiver: %v", sendErr, receiveErr)
			}
			b.wantFolder(tree{"taken": ours})
			b.to.Overwrite = true
			b.mustSend(b.sender("new", "taken"))
			b.wantFolder(tree{"new": "1", "taken": "theirs"})
		})
	}
}

func TestFolderIsNotLeftThroughALink(t *testing.T) {
	b, outside := newBothEnds(t, tree{"d/f": "x", "f": "x"}), t.TempDir()
	b.to.Overwrite = true
	if err := errors.Join(os.Symlink(outside, b.out+"/d"), os.Symlink(outside+"/f", b.out+"/f")); err != nil {
		t.Skip("no symbolic links here:", err)
	}
	if _, err := b.touch(b.sender("d").Run, b.receiver().Run); !errors.Is(err, ErrExists) {
		t.Errorf("a linked folder: %v", err)
	}
	b.mustSend(b.sender("f"))
	if got := readTree(outside); len(got) > 0 {
		t.Errorf("written outside: %v", got)
	}
}

func TestMaxSize(t *testing.T) {
	b := newBothEnds(t, tree{"a": randomData(600), "b": randomData(401)})
	b.to.MaxSize = 1000
	for _, s := range []*Sender{b.sender("a", "b"), NewSender(FromStream(strings.NewReader(randomData(1<<20))), true, Observer{})} {
		if sendErr, err := b.touch(s.Run, b.receiver().Run); sendErr == nil || !errors.Is(err, ErrTooLarge) || b.output.Len() > 1000 {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
	}
	b.wantFolder(tree{})
}

func TestResumeOnlyWithTheSamePeer(t *testing.T) {
	inBothVersions(t, tree{"big": randomData(100_000)}, func(t *testing.T, b *bothEnds) {
		s, r := b.sender("big"), b.receiver()
		b.identity = "alice"
		b.breakOff(s, r, 20_000)
		b.identity = "mallory"
		sendErr, _ := b.touch(s.Run, b.receiver().Run)
		_, receiveErr := b.touch(b.sender("big").Run, r.Run)
		if !errors.Is(sendErr, ErrOtherPeer) || !errors.Is(receiveErr, ErrOtherPeer) {
			t.Errorf("sender: %v; receiver: %v", sendErr, receiveErr)
		}
	})
}

func TestPartialFileKeepsNothingOfAFailedSession(t *testing.T) {
	inBothVersions(t, tree{"big": randomData(100_000)}, func(t *testing.T, b *bothEnds) {
		b.damagedENC = 12
		if sendErr, err := b.touch(b.sender("big").Run, b.receiver().Run); sendErr == nil || !sec.Failed(err, sec.CheckTag) {
			t.Fatalf("sender: %v; receiver: %v", sendErr, err)
		}
		b.wantFolder(tree{})

		// What earlier touches brought is kept.
		s, r := b.sender("big"), b.receiver()
		b.damagedENC = 0
		b.breakOff(s, r, 20_000)
		before := readTree(b.out)
		b.damagedENC = 12
		if _, err := b.touch(s.Run, r.Run); !sec.Failed(err, sec.CheckTag) || len(before) != 1 {
			t.Fatal(err)
		}
		b.wantFolder(before)
	})
}

func TestFilesToOutput(t *testing.T) {
	inBothVersions(t, tree{"d/a": "one ", "d/b": "", "d/c": "two"}, func(t *testing.T, b *bothEnds) {
		b.to.Folder = ""
		b.mustSend(b.sender("d"))
		if b.output.String() != "one two" || len(b.stored) != 4 || b.stored[3].Digest != sha256.Sum256([]byte("two")) {
			t.Errorf("got %q, reported as %v", &b.output, b.stored)
		}
	})
}

func TestStreamThatIsQuietStaysAliveAndIsNotHeldBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBothEnds(t, nil)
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

func TestStreamOfAnInterruptedPipelineIsNotWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBothEnds(t, nil)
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
