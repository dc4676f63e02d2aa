package transfer

import (
	"context"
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
)

func TestResumeFromDisk(t *testing.T) {
	files := tree{"first": "whole", "big": noise(100_000)}
	for name, tc := range map[string]struct {
		between func(b *bench, partial string)
		resumes bool
	}{
		"as it was":      {func(*bench, string) {}, true},
		"another peer":   {func(b *bench, _ string) { b.identity = "mallory" }, false},
		"a new source":   {func(b *bench, _ string) { tree{"big": noise(100_001)}.write(b.t, b.in) }, false},
		"a short source": {func(b *bench, _ string) { tree{"big": files["big"][:10]}.write(b.t, b.in) }, false},
		"a torn partial": {func(b *bench, partial string) { check(b.t, os.WriteFile(partial, []byte("garbage"), 0o666)) }, false},
		// These names are a stored format: later releases must find them.
		"from version 1": {func(b *bench, partial string) {
			check(b.t, os.Rename(partial, b.out+"/.nfcsec-v1-57445fc4b805e2dd-15670b4dc7bd419f.part"))
		}, true},
		"from version 2": {func(b *bench, partial string) {
			check(b.t, os.Rename(partial, b.out+"/.nfcsec-v2-57445fc4b805e2dd-abcdefgh-big.part"))
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			inBothVersions(t, files, func(t *testing.T, b *bench) {
				b.identity = "alice"
				b.abandon(50_000, "first", "big")
				partial := b.partial()[len(b.out)+1:]
				held := readTree(b.out)[partial]
				b.want(tree{"first": "whole", partial: files["big"][:max(len(held), 40_000)]})
				tc.between(b, b.partial())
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
		})
	}
}

func manyFiles(count, size int) tree {
	files, data := tree{"d/": ""}, noise(count*size)
	for i := range count {
		files[fmt.Sprintf("d/%d/", i/50)] = ""
		files[fmt.Sprintf("d/%d/%03d", i/50, i)] = data[i*size:][:size]
	}
	return files
}

// A list that is longer than a touch, and repeats that lie further apart than one.
func TestShortTouchesCostLittleMoreThanALongOne(t *testing.T) {
	files := tree{"d/": ""}
	for i := range 150 {
		files[fmt.Sprintf("d/%x", noise(60 + i)[:60])] = noise(7000)
	}
	for _, role := range []link.Role{link.Initiator, link.Target} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t, files)
			b.senderRole = role
			b.must(b.sender("d"))
			long := b.air + b.back
			check(t, os.RemoveAll(b.out))
			s, r, total := b.sender("d"), b.receiver(), 0
			for b.cutAfter = 6000; total < 2*long; total += b.cutAfter {
				if _, err := b.touch(s.Run, r.Run); err == nil {
					break
				}
			}
			if b.want(files); long > 40_000 || b.disk.read != 150*7000 {
				t.Errorf("one touch takes %d bytes, and the receiver read %d from disk", long, b.disk.read)
			}
		})
	}
}

func TestBothEndsReportWhereTheyResumed(t *testing.T) {
	inBothVersions(t, tree{"big": noise(50_000)}, func(t *testing.T, b *bench) {
		s, r, sent := b.sender("big"), b.receiver(), Result{}
		s.Stored = func(r Result) { sent = r }
		b.breakOff(s, r, 20_000)
		info, _ := os.Stat(b.partial())
		if b.finish(s, r); sent.Resumed != info.Size() || b.stored[0].Resumed != info.Size() || s.done != 50_000 || r.done != 50_000 {
			t.Errorf("%d bytes were held; reported %d and %d, and done %d and %d", info.Size(), sent.Resumed, b.stored[0].Resumed, s.done, r.done)
		}
	})
}

func TestStartingAgainCostsTheSameHoweverMuchIsDone(t *testing.T) {
	var overheads []int
	for _, after := range []int{30_000, 110_000} {
		b := newBench(t, manyFiles(400, 300))
		b.plain = true
		b.abandon(after, "d")
		b.must(b.sender("d"))
		b.want(readTree(b.in))
		overhead := b.air + b.back
		for _, r := range b.stored {
			overhead -= int(r.Size - r.Resumed)
		}
		if overheads = append(overheads, overhead); b.back > 450 {
			t.Errorf("the receiver sent %d bytes", b.back)
		}
	}
	if overheads[1] > overheads[0] {
		t.Errorf("beyond the data that was due, it took %v bytes", overheads)
	}
}

func TestOneChangedFileAmongManyIsFound(t *testing.T) {
	b := newBench(t, manyFiles(300, 200))
	readTree(b.in).write(t, b.out)
	tree{"d/3/177": noise(200)}.write(t, b.out)
	if sendErr, _ := b.touch(b.sender("d").Run, b.receiver().Run); !says(sendErr, `"d/3/177" already exists`) {
		t.Error(sendErr)
	}
	b.to.Overwrite = true
	b.must(b.sender("d"))
	if b.want(readTree(b.in)); b.air+b.back > 3000 {
		t.Errorf("it took %d and %d bytes", b.air, b.back)
	}
}

func TestSendingTheSameAgainIsNoProgress(t *testing.T) {
	inBothVersions(t, manyFiles(400, 10), func(t *testing.T, b *bench) {
		b.plain = true
		s := b.sender("d")
		for range 3 { // receivers that never get to the end of the list
			r := b.receiver()
			if b.breakOff(s, r, 3000); s.Progress() != 0 || r.Progress() != 0 {
				t.Fatalf("the progress is %d and %d", s.Progress(), r.Progress())
			}
		}
		r := b.receiver()
		b.breakOff(s, r, 3000)
		if b.breakOff(s, r, 3000); (s.Progress() > 0) == b.old() || (r.Progress() > 0) == b.old() {
			t.Errorf("with one receiver, the progress is %d and %d", s.Progress(), r.Progress())
		}
	})
}

func TestOfferingTheSameAgainIsNoProgress(t *testing.T) {
	b := newBench(t, nil)
	r := b.receiver()
	var progress []int64
	for range 3 {
		_, _ = b.from2(r, plain(offer2(hiFile("f"))))
		progress = append(progress, r.Progress())
	}
	if progress[2] != progress[1] {
		t.Errorf("the progress is %v", progress)
	}
}

func TestProgressIsWhatHasArrived(t *testing.T) {
	b := newBench(t, tree{"big": noise(300_000)})
	s, r := b.sender("big"), b.receiver()
	b.breakOff(s, r, 100_000)
	if info, _ := os.Stat(b.partial()); s.Progress() > info.Size()+200 || s.Progress() < info.Size()-2*window {
		t.Errorf("the progress is %d with %d bytes stored", s.Progress(), info.Size())
	}
}

func TestASourceThatChangesBetweenTouchesStartsAfresh(t *testing.T) {
	inBothVersions(t, tree{"big": noise(100_000)}, func(t *testing.T, b *bench) {
		s, r := b.sender("big"), b.receiver()
		b.breakOff(s, r, 20_000)
		tree{"big": noise(90_001)}.write(t, b.in)
		b.finish(s, r)
		b.want(readTree(b.in))
	})
}

func TestABusyReceiverIsNotTakenForASilentOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, manyFiles(700, 0))
		r := b.receiver()
		r.Stored = func(Result) { time.Sleep(time.Second / 3) } // all of them take twice the timeout
		b.finish(b.sender("d"), r)
	})
}

func TestAReceiptThatWasLostComesAtTheNextTouch(t *testing.T) {
	b := newBench(t, tree{"f": "1", "other": "2"})
	s, r := b.sender("f"), b.receiver()
	left := make(chan struct{})
	r.Stored = func(Result) { b.cut(); <-left }
	sendErr, err := b.touch(func(ctx context.Context, p Peer) error { defer close(left); return s.Run(ctx, p) }, r.Run)
	if !errors.Is(sendErr, link.ErrLost) || err != nil || !r.OwesReceipt() {
		t.Fatalf("sender: %v; receiver: %v", sendErr, err)
	}
	if _, err := b.touch(b.sender("other").Run, r.Run); !errors.Is(err, ErrOtherPeer) {
		t.Errorf("a second transfer: %v", err)
	}
	if b.finish(s, r); r.OwesReceipt() {
		t.Error("it is still owed")
	}
	b.want(tree{"f": "1"})
}

func TestAPauseEndsAndFreesTheFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, tree{"big": noise(50_000)})
		s, r := b.sender("big"), b.receiver()
		b.breakOff(s, r, 20_000)
		time.Sleep(maxPause + time.Second)
		if synctest.Wait(); len(r.store.open) > 0 {
			t.Error("a partial file is still open")
		}
		if b.finish(s, r); b.stored[0].Resumed < 10_000 {
			t.Errorf("it resumed at %d", b.stored[0].Resumed)
		}
	})
}

func TestOnlyTheChangesOfAnOldCopy(t *testing.T) {
	old := noise(400_000)
	edited := old[:100_000] + noise(3001) + old[103_000:300_000] + noise(3002) + old[300_000:] + old[:50_000] + strings.Repeat("\x00", 20_000)
	for identity, most := range map[string]int{"alice": 25_000, "": 480_000} {
		b := newBench(t, tree{"f": edited})
		tree{"f": old}.write(t, b.out)
		b.identity, b.to.Overwrite = identity, true
		s, r := b.sender("f"), b.receiver()
		if b.breakOff(s, r, 8000); readTree(b.out)["f"] != old {
			t.Error("the old copy did not stay whole")
		}
		if told := b.back > 1000; told != (identity != "") {
			t.Errorf("the peer %q was sent %d bytes", identity, b.back)
		}
		b.finish(s, r)
		if b.want(tree{"f": edited}); b.air+b.back > most || s.done != int64(len(edited)) {
			t.Errorf("with the peer %q it took %d bytes, and %d are done", identity, b.air+b.back, s.done)
		}
	}
}

func TestALongOldCopy(t *testing.T) {
	old := noise(maxWork + 500_000) // more than one record of sums, and more than one copy
	b := newBench(t, tree{"f": old + "more"})
	tree{"f": old}.write(t, b.out)
	b.identity, b.to.Overwrite = "alice", true
	b.must(b.sender("f"))
	if b.want(tree{"f": old + "more"}); b.air > 20_000 || b.back < sumsInRecord*len(sum{}) {
		t.Errorf("it took %d and %d bytes", b.air, b.back)
	}
}

// Whenever the link breaks and whichever end dies, a name has its old content or its new, and in the
// end all arrives.
func TestAnythingMayFailAtAnyStep(t *testing.T) {
	for seed := range uint64(120) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { failAtRandom(t, rand.New(rand.NewPCG(seed, 13))) })
	}
}

func failAtRandom(t *testing.T, random *rand.Rand) {
	chance := func(in int) bool { return random.IntN(in) == 0 }
	files, before := tree{"d/": "", "d/sub/": ""}, tree{"d/": ""}
	for i := range 1 + random.IntN(8) {
		name := fmt.Sprintf("d/%s%d", []string{"", "sub/", "é"}[random.IntN(3)], i)
		content := noise(random.IntN(1 + 30_000>>random.IntN(12)))
		if files[name] = content; chance(3) && !strings.Contains(name, "sub") {
			before[name] = []string{content, strings.Map(func(rune) rune { return 'x' }, content), content[:len(content)*2/3]}[random.IntN(3)]
		}
	}
	b := newBench(t, files)
	before.write(t, b.out)
	b.versions = [][2]byte{{2, 2}, {2, 2}, {1, 2}, {2, 1}}[random.IntN(4)]
	b.senderRole = []link.Role{link.Initiator, link.Target}[random.IntN(2)]
	b.identity, b.plain = []string{"", "alice"}[random.IntN(2)], !chance(4)
	b.to.Overwrite, b.to.KeepTimes, b.to.Listening = len(before) > 1, chance(2), chance(2)
	mount := []string{"", "d/sub"}[random.IntN(2)]
	s, r := b.sender("d"), b.receiver()
	for touches := 0; ; touches++ {
		b.disk.mount, b.disk.lives, b.cutAfter = mount, 0, 0
		if touches < 12 {
			if b.cutAfter = 1 + random.IntN(20_000>>random.IntN(6)); chance(3) {
				b.disk.lives, b.cutAfter = 1+random.IntN(30), 0
			}
		}
		sendErr, receiveErr := b.touch(s.Run, r.Run)
		got := readTree(b.out)
		maps.DeleteFunc(got, func(name, _ string) bool { return strings.Contains(name, partialPrefix) })
		for name := range files {
			content, there := got[name]
			if was, had := before[name]; there && content != files[name] && (!had || content != was) || had && !there {
				t.Fatalf("after touch %d, %q is neither old nor new", touches, name)
			}
		}
		if sendErr == nil {
			if !maps.Equal(got, files) {
				t.Fatalf("the sender has its receipt, and the folder holds %.20q", got)
			}
			if !b.disk.dead.Load() {
				break
			}
		}
		if !b.disk.dead.Load() && (touches >= 12 || !errors.Is(sendErr, link.ErrLost) || receiveErr != nil && !errors.Is(receiveErr, link.ErrLost)) {
			t.Fatalf("touch %d: sender: %v; receiver: %v", touches, sendErr, receiveErr)
		}
		if b.disk.dead.Load() || receiveErr == nil || chance(4) {
			b.disk.dead.Store(true)
			r.Close()
			r = b.receiver()
		}
		if sendErr == nil || chance(4) {
			s.Close()
			s = b.sender("d")
		}
	}
	b.want(files)
}
