package transfer

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"

	"nfcsec/internal/link"
)

// withOldCopy has a file d/m of which the receiver holds all but the start, between two new files.
func withOldCopy(t *testing.T, size int) *bothEnds {
	old := randomData(size)
	b := newBothEnds(t, tree{"d/a": "1", "d/m": randomData(9000) + old, "d/z": "2"})
	tree{"d/m": old}.write(t, b.out)
	b.identity = "alice"
	b.to.Overwrite = true
	return b
}

// changeOldCopyAt changes d/m at the receiver once so many bytes have come.
func (b *bothEnds) changeOldCopyAt(r *Receiver, at int64, do change) {
	r.Progressed = func(done, _ int64) {
		if done >= at {
			r.Progressed = nil
			if err := do(b.out+"/d/m", 1); err != nil {
				b.t.Error(err)
			}
		}
	}
}

func TestOldCopyThatChangesHoldsNothingUp(t *testing.T) {
	needUnix(t)
	for i, c := range changes {
		for _, size := range []int{30_000, 300_000} { // the smaller shares its check with the other files
			t.Run(fmt.Sprint(c.name, " ", size), func(t *testing.T) {
				b := withOldCopy(t, size)
				b.senderRole = bothRoles[i%2]
				b.to.Listening = i%3 == 0
				r := b.receiver()
				b.changeOldCopyAt(r, 100, c.do)
				b.mustComplete(b.sender("d"), r)
				b.wantArrived(readTree(b.in), nil)
				b.wantCompleted(1)
				if left, _ := Partials(b.out, false); len(left) > 0 || len(b.stored) != 4 {
					t.Errorf("%d items were reported, and the partial files are %v", len(b.stored), left)
				}
			})
		}
	}
}

func TestOldCopyThatChangesLateSavesWhatWasCopied(t *testing.T) {
	b := withOldCopy(t, 300_000)
	r := b.receiver()
	b.changeOldCopyAt(r, 280_000, changes[1].do)
	b.mustComplete(b.sender("d"), r)
	b.wantFolder(readTree(b.in))
	if b.senderBytes > 60_000 {
		t.Errorf("it took %d bytes", b.senderBytes)
	}
}

func TestOldCopyThatChangesOverShortTouches(t *testing.T) {
	for cutAfter := 1500; cutAfter < 4000; cutAfter += 170 {
		b := withOldCopy(t, 30_000)
		s, r := b.sender("d"), b.receiver()
		b.changeOldCopyAt(r, 100, changes[1].do)
		b.cutAfter = cutAfter
		for touch := 0; ; touch++ {
			err, _ := b.touch(s.Run, r.Run)
			if err == nil {
				break
			}
			if !errors.Is(err, link.ErrLost) || touch == 200 {
				t.Fatalf("touch %d of %d bytes: %v", touch, cutAfter, err)
			}
		}
		b.wantFolder(readTree(b.in))
	}
}

func TestOldCopyThatChangesIsNamedToAnOlderSender(t *testing.T) {
	b := withOldCopy(t, 300_000)
	b.versions[0] = 2
	r := b.receiver()
	b.changeOldCopyAt(r, 100, changes[1].do)
	sendErr, err := b.touch(b.sender("d").Run, r.Run)
	if !errorContains(sendErr, `"d/m": it was changed here`) || !errors.Is(err, ErrChangedHere) {
		t.Errorf("sender: %v; receiver: %v", sendErr, err)
	}
	b.wantArrived(readTree(b.in), []string{"d/m"})
	b.wantCompleted(0)
}

func TestOldCopyThatWasTheSameAndChangesComesAfterAll(t *testing.T) {
	remove := func(path string, _ int) error { return os.Remove(path) }
	for _, do := range []change{changes[1].do, remove} {
		b := newBothEnds(t, tree{"d/a": randomData(100_000), "d/m": "same", "d/z": "2"})
		tree{"d/m": "same"}.write(t, b.out)
		b.to.Overwrite = true
		r := b.receiver()
		b.changeOldCopyAt(r, 100, do)
		b.mustComplete(b.sender("d"), r)
		b.wantFolder(readTree(b.in))
	}
}

func TestSecondRoundIsTheLast(t *testing.T) {
	round := [][]byte{dataENC(record2(recAccept, 1)), dataENC(record2(recAgain))}
	receipt := [][]byte{round[0], dataENC(record2(recReceipt))}
	for repeats, want := range []error{nil, nil, ErrFraming} {
		opening := [][]byte{slices.Concat([]byte("nfcsec\x03r"), make([]byte, 17))}
		peer := &scriptedPeer{turns: slices.Concat(opening, slices.Repeat(round, repeats), receipt)}
		s := newBothEnds(t, tree{"f": "1"}).sender("f")
		if err := s.Run(t.Context(), Peer{Channel: peer, Role: link.Initiator}); !errors.Is(err, want) {
			t.Errorf("asked again %d times: %v", repeats, err)
		}
	}
}

func TestOldCopyThatChangesGivesNoUnverifiedFileItsName(t *testing.T) {
	b := withOldCopy(t, 30_000)
	b.versions[0] = 2 // which has no second round to verify the files that share the check
	r := b.receiver()
	b.changeOldCopyAt(r, 100, changes[1].do)
	_, err := b.touch(b.sender("d").Run, r.Run)
	if _, named := readTree(b.out)["d/z"]; named || !errors.Is(err, ErrChangedHere) {
		t.Errorf("d/z has its name: %v; receiver: %v", named, err)
	}
	b.mustSend(b.sender("d"))
	b.wantFolder(readTree(b.in))
}

// What the user does to a file once it is stored is no concern of the transfer's, in a second round too.
func TestSecondRoundLeavesAStoredFileToItsUser(t *testing.T) {
	remove := func(path string, _ int) error { return os.Remove(path) }
	for _, do := range []change{changes[1].do, remove} {
		same := randomData(40_000)
		b := newBothEnds(t, tree{"d/a": randomData(3000), "d/m": same, "d/z": randomData(60_000)})
		tree{"d/m": same}.write(t, b.out)
		b.to.Overwrite = true
		r := b.receiver()
		toChange := []string{"/d/m", "/d/a"}
		r.Progressed = func(int64, int64) {
			firstIsDue := len(toChange) == 2
			secondIsDue := len(toChange) == 1 && r.secondRound && r.currentHeld > 0
			if firstIsDue || secondIsDue {
				if err := do(b.out+toChange[0], 1); err != nil {
					t.Error(err)
				}
				toChange = toChange[1:]
			}
		}
		b.mustComplete(b.sender("d"), r)
		b.wantCompleted(1)
		if readTree(b.out)["d/m"] != same || len(toChange) > 0 {
			t.Errorf("d/m did not arrive, or %v was never changed", toChange)
		}
	}
}
