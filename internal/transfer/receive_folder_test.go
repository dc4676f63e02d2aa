package transfer

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/transfer/store"
)

// midway calls f once, when the receiver has stored some of its first large file.
func midway(r *Receiver, f func()) *Receiver {
	r.Progressed = func(done, _ int64) {
		if done > 10_000 && f != nil {
			f()
			f = nil
		}
	}
	return r
}

func TestReceiptComesAfterAllIsSynced(t *testing.T) {
	inBothVersions(t, tree{"d/e/f": randomData(20_000), "d/g/": ""}, func(t *testing.T, b *bothEnds) {
		r, unsynced := b.receiver(), ""
		b.onReceiverENC = func() { unsynced = fmt.Sprint(b.disk.Unsynced) }
		b.mustComplete(b.sender("d"), r)
		if unsynced != "map[]" {
			t.Errorf("not synced: %s", unsynced)
		}
	})
}

func TestNameThatIsTakenMeanwhile(t *testing.T) {
	big := randomData(50_000)
	for _, tc := range []struct {
		overwrite     bool
		taken, result string
	}{{false, "ours", "ours"}, {true, "ours", big}, {false, big, big}} {
		inBothVersions(t, tree{"f": big}, func(t *testing.T, b *bothEnds) {
			b.to.Overwrite = tc.overwrite
			sendErr, err := b.touch(b.sender("f").Run, midway(b.receiver(), func() { tree{"f": tc.taken}.write(t, b.out) }).Run)
			if kept := tc.result != big; readTree(b.out)["f"] != tc.result || errors.Is(err, ErrExists) != kept || (sendErr != nil) != kept {
				t.Errorf("overwrite %v: sender: %v; receiver: %v", tc.overwrite, sendErr, err)
			}
		})
	}
}

func TestFolderSharedByTwoReceivers(t *testing.T) {
	big := randomData(400_000)
	inBothVersions(t, tree{"f": big}, func(t *testing.T, slow *bothEnds) {
		fast := newBothEnds(t, tree{"f": big})
		fast.out, fast.to.Folder = slow.out, slow.out
		r := midway(slow.receiver(), func() {
			theirs := slow.partial()
			before, _ := os.ReadFile(theirs)
			fast.mustSend(fast.sender("f"))
			if after, _ := os.ReadFile(theirs); string(after) != string(before) || fast.stored[0].Resumed == 0 {
				t.Errorf("the other's partial file went from %d bytes to %d, or was not used", len(before), len(after))
			}
			tree{"f": big[:399_990] + "now edited"}.write(t, slow.in)
		})
		if sendErr, _ := slow.touch(slow.sender("f").Run, r.Run); !errors.Is(sendErr, ErrChanged) {
			t.Error(sendErr)
		}
		if readTree(slow.out)["f"] != big {
			t.Error("the stored file was harmed")
		}
	})
}

// A receiver that is killed as it names a file leaves it with two names.
func TestPartialFileWithAnotherName(t *testing.T) {
	big := randomData(60_000)
	inBothVersions(t, tree{"f": big}, func(t *testing.T, b *bothEnds) {
		b.breakOffAndExit(30_000, "f")
		mustSucceed(t, os.Link(b.partial(), b.out+"/kept"))
		kept := readTree(b.out)["kept"]
		b.mustSend(b.sender("f"))
		b.wantFolder(tree{"f": big, "kept": kept})

		mustSucceed(t, os.RemoveAll(b.out)) // and a backup between two touches may give it one
		s, r := b.sender("f"), b.receiver()
		b.breakOff(s, r, 30_000)
		mustSucceed(t, os.Link(b.partial(), b.out+"/kept"))
		kept = readTree(b.out)["kept"]
		b.mustComplete(s, r)
		b.wantFolder(tree{"f": big, "kept": kept})
	})
}

func TestPartialFileReplacedByALink(t *testing.T) {
	b := newBothEnds(t, tree{"f": randomData(60_000)})
	b.breakOffAndExit(30_000, "f")
	partial := b.partial()
	mustSucceed(t, os.Rename(partial, b.out+"/kept"))
	if err := os.Symlink("kept", partial); err != nil {
		t.Skip("no symbolic links here:", err)
	}
	kept := readTree(b.out)["kept"]
	b.mustSend(b.sender("f"))
	b.wantFolder(tree{"f": randomData(60_000), "kept": kept})
}

func TestNamesThatTheDiskCannotHold(t *testing.T) {
	for _, tc := range []struct {
		files    tree
		wantText []string
	}{
		{tree{"d/Notes.txt": "1", "d/notes.txt": "2"}, []string{`"d/notes.txt"`, `"Notes.txt"`, "letter case"}},
		{tree{"d/new/A/f": "1", "d/new/a/g": "2"}, []string{`"d/new/a"`, `"A"`}},
		{tree{"d/caf\u00e9": "1", "d/cafe\u0301": "2"}, []string{`cafe\u0301`, "normalisation"}},
		{tree{"d/a": "1", "d/a.": "2"}, []string{`"d/a."`, `"a"`}},
		{tree{"d/a": "1", "d/etc.": "2"}, []string{`"d/etc."`, `ends in '.'`}},
		{tree{"d/a": "1", "d/new/10:30.log": "2"}, []string{`"d/new/10:30.log"`, `the character ':'`}},
		{tree{"d/a": "1", "d/why?/f": "2"}, []string{`the character '?'`}},
	} {
		for _, fat := range []string{".", "d", "elsewhere"} {
			b := newBothEnds(t, tc.files)
			if len(readTree(b.in)) <= len(tc.files) {
				t.Skip("this disk cannot hold the names either")
			}
			tree{"d/": ""}.write(t, b.out)
			b.to.Overwrite = true
			r := b.receiver()
			b.disk.FAT = fat
			if fat == "elsewhere" {
				b.mustComplete(b.sender("d"), r)
				b.wantFolder(readTree(b.in))
				continue
			}
			if sendErr, err := b.touch(b.sender("d").Run, r.Run); !errors.Is(err, ErrUnfit) || !isRefusal(sendErr, BadName) || !errorContains(sendErr, tc.wantText...) {
				t.Errorf("FAT at %s: sender: %v; receiver: %v", fat, sendErr, err)
			}
			b.wantFolder(tree{"d/": ""})
		}
	}
}

func TestNameThatIsTooLongForTheDisk(t *testing.T) {
	b := newBothEnds(t, nil)
	if _, err := b.receiveVersion1(offer1(hiFile("a"), hiFile(strings.Repeat("n", 300)))); !errors.Is(err, ErrUnfit) {
		t.Error(err)
	}
	b.wantFolder(tree{})
}

func TestFolderWithASubfolderOnAnotherMount(t *testing.T) {
	files := tree{"d/": "", "d/a": randomData(20_000), "d/e/": "", "d/e/empty": "", "top": "1"}
	inBothVersions(t, files, func(_ *testing.T, b *bothEnds) {
		r := b.receiver()
		b.disk.Mount = "d"
		b.mustComplete(b.sender("d", "top"), r)
		b.wantFolder(files)
	})
}

func TestFolderThatMovesUnderAListener(t *testing.T) {
	files := tree{"f": randomData(50_000)}
	inBothVersions(t, files, func(t *testing.T, b *bothEnds) {
		b.to.Listening = true
		r, moves := b.receiver(), 0
		move := func() { moves++; mustSucceed(t, os.Rename(b.out, fmt.Sprint(b.in, "/moved", moves))) }
		for range 2 { // between transfers
			b.mustComplete(b.sender("f"), r)
			b.wantFolder(files)
			move()
		}
		s := b.sender("f") // between touches
		b.breakOff(s, r, 20_000)
		move()
		b.mustComplete(s, r)
		b.wantFolder(files)

		move() // during a touch
		if sendErr, err := b.touch(b.sender("f").Run, midway(r, move).Run); sendErr == nil || !errors.Is(err, ErrStore) || !errorContains(err, "moved") || len(b.stored) != 3 {
			t.Errorf("%d were reported; sender: %v; receiver: %v", len(b.stored), sendErr, err)
		}
	})
}

func TestPartialFileDamagedLocallyIsNotThePeersFault(t *testing.T) {
	big := randomData(100_000)
	for name, tc := range map[string]struct {
		accident func(partial string) error
		want     error
	}{
		"deleted": {os.Remove, nil},
		"replaced": {func(p string) error {
			return errors.Join(os.Remove(p), os.WriteFile(p, []byte(randomData(100_001)[1:]), 0o666))
		}, nil},
		"truncated": {func(p string) error { return os.Truncate(p, 5) }, ErrStore},
		"longer":    {func(p string) error { return os.Truncate(p, 200_000) }, ErrStore},
	} {
		t.Run(name, func(t *testing.T) {
			inBothVersions(t, tree{"f": big}, func(t *testing.T, b *bothEnds) {
				_, err := b.touch(b.sender("f").Run, midway(b.receiver(), func() { mustSucceed(t, tc.accident(b.partial())) }).Run)
				if _, named := readTree(b.out)["f"]; !errors.Is(err, tc.want) || named != (err == nil) {
					t.Fatal(named, err)
				}
				b.mustSend(b.sender("f"))
				b.wantFolder(tree{"f": big})
			})
		})
	}
}

func TestFileThatWasThereAndGoes(t *testing.T) {
	inBothVersions(t, tree{"big": randomData(50_000), "there": "1"}, func(t *testing.T, b *bothEnds) {
		tree{"there": "1"}.write(t, b.out)
		sendErr, err := b.touch(b.sender("big", "there").Run, midway(b.receiver(), func() { mustSucceed(t, os.Remove(b.out+"/there")) }).Run)
		if b.versions == [2]byte{3, 3} { // it comes in a second round
			mustSucceed(t, sendErr, err)
			b.wantFolder(readTree(b.in))
		} else if sendErr == nil || !errors.Is(err, ErrChangedHere) {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
	})
}

func TestPartialFilesOfAListenerAreBounded(t *testing.T) {
	for _, listening := range []bool{true, false} {
		b := newBothEnds(t, nil)
		b.to.Listening, b.to.MaxSize = listening, 50_000
		for i := range 5 {
			tree{fmt.Sprint(i): randomData(30_000)}.write(t, b.in)
			b.breakOffAndExit(20_000, fmt.Sprint(i))
		}
		list, _ := Partials(b.out, false)
		if want := map[bool]int{true: 2, false: 5}[listening]; len(list) != want || len(b.warnings) != 5-want || !strings.Contains(fmt.Sprint(list), "-4.part") {
			t.Errorf("listening %v: %v are left, with the warnings %v", listening, list, b.warnings)
		}
	}

	b := newBothEnds(t, tree{"f": "x"})
	b.to.Listening = true
	name := func(i int) string { return fmt.Sprintf(".nfcsec-v1-%016x-0.part", i) }
	tree{name(0): "old", name(1): "recent"}.write(t, b.out)
	mustSucceed(t, os.Chtimes(b.out+"/"+name(0), time.Time{}, time.Now().Add(-store.MaxPartialAge-time.Hour)))
	b.mustSend(b.sender("f"))
	b.wantFolder(tree{"f": "x", name(1): "recent"})
	for i := range store.MaxPartials + 50 {
		tree{name(i): "x"}.write(t, b.out)
	}
	b.mustSend(b.sender("f"))
	if list, _ := Partials(b.out, false); len(list) != store.MaxPartials {
		t.Errorf("%d are left", len(list))
	}
}

// Each touch ends before a check, and offers new files ahead of all that are held.
func TestPartialFilesThatAListenerResumesAreCounted(t *testing.T) {
	b := newBothEnds(t, nil)
	b.to.Listening = true
	b.noCompress = true
	r := b.receiver()
	most := 0
	var names []string
	for touch := range 6 {
		for i := range maxGroup {
			name := fmt.Sprint(touch, "-", i)
			tree{name: randomData(1000)}.write(t, b.in)
			names = slices.Insert(names, 0, name)
		}
		s := b.sender(names...)
		b.breakOff(s, r, 63_000+10*len(names))
		s.Close()
		list, err := Partials(b.out, false)
		mustSucceed(t, err)
		most = max(most, len(list))
	}
	if most <= 2*maxGroup || most > store.MaxPartials {
		t.Errorf("there were up to %d partial files", most)
	}
}

func TestPartialFilesCanBeCleared(t *testing.T) {
	b := newBothEnds(t, tree{"f": randomData(50_000)})
	ours := tree{"notes.part": "1", ".nfcsec-x.tmp": "2"}
	ours.write(t, b.out)
	s, r := b.sender("f"), b.receiver()
	b.breakOff(s, r, 20_000)
	if list, err := Partials(b.out, true); len(list) != 1 || list[0].Size < 10_000 || err != nil {
		t.Errorf("%v were removed: %v", list, err)
	}
	b.wantFolder(ours)
	b.mustComplete(s, r)
	if b.stored[0].Resumed != 0 {
		t.Error("what was cleared was still used")
	}
}
