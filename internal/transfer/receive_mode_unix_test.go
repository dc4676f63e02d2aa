//go:build unix

package transfer

import (
	"io/fs"
	"os"
	"syscall"
	"testing"
	"time"
)

func modeOf(t *testing.T, path string) fs.FileMode {
	t.Helper()
	info, err := os.Stat(path)
	mustSucceed(t, err)
	return info.Mode().Perm()
}

func TestModeIsNeverWidened(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o022))
	for _, tc := range []struct{ sent, there, want, wantInVersion1 fs.FileMode }{
		{0o600, 0, 0o600, 0o644},
		{0o400, 0, 0o400, 0o644},
		{0o777, 0, 0o755, 0o755},
		{0o750, 0, 0o750, 0o755},
		{0o644, 0o600, 0o600, 0o600},
		{0o600, 0o644, 0o600, 0o644},
		{0o644, 0o444, 0o444, 0o444},
		{0o755, 0o640, 0o750, 0o750},
		{0o644, 0o755, 0o644, 0o644},
	} {
		content := randomData(20_000)
		for _, was := range []string{"another", content} {
			inBothVersions(t, tree{"f": content}, func(t *testing.T, b *bothEnds) {
				want, r := tc.want, b.receiver()
				mustSucceed(t, os.Chmod(b.in+"/f", tc.sent))
				if b.usesVersion1() {
					want = tc.wantInVersion1
				}
				r.to.Overwrite = was != content
				if tc.there != 0 {
					mustSucceed(t, os.Chmod(tree{"f": was}.write(t, b.out)+"/f", tc.there))
				}
				if was != content {
					midway(r, func() {
						if got := modeOf(t, b.partial()); got&0o077&^want != 0 {
							t.Errorf("%o over %o: the partial file has %o", tc.sent, tc.there, got)
						}
					})
				}
				b.mustComplete(b.sender("f"), r)
				if modeOf(t, b.out+"/f") != want {
					t.Errorf("%o over %o gives %o, want %o", tc.sent, tc.there, modeOf(t, b.out+"/f"), want)
				}
			})
		}
	}
}

func TestModeOfAResumedFileIsTheLastSent(t *testing.T) {
	b := newBothEnds(t, tree{"f": randomData(50_000)})
	b.breakOffAndExit(20_000, "f")
	mustSucceed(t, os.Chmod(b.in+"/f", 0o700))
	b.mustSend(b.sender("f"))
	if modeOf(t, b.out+"/f") != 0o700 || b.stored[0].Resumed == 0 {
		t.Errorf("it has %o", modeOf(t, b.out+"/f"))
	}
}

func TestOverwriteKeepsTheGroup(t *testing.T) {
	b := newBothEnds(t, tree{"f": "new"})
	if err := os.Chown(tree{"f": "old"}.write(t, b.out)+"/f", -1, 4242); err != nil {
		return // only root can set this up
	}
	b.to.Overwrite = true
	b.mustSend(b.sender("f"))
	if info, _ := os.Stat(b.out + "/f"); info.Sys().(*syscall.Stat_t).Gid != 4242 {
		t.Error("another group can read it now")
	}
}

func TestModeOfAPrivateFolderStaysPrivate(t *testing.T) {
	b := newBothEnds(t, tree{"new/f": "1", "there/f": "2"})
	tree{"there/": ""}.write(t, b.out)
	mustSucceed(t, os.Chmod(b.in+"/new", 0o700), os.Chmod(b.in+"/there", 0o700), os.Chmod(b.out+"/there", 0o755))
	for _, want := range []fs.FileMode{0o755, 0o700} {
		b.mustSend(b.sender("new", "there"))
		if modeOf(t, b.out+"/new") != 0o700 || modeOf(t, b.out+"/there") != want {
			t.Errorf("overwrite %v: they have %o and %o", b.to.Overwrite, modeOf(t, b.out+"/new"), modeOf(t, b.out+"/there"))
		}
		b.to.Overwrite = true
	}
}

func TestKeepTimes(t *testing.T) {
	times := map[string]time.Time{"d": time.Unix(1e9, 0), "d/new": time.Unix(-1e8, 0), "d/there": time.Unix(15e8, 123456789)}
	for _, keep := range []bool{true, false} {
		inBothVersions(t, tree{"d/new": "1", "d/there": "2"}, func(t *testing.T, b *bothEnds) {
			tree{"d/there": "2"}.write(t, b.out)
			for name, when := range times {
				mustSucceed(t, os.Chtimes(b.in+"/"+name, when, when))
			}
			b.to.KeepTimes = keep
			b.mustSend(b.sender("d"))
			for name, when := range times {
				if info, _ := os.Stat(b.out + "/" + name); info.ModTime().Equal(when) != (keep && !b.usesVersion1()) {
					t.Errorf("keep %v: %s is of %v", keep, name, info.ModTime())
				}
			}
			if (len(b.warnings) > 0) != (keep && b.usesVersion1()) {
				t.Errorf("the warnings are %v", b.warnings)
			}
		})
	}
}

func TestModeOfAStoredTextIsThatOfAnyNewFile(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o027))
	b := newBothEnds(t, nil)
	b.to.Unnamed = ToFolder
	s, r := b.senderOf(FromText(randomData(50_000))), b.receiver()
	b.breakOff(s, r, 20_000)
	if mode := modeOf(t, b.partial()); mode != 0o600 {
		t.Errorf("its partial file has mode %o", mode)
	}
	b.mustComplete(s, r)
	if mode := modeOf(t, b.stored[0].Path); mode != 0o640 {
		t.Errorf("it has mode %o", mode)
	}
}
