package transfer

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
)

func TestResumeFromDisk(t *testing.T) {
	files := tree{"first": "whole", "big": randomData(100_000)}
	for name, tc := range map[string]struct {
		between func(b *bothEnds, partial string)
		resumes bool
	}{
		"as it was":      {func(*bothEnds, string) {}, true},
		"another peer":   {func(b *bothEnds, _ string) { b.identity = "mallory" }, false},
		"a new source":   {func(b *bothEnds, _ string) { tree{"big": randomData(100_001)}.write(b.t, b.in) }, false},
		"a short source": {func(b *bothEnds, _ string) { tree{"big": files["big"][:10]}.write(b.t, b.in) }, false},
		"a torn partial": {func(b *bothEnds, partial string) { mustSucceed(b.t, os.WriteFile(partial, []byte("garbage"), 0o666)) }, false},
		// These names are a stored format: later releases must find them.
		"from version 1": {func(b *bothEnds, partial string) {
			mustSucceed(b.t, os.Rename(partial, b.out+"/.nfcsec-v1-57445fc4b805e2dd-15670b4dc7bd419f.part"))
		}, true},
		"from version 2": {func(b *bothEnds, partial string) {
			mustSucceed(b.t, os.Rename(partial, b.out+"/.nfcsec-v2-57445fc4b805e2dd-abcdefgh-big.part"))
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			inBothVersions(t, files, func(t *testing.T, b *bothEnds) {
				b.identity = "alice"
				b.breakOffAndExit(50_000, "first", "big")
				partial := b.partial()[len(b.out)+1:]
				held := readTree(b.out)[partial]
				b.wantFolder(tree{"first": "whole", partial: files["big"][:max(len(held), 40_000)]})
				tc.between(b, b.partial())
				b.mustSend(b.sender("first", "big"))
				want := readTree(b.in)
				if b.identity != "alice" {
					want[partial] = held
				}
				b.wantFolder(want)
				got := b.stored[1].Resumed
				asExpected := got == 0
				if tc.resumes {
					asExpected = got == int64(len(held)) && b.senderBytes <= 61_000
				}
				if !asExpected {
					t.Errorf("resumed at %d of the %d held, and sent %d", got, len(held), b.senderBytes)
				}
			})
		})
	}
}

func manyFiles(count, size int) tree {
	files, data := tree{"d/": ""}, randomData(count*size)
	for i := range count {
		files[fmt.Sprintf("d/%d/", i/50)] = ""
		files[fmt.Sprintf("d/%d/%03d", i/50, i)] = data[i*size:][:size]
	}
	return files
}

// A list that is longer than a touch, and repeats that lie further apart than one.
func TestResumeOverShortTouchesCostsLittle(t *testing.T) {
	files := tree{"d/": ""}
	for i := range 150 {
		files[fmt.Sprintf("d/%x", randomData(60 + i)[:60])] = randomData(7000)
	}
	for _, role := range []link.Role{link.Initiator, link.Target} {
		synctest.Test(t, func(t *testing.T) {
			b := newBothEnds(t, files)
			b.senderRole = role
			b.mustSend(b.sender("d"))
			long := b.senderBytes + b.receiverBytes
			mustSucceed(t, os.RemoveAll(b.out))
			s := b.sender("d")
			r := b.receiver()
			total := 0
			for b.cutAfter = 6000; total < 2*long; total += b.cutAfter {
				if _, err := b.touch(s.Run, r.Run); err == nil {
					break
				}
			}
			b.wantFolder(files)
			if long > 40_000 || b.disk.BytesRead != 150*7000 {
				t.Errorf("one touch takes %d bytes, and the receiver read %d from disk", long, b.disk.BytesRead)
			}
		})
	}
}

func TestResumeIsReportedByBothEnds(t *testing.T) {
	inBothVersions(t, tree{"big": randomData(50_000)}, func(t *testing.T, b *bothEnds) {
		s := b.sender("big")
		r := b.receiver()
		sent := Result{}
		s.Stored = func(r Result) { sent = r }
		b.breakOff(s, r, 20_000)
		info, _ := os.Stat(b.partial())
		b.mustComplete(s, r)
		if sent.Resumed != info.Size() || b.stored[0].Resumed != info.Size() || s.done != 50_000 || r.done != 50_000 {
			t.Errorf("%d bytes were held; reported %d and %d, and done %d and %d", info.Size(), sent.Resumed, b.stored[0].Resumed, s.done, r.done)
		}
	})
}

func TestResumeFromDiskCostsTheSameHoweverMuchIsDone(t *testing.T) {
	var overheads []int
	for _, after := range []int{30_000, 110_000} {
		b := newBothEnds(t, manyFiles(400, 300))
		b.noCompress = true
		b.breakOffAndExit(after, "d")
		b.mustSend(b.sender("d"))
		b.wantFolder(readTree(b.in))
		overhead := b.senderBytes + b.receiverBytes
		for _, r := range b.stored {
			overhead -= int(r.Size - r.Resumed)
		}
		overheads = append(overheads, overhead)
		if b.receiverBytes > 450 {
			t.Errorf("the receiver sent %d bytes", b.receiverBytes)
		}
	}
	if overheads[1] > overheads[0] {
		t.Errorf("beyond the data that was due, it took %v bytes", overheads)
	}
}

func TestResumeFindsOneChangedFileAmongMany(t *testing.T) {
	b := newBothEnds(t, manyFiles(300, 200))
	readTree(b.in).write(t, b.out)
	tree{"d/3/177": randomData(200)}.write(t, b.out)
	if sendErr, _ := b.touch(b.sender("d").Run, b.receiver().Run); !errorContains(sendErr, `"d/3/177" already exists`) {
		t.Error(sendErr)
	}
	b.to.Overwrite = true
	b.mustSend(b.sender("d"))
	b.wantFolder(readTree(b.in))
	if b.senderBytes+b.receiverBytes > 3000 {
		t.Errorf("it took %d and %d bytes", b.senderBytes, b.receiverBytes)
	}
}

func TestProgressIsNotSendingTheSameAgain(t *testing.T) {
	inBothVersions(t, manyFiles(400, 10), func(t *testing.T, b *bothEnds) {
		b.noCompress = true
		s := b.sender("d")
		for range 3 { // receivers that never get to the end of the list
			r := b.receiver()
			b.breakOff(s, r, 3000)
			if s.Progress() != 0 || r.Progress() != 0 {
				t.Fatalf("the progress is %d and %d", s.Progress(), r.Progress())
			}
		}
		r := b.receiver()
		b.breakOff(s, r, 3000)
		b.breakOff(s, r, 3000)
		if (s.Progress() > 0) == b.usesVersion1() || (r.Progress() > 0) == b.usesVersion1() {
			t.Errorf("with one receiver, the progress is %d and %d", s.Progress(), r.Progress())
		}
	})
}

func TestProgressIsNotOfferingTheSameAgain(t *testing.T) {
	b := newBothEnds(t, nil)
	r := b.receiver()
	var progress []int64
	for range 3 {
		_, _ = b.receiveVersion2(r, plainENC(offer2(hiFile("f"))))
		progress = append(progress, r.Progress())
	}
	if progress[2] != progress[1] {
		t.Errorf("the progress is %v", progress)
	}
}

func TestProgressIsWhatHasArrived(t *testing.T) {
	b := newBothEnds(t, tree{"big": randomData(300_000)})
	s, r := b.sender("big"), b.receiver()
	b.breakOff(s, r, 100_000)
	if info, _ := os.Stat(b.partial()); s.Progress() > info.Size()+200 || s.Progress() < info.Size()-2*window {
		t.Errorf("the progress is %d with %d bytes stored", s.Progress(), info.Size())
	}
}

func TestPauseEndsAndFreesTheFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBothEnds(t, tree{"big": randomData(50_000)})
		s, r := b.sender("big"), b.receiver()
		b.breakOff(s, r, 20_000)
		time.Sleep(maxPause + time.Second)
		synctest.Wait()
		if b.disk.OpenFiles.Load() > 0 {
			t.Error("a partial file is still open")
		}
		b.mustComplete(s, r)
		if b.stored[0].Resumed < 10_000 {
			t.Errorf("it resumed at %d", b.stored[0].Resumed)
		}
	})
}

func TestDeltaSendsOnlyTheChanges(t *testing.T) {
	old := randomData(400_000)
	edited := old[:100_000] + randomData(3001) + old[103_000:300_000] + randomData(3002) + old[300_000:] + old[:50_000] + strings.Repeat("\x00", 20_000)
	for identity, most := range map[string]int{"alice": 25_000, "": 480_000} {
		b := newBothEnds(t, tree{"f": edited})
		tree{"f": old}.write(t, b.out)
		b.identity, b.to.Overwrite = identity, true
		s, r := b.sender("f"), b.receiver()
		b.breakOff(s, r, 8000)
		if readTree(b.out)["f"] != old {
			t.Error("the old copy did not stay whole")
		}
		if told := b.receiverBytes > 1000; told != (identity != "") {
			t.Errorf("the peer %q was sent %d bytes", identity, b.receiverBytes)
		}
		b.mustComplete(s, r)
		b.wantFolder(tree{"f": edited})
		if b.senderBytes+b.receiverBytes > most || s.done != int64(len(edited)) {
			t.Errorf("with the peer %q it took %d bytes, and %d are done", identity, b.senderBytes+b.receiverBytes, s.done)
		}
	}
}

func TestDeltaOfALongOldCopy(t *testing.T) {
	old := randomData(pack.MaxWork + 500_000) // more than one record of sums, and more than one copy
	b := newBothEnds(t, tree{"f": old + "more"})
	tree{"f": old}.write(t, b.out)
	b.identity, b.to.Overwrite = "alice", true
	b.mustSend(b.sender("f"))
	b.wantFolder(tree{"f": old + "more"})
	if b.senderBytes > 20_000 || b.receiverBytes < sumsInRecord*pack.SumSize {
		t.Errorf("it took %d and %d bytes", b.senderBytes, b.receiverBytes)
	}
}

// Whenever the link breaks and whichever end dies, a name has its old content or its new, and in the
// end all arrives.
func TestResumeAfterAnyFailureAtAnyStep(t *testing.T) {
	for seed := range uint64(120) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { failAtRandom(t, rand.New(rand.NewPCG(seed, 13))) })
	}
}

func failAtRandom(t *testing.T, random *rand.Rand) {
	chance := func(in int) bool { return random.IntN(in) == 0 }
	files, before := tree{"d/": "", "d/sub/": ""}, tree{"d/": ""}
	for i := range 1 + random.IntN(8) {
		name := fmt.Sprintf("d/%s%d", []string{"", "sub/", "é"}[random.IntN(3)], i)
		content := randomData(random.IntN(1 + 30_000>>random.IntN(12)))
		files[name] = content
		if chance(3) && !strings.Contains(name, "sub") {
			before[name] = []string{content, strings.Map(func(rune) rune { return 'x' }, content), content[:len(content)*2/3]}[random.IntN(3)]
		}
	}
	b := newBothEnds(t, files)
	before.write(t, b.out)
	b.versions = [][2]byte{{3, 3}, {3, 3}, {3, 3}, {2, 3}, {3, 2}, {1, 3}, {3, 1}}[random.IntN(7)]
	b.senderRole = []link.Role{link.Initiator, link.Target}[random.IntN(2)]
	b.identity, b.noCompress = []string{"", "alice"}[random.IntN(2)], !chance(4)
	b.to.Overwrite = len(before) > 1
	b.to.KeepTimes = chance(2)
	b.to.Listening = chance(2)
	mount := []string{"", "d/sub"}[random.IntN(2)]
	s, r := b.sender("d"), b.receiver()
	for touches := 0; ; touches++ {
		b.disk.Mount = mount
		b.disk.KillAtChange = 0
		b.cutAfter = 0
		if touches < 12 {
			b.cutAfter = 1 + random.IntN(20_000>>random.IntN(6))
			if chance(3) {
				b.disk.KillAtChange, b.cutAfter = 1+random.IntN(30), 0
			}
		}
		sendErr, receiveErr := b.touch(s.Run, r.Run)
		got := readTree(b.out)
		maps.DeleteFunc(got, func(name, _ string) bool { return strings.Contains(name, item.ReservedPrefix) })
		for name := range files {
			content, there := got[name]
			was, had := before[name]
			isNew := there && content == files[name]
			isOld := there == had && content == was
			if !isNew && !isOld {
				t.Fatalf("after touch %d, %q is neither old nor new", touches, name)
			}
		}
		if sendErr == nil {
			if !maps.Equal(got, files) {
				t.Fatalf("the sender has its receipt, and the folder holds %.20q", got)
			}
			if !b.disk.Killed.Load() {
				break
			}
		}
		onlyLinkLost := errors.Is(sendErr, link.ErrLost) && (receiveErr == nil || errors.Is(receiveErr, link.ErrLost))
		wasCut := touches < 12 && onlyLinkLost
		if !b.disk.Killed.Load() && !wasCut {
			t.Fatalf("touch %d: sender: %v; receiver: %v", touches, sendErr, receiveErr)
		}
		if b.disk.Killed.Load() || receiveErr == nil || chance(4) {
			b.disk.Killed.Store(true)
			r.Close()
			r = b.receiver()
		}
		if sendErr == nil || chance(4) {
			s.Close()
			s = b.sender("d")
		}
	}
	b.wantFolder(files)
}
