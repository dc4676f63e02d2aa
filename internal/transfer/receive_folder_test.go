package transfer

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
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

func TestAllIsSyncedBeforeTheReceipt(t *testing.T) {
	inBothVersions(t, tree{"d/e/f": noise(20_000), "d/g/": ""}, func(t *testing.T, b *bench) {
		r, unsynced := b.receiver(), ""
		b.answering = func() { unsynced = fmt.Sprint(b.disk.dirty) }
		if b.finish(b.sender("d"), r); unsynced != "map[]" {
			t.Errorf("not synced: %s", unsynced)
		}
	})
}

func TestANameThatIsTakenMeanwhile(t *testing.T) {
	big := noise(50_000)
	for _, tc := range []struct {
		overwrite     bool
		taken, result string
	}{{false, "ours", "ours"}, {true, "ours", big}, {false, big, big}} {
		inBothVersions(t, tree{"f": big}, func(t *testing.T, b *bench) {
			b.to.Overwrite = tc.overwrite
			sendErr, err := b.touch(b.sender("f").Run, midway(b.receiver(), func() { tree{"f": tc.taken}.write(t, b.out) }).Run)
			if kept := tc.result != big; readTree(b.out)["f"] != tc.result || errors.Is(err, ErrExists) != kept || (sendErr != nil) != kept {
				t.Errorf("overwrite %v: sender: %v; receiver: %v", tc.overwrite, sendErr, err)
			}
		})
	}
}

func TestTwoReceiversInOneFolder(t *testing.T) {
	big := noise(400_000)
	inBothVersions(t, tree{"f": big}, func(t *testing.T, slow *bench) {
		fast := newBench(t, tree{"f": big})
		fast.out, fast.to.Folder = slow.out, slow.out
		r := midway(slow.receiver(), func() {
			theirs := slow.partial()
			before, _ := os.ReadFile(theirs)
			fast.must(fast.sender("f"))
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
func TestAPartialFileWithAnotherName(t *testing.T) {
	big := noise(60_000)
	inBothVersions(t, tree{"f": big}, func(t *testing.T, b *bench) {
		b.abandon(30_000, "f")
		check(t, os.Link(b.partial(), b.out+"/kept"))
		kept := readTree(b.out)["kept"]
		b.must(b.sender("f"))
		b.want(tree{"f": big, "kept": kept})

		check(t, os.RemoveAll(b.out)) // and a backup between two touches may give it one
		s, r := b.sender("f"), b.receiver()
		b.breakOff(s, r, 30_000)
		check(t, os.Link(b.partial(), b.out+"/kept"))
		kept = readTree(b.out)["kept"]
		b.finish(s, r)
		b.want(tree{"f": big, "kept": kept})
	})
}

func TestALinkInPlaceOfAPartialFile(t *testing.T) {
	b := newBench(t, tree{"f": noise(60_000)})
	b.abandon(30_000, "f")
	partial := b.partial()
	check(t, os.Rename(partial, b.out+"/kept"))
	if err := os.Symlink("kept", partial); err != nil {
		t.Skip("no symbolic links here:", err)
	}
	kept := readTree(b.out)["kept"]
	b.must(b.sender("f"))
	b.want(tree{"f": noise(60_000), "kept": kept})
}

func TestNamesThatTheDiskCannotHold(t *testing.T) {
	for _, tc := range []struct {
		files tree
		says  []string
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
			b := newBench(t, tc.files)
			if len(readTree(b.in)) <= len(tc.files) {
				t.Skip("this disk cannot hold the names either")
			}
			tree{"d/": ""}.write(t, b.out)
			b.to.Overwrite = true
			r := b.receiver()
			b.disk.fat = fat
			if fat == "elsewhere" {
				b.finish(b.sender("d"), r)
				b.want(readTree(b.in))
				continue
			}
			if sendErr, err := b.touch(b.sender("d").Run, r.Run); !errors.Is(err, ErrUnfit) || !refusal(sendErr, BadName) || !says(sendErr, tc.says...) {
				t.Errorf("FAT at %s: sender: %v; receiver: %v", fat, sendErr, err)
			}
			b.want(tree{"d/": ""})
		}
	}
}

func TestANameThatIsTooLongForTheDisk(t *testing.T) {
	b := newBench(t, nil)
	if _, err := b.from(offer(hiFile("a"), hiFile(strings.Repeat("n", 300)))); !errors.Is(err, ErrUnfit) {
		t.Error(err)
	}
	b.want(tree{})
}

func TestASubfolderOnAnotherMount(t *testing.T) {
	files := tree{"d/": "", "d/a": noise(20_000), "d/e/": "", "d/e/empty": "", "top": "1"}
	inBothVersions(t, files, func(_ *testing.T, b *bench) {
		r := b.receiver()
		b.disk.mount = "d"
		b.finish(b.sender("d", "top"), r)
		b.want(files)
	})
}

func TestTheFolderMovesUnderAListener(t *testing.T) {
	files := tree{"f": noise(50_000)}
	inBothVersions(t, files, func(t *testing.T, b *bench) {
		b.to.Listening = true
		r, moves := b.receiver(), 0
		move := func() { moves++; check(t, os.Rename(b.out, fmt.Sprint(b.in, "/moved", moves))) }
		for range 2 { // between transfers
			b.finish(b.sender("f"), r)
			b.want(files)
			move()
		}
		s := b.sender("f") // between touches
		b.breakOff(s, r, 20_000)
		move()
		b.finish(s, r)
		b.want(files)

		move() // during a touch
		if sendErr, err := b.touch(b.sender("f").Run, midway(r, move).Run); sendErr == nil || !errors.Is(err, ErrStore) || !says(err, "moved") || len(b.stored) != 3 {
			t.Errorf("%d were reported; sender: %v; receiver: %v", len(b.stored), sendErr, err)
		}
	})
}

func TestALocalAccidentIsNotThePeersFault(t *testing.T) {
	big := noise(100_000)
	for name, tc := range map[string]struct {
		accident func(partial string) error
		want     error
	}{
		"deleted": {os.Remove, nil},
		"replaced": {func(p string) error {
			return errors.Join(os.Remove(p), os.WriteFile(p, []byte(noise(100_001)[1:]), 0o666))
		}, nil},
		"truncated": {func(p string) error { return os.Truncate(p, 5) }, ErrStore},
		"longer":    {func(p string) error { return os.Truncate(p, 200_000) }, ErrStore},
	} {
		t.Run(name, func(t *testing.T) {
			inBothVersions(t, tree{"f": big}, func(t *testing.T, b *bench) {
				_, err := b.touch(b.sender("f").Run, midway(b.receiver(), func() { check(t, tc.accident(b.partial())) }).Run)
				if _, named := readTree(b.out)["f"]; !errors.Is(err, tc.want) || named != (err == nil) {
					t.Fatal(named, err)
				}
				b.must(b.sender("f"))
				b.want(tree{"f": big})
			})
		})
	}

	b := newBench(t, tree{"f": big + "more"})
	tree{"f": big}.write(t, b.out)
	b.identity, b.to.Overwrite = "alice", true
	r := midway(b.receiver(), func() { tree{"f": noise(100_001)}.write(t, b.out) })
	if _, err := b.touch(b.sender("f").Run, r.Run); !errors.Is(err, ErrStore) || readTree(b.out)["f"] != noise(100_001) {
		t.Errorf("an old copy that changes: %v", err)
	}
}

func TestAFileThatWasThereAndGoes(t *testing.T) {
	inBothVersions(t, tree{"big": noise(50_000), "there": "1"}, func(t *testing.T, b *bench) {
		tree{"there": "1"}.write(t, b.out)
		sendErr, err := b.touch(b.sender("big", "there").Run, midway(b.receiver(), func() { check(t, os.Remove(b.out+"/there")) }).Run)
		if sendErr == nil || !errors.Is(err, ErrStore) {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
	})
}

func TestAListenerBoundsItsPartialFiles(t *testing.T) {
	for _, listening := range []bool{true, false} {
		b := newBench(t, nil)
		b.to.Listening, b.to.MaxSize = listening, 50_000
		for i := range 5 {
			tree{fmt.Sprint(i): noise(30_000)}.write(t, b.in)
			b.abandon(20_000, fmt.Sprint(i))
		}
		list, _ := Partials(b.out, false)
		if want := map[bool]int{true: 2, false: 5}[listening]; len(list) != want || len(b.warnings) != 5-want || !strings.Contains(fmt.Sprint(list), "-4.part") {
			t.Errorf("listening %v: %v are left, with the warnings %v", listening, list, b.warnings)
		}
	}

	b := newBench(t, tree{"f": "x"})
	b.to.Listening = true
	name := func(i int) string { return fmt.Sprintf(".nfcsec-v1-%016x-0.part", i) }
	tree{name(0): "old", name(1): "recent"}.write(t, b.out)
	check(t, os.Chtimes(b.out+"/"+name(0), time.Time{}, time.Now().Add(-maxPartialAge-time.Hour)))
	b.must(b.sender("f"))
	b.want(tree{"f": "x", name(1): "recent"})
	for i := range maxPartials + 50 {
		tree{name(i): "x"}.write(t, b.out)
	}
	b.must(b.sender("f"))
	if list, _ := Partials(b.out, false); len(list) != maxPartials-1 {
		t.Errorf("%d are left", len(list))
	}
}

func TestClearingPartialFiles(t *testing.T) {
	b := newBench(t, tree{"f": noise(50_000)})
	ours := tree{"notes.part": "1", ".nfcsec-x.tmp": "2"}
	ours.write(t, b.out)
	s, r := b.sender("f"), b.receiver()
	b.breakOff(s, r, 20_000)
	if list, err := Partials(b.out, true); len(list) != 1 || list[0].Size < 10_000 || err != nil {
		t.Errorf("%v were removed: %v", list, err)
	}
	b.want(ours)
	if b.finish(s, r); b.stored[0].Resumed != 0 {
		t.Error("what was cleared was still used")
	}
}
