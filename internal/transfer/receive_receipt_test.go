package transfer

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"nfcsec/internal/link"
)

// inEverySetup runs a test in both roles, with a listener and without.
func inEverySetup(t *testing.T, files tree, test func(t *testing.T, b *bothEnds)) {
	for _, role := range bothRoles {
		for _, listening := range []bool{false, true} {
			t.Run(fmt.Sprintf("from the %s, listening %v", role, listening), func(t *testing.T) {
				b := newBothEnds(t, files)
				b.senderRole = role
				b.to.Listening = listening
				test(t, b)
			})
		}
	}
}

// loseReceipt runs a touch that ends at the receipt. A Target that sends it notices nothing.
func (b *bothEnds) loseReceipt(s *Sender, r *Receiver) {
	b.t.Helper()
	senderLeft := make(chan struct{})
	completed := r.Completed
	r.Completed = func(whole Transfer) {
		completed(whole)
		if b.senderRole == link.Initiator {
			b.cutAfter = 1
			return
		}
		b.cutLink()
		<-senderLeft
	}
	send := func(ctx context.Context, p Peer) error {
		defer close(senderLeft)
		return s.Run(ctx, p)
	}
	sendErr, err := b.touch(send, r.Run)
	if !errors.Is(sendErr, link.ErrLost) || err != nil || !r.OwesReceipt() {
		b.t.Fatalf("sender: %v; receiver: %v, and owes a receipt: %v", sendErr, err, r.OwesReceipt())
	}
	r.Completed = completed
	b.cutAfter = 0
}

func (b *bothEnds) wantCompleted(count int) {
	b.t.Helper()
	if len(b.completed) != count {
		b.t.Fatalf("the completed transfers are %v, want %d", b.completed, count)
	}
}

func TestReceiptThatWasLostIsSettled(t *testing.T) {
	for _, sendAgain := range []bool{false, true} {
		inEverySetup(t, tree{"f": "1"}, func(t *testing.T, b *bothEnds) {
			s, r := b.sender("f"), b.receiver()
			b.loseReceipt(s, r)
			if sendAgain {
				s = b.sender("f")
			}
			b.mustComplete(s, r)
			if r.OwesReceipt() {
				t.Error("it is still owed")
			}
			b.wantFolder(tree{"f": "1"})
			b.wantCompleted(1)

			if b.to.Listening { // once that is settled, the same file is a new transfer
				b.mustComplete(b.sender("f"), r)
				b.wantCompleted(2)
			}
		})
	}
}

func TestReceiptThatWasLostOutlastsAnotherTransfer(t *testing.T) {
	inEverySetup(t, tree{"f": "1", "other": "2"}, func(t *testing.T, b *bothEnds) {
		s, r := b.sender("f"), b.receiver()
		b.loseReceipt(s, r)
		_, err := b.touch(b.sender("other").Run, r.Run)
		b.mustComplete(s, r)
		if b.to.Listening {
			mustSucceed(t, err)
			b.wantCompleted(2)
			return
		}
		if !errors.Is(err, ErrOtherPeer) {
			t.Errorf("a second transfer: %v", err)
		}
		b.wantFolder(tree{"f": "1"})
		b.wantCompleted(1)
	})
}

func TestCompletedNamesTheTopLevelPathsOfAllTouches(t *testing.T) {
	inBothVersions(t, tree{"a": "1", "d/big": randomData(100_000), "z": "2"}, func(t *testing.T, b *bothEnds) {
		b.breakOffAndExit(50_000, "z", "d", "a")
		b.wantCompleted(0)
		b.mustSend(b.sender("z", "d", "a"))
		b.wantCompleted(1)
		want := []string{filepath.Join(b.out, "z"), filepath.Join(b.out, "d"), filepath.Join(b.out, "a")}
		if got := b.completed[0]; !slices.Equal(got.Paths, want) || got.Input != nil {
			t.Errorf("got %v", got)
		}
	})
}

func TestCompletedIsNotCalledWithAFileMissing(t *testing.T) {
	b := newBothEnds(t, tree{"a": "1", "b": "2"})
	s := b.sender("a", "b")
	s.Progressed = func(int64, int64) { os.Remove(b.in + "/b") }
	if _, err := b.touch(s.Run, b.receiver().Run); !errors.Is(err, ErrMissing) {
		t.Error(err)
	}
	b.wantCompleted(0)
}
