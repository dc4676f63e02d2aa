package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/pack"
	"nfcsec/internal/transfer/store"
)

// slowDisk takes longer than the link's timeout of two minutes for each step that is marked as slow.
type slowDisk struct {
	store.Disk
	slow func(step, name string) bool
}

func (d slowDisk) wait(step, name string) {
	if d.slow(step, name) {
		time.Sleep(3 * time.Minute)
	}
}

func (d slowDisk) Lstat(name string) (fs.FileInfo, error) {
	d.wait("look for", name)
	return d.Disk.Lstat(name)
}

func (d slowDisk) Mkdir(name string, perm fs.FileMode) error {
	d.wait("make", name)
	return d.Disk.Mkdir(name, perm)
}

func (d slowDisk) Publish(temp, name string, replace bool) error {
	d.wait("publish", name)
	return d.Disk.Publish(temp, name, replace)
}

// slowReceiver is slow the first time that it takes this step.
func (b *bothEnds) slowReceiver(step string) (r *Receiver, wasSlow *bool) {
	r = b.receiver()
	wasSlow = new(bool)
	slow := func(kind, name string) bool {
		if *wasSlow || kind+" "+name != step {
			return false
		}
		*wasSlow = true
		return true
	}
	r.openDisk = func(folder string) (store.Disk, error) {
		disk, err := store.MakeDisk(folder)
		return slowDisk{disk, slow}, err
	}
	return r, wasSlow
}

func TestBusyReceiverIsNotTakenForSilent(t *testing.T) {
	files := tree{"d/": "", "d/a": string(make([]byte, pack.MaxWork+100_000)), "d/m": randomData(70_000), "d/n": randomData(100_000), "d/z/": ""}
	for i := range 130 {
		files[fmt.Sprintf("d/f%d/", i)] = ""
	}
	for i, step := range []string{"look for d/m", "publish d/a", "make d/f7", "publish d/n", "make d/z"} {
		synctest.Test(t, func(t *testing.T) {
			b := newBothEnds(t, files)
			b.senderRole = bothRoles[i%2]
			b.noCompress = true
			r, wasSlow := b.slowReceiver(step)
			if sendErr, err := b.touch(b.sender("d").Run, r.Run); sendErr != nil || err != nil || !*wasSlow {
				t.Fatalf("%s (slow: %v): sender: %v; receiver: %v", step, *wasSlow, sendErr, err)
			}
			b.wantFolder(files)
		})
	}
}

func TestBusyReceiverGivesAnOlderSenderTheTurnInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBothEnds(t, manyFiles(700, 0))
		b.versions[0] = 2
		r := b.receiver()
		r.Stored = func(Result) { time.Sleep(time.Second / 3) } // all of them take twice the timeout
		b.mustComplete(b.sender("d"), r)
	})
}

func TestBusyReceiverCannotHoldTheSenderForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBothEnds(t, tree{"f": "1"})
		r := b.receiver()
		r.Stored = func(Result) { time.Sleep(maxBusy + time.Minute) }
		if sendErr, _ := b.touch(b.sender("f").Run, r.Run); !errors.Is(sendErr, link.ErrSilent) || !errorContains(sendErr, "busy") {
			t.Error(sendErr)
		}
	})
}

func TestBusyIsNotForASenderToSay(t *testing.T) {
	peer := &scriptedPeer{turns: [][]byte{[]byte("nfcsec\x03s"), make([]byte, 16+17), {encBusy}}}
	if err := newBothEnds(t, nil).receiver().Run(t.Context(), Peer{Channel: peer, Role: link.Target}); !errors.Is(err, ErrFraming) {
		t.Error(err)
	}
}
