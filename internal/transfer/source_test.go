package transfer

import (
	"errors"
	"os"
	"runtime"
	"testing"
)

func needUnix(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no such names, and cleans a path before it follows links")
	}
}

func TestSourceWithDotDotAfterALink(t *testing.T) {
	needUnix(t)
	b := newBothEnds(t, tree{"real/proj/": "", "real/docs/r": "meant", "home/docs/r": "private"})
	mustSucceed(t, os.Symlink("../real/proj", b.in+"/home/proj"))
	b.mustSend(b.sender("home/proj/../docs", "home/proj/..", "home/proj/."))
	b.wantFolder(tree{"docs/": "", "docs/r": "meant", "real/": "", "real/proj/": "", "real/docs/": "", "real/docs/r": "meant", "proj/": ""})

	t.Chdir(b.in + "/home/proj")
	if name, err := lastName(".."); name != "real" {
		t.Errorf("from inside the link, .. is %q: %v", name, err)
	}

	b.to.Folder = b.in + "/home/proj/../in"
	b.mustSend(b.sender("real/docs/r"))
	if got, err := os.ReadFile(b.stored[0].Path); string(got) != "meant" {
		t.Errorf("the path that is reported leads elsewhere: %v", err)
	}
}

func TestSourceLeavesOutFindersIcon(t *testing.T) {
	needUnix(t)
	b := newBothEnds(t, tree{"d/a": "1", "d/Icon\r": "", "d/e/Icon\r": "", "d/Icon": "2"})
	s := b.sender("d")
	b.mustSend(s)
	b.wantFolder(tree{"d/": "", "d/a": "1", "d/e/": "", "d/Icon": "2"})
	if len(s.source.Skipped) != 2 {
		t.Errorf("left out: %v", s.source.Skipped)
	}
}

func TestSourceRefusesANameThatCannotTravel(t *testing.T) {
	needUnix(t)
	for name, want := range map[string]string{"a\tb": `'\t' (U+0009)`, "x\r": "U+000D", `a\b`: "backslash", "\u202ex": "U+202E", "caf\xe9": "0xE9"} {
		folder := t.TempDir()
		if os.WriteFile(folder+"/"+name, nil, 0o666) != nil {
			continue // macOS holds only UTF-8
		}
		if _, err := FromPaths(t.Context(), []string{folder}); !errors.Is(err, ErrSource) || !errorContains(err, want) {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestSourceFileThatGoesWhileOthersAreSent(t *testing.T) {
	needUnix(t)
	for name, tc := range map[string]struct {
		happen func(path string) error
		want   error
	}{
		"vanishes":       {os.Remove, ErrSource},
		"becomes a link": {func(p string) error { return errors.Join(os.Remove(p), os.Symlink("a", p)) }, ErrSource},
		"changes":        {func(p string) error { return os.WriteFile(p, []byte("22"), 0o666) }, ErrChanged},
		"shrinks":        {func(p string) error { return os.Truncate(p, 1) }, ErrChanged},
	} {
		t.Run(name, func(t *testing.T) {
			inBothVersions(t, tree{"d/a": "1", "d/big": randomData(70_000), "d/m": "11", "d/z": "3"}, func(t *testing.T, b *bothEnds) {
				s, sent := b.sender("d"), 0
				s.Stored = func(Result) { sent++ }
				s.Progressed = func(int64, int64) { mustSucceed(t, tc.happen(b.in+"/d/m")); s.Progressed = nil }
				sendErr, err := b.touch(s.Run, b.receiver().Run)
				want := tree{"d/": "", "d/a": "1", "d/big": randomData(70_000)}
				if !errors.Is(sendErr, tc.want) || !errorContains(sendErr, "d/m") || err == nil {
					t.Errorf("sender: %v; receiver: %v", sendErr, err)
				}
				if !b.usesVersion1() {
					want["d/z"] = "3"
					if !errorContains(sendErr, "4 of 5 items are stored") || sent != 4 || len(b.stored) != 4 || !errors.Is(err, ErrMissing) {
						t.Errorf("%d were reported; sender: %v; receiver: %v", sent, sendErr, err)
					}
				}
				_, _ = Partials(b.out, b.usesVersion1())
				b.wantFolder(want)
			})
		})
	}
}

func TestSourceFolderThatGoesBeforeTheTouch(t *testing.T) {
	inBothVersions(t, tree{"d/a": "1", "d/e/f": "2"}, func(t *testing.T, b *bothEnds) {
		s := b.sender("d")
		mustSucceed(t, os.RemoveAll(b.in+"/d/e"))
		if sendErr, err := b.touch(s.Run, b.receiver().Run); !errors.Is(sendErr, ErrSource) || !errorContains(sendErr, "2 of 4") || err != nil {
			t.Errorf("sender: %v; receiver: %v", sendErr, err)
		}
		b.wantFolder(tree{"d/": "", "d/a": "1"})
	})
}

func TestSourceFileThatChangesWhileItIsSent(t *testing.T) {
	b := newBothEnds(t, tree{"big": randomData(300_000)})
	s := b.sender("big")
	s.Progressed = func(int64, int64) { tree{"big": randomData(300_000 - 1)}.write(t, b.in); s.Progressed = nil }
	if err, _ := b.touch(s.Run, b.receiver().Run); !errors.Is(err, ErrChanged) {
		t.Error(err)
	}
	b.wantFolder(tree{})
}
