package transfer

import (
	"errors"
	"io"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func (b *bothEnds) senderOf(source *Source) *Sender {
	s := NewSender(source, !b.noCompress, Observer{})
	s.maxVersion = b.versions[0]
	b.t.Cleanup(s.Close)
	return s
}

func (b *bothEnds) wantInput(want string) {
	b.t.Helper()
	b.wantCompleted(1)
	whole := b.completed[0]
	defer whole.Input.Close()
	got, err := io.ReadAll(whole.Input)
	if err != nil || string(got) != want || whole.Paths != nil || b.output.Len() > 0 {
		b.t.Errorf("the input has %d bytes of %d, the output %d, and the paths are %q: %v", len(got), len(want), b.output.Len(), whole.Paths, err)
	}
}

func TestUnnamedToSpool(t *testing.T) {
	for _, text := range []string{"", "open the door"} {
		inBothVersions(t, nil, func(_ *testing.T, b *bothEnds) {
			b.to.Unnamed = ToSpool
			b.mustSend(b.senderOf(FromText(text)))
			b.wantInput(text)
			b.wantFolder(tree{})
		})
	}
}

func TestUnnamedToSpoolOutlastsBrokenLinks(t *testing.T) {
	data := randomData(100_000)
	inEverySetup(t, nil, func(t *testing.T, b *bothEnds) {
		b.to.Unnamed = ToSpool
		s, r := b.senderOf(FromStream(strings.NewReader(data))), b.receiver()
		b.breakOff(s, r, 30_000)
		b.wantCompleted(0)
		if !s.Resumable() || !r.Resumable() || !s.Final() || !r.Final() {
			t.Fatal("these ends must go on at the next touch, and no later ones can")
		}
		b.loseReceipt(s, r)
		b.mustComplete(s, r)
		b.wantInput(data)
	})
}

func TestUnnamedToSpoolTakesFilesIfThereIsNoFolder(t *testing.T) {
	b := newBothEnds(t, tree{"a": randomData(50_000), "b": "end"})
	b.to.Unnamed = ToSpool
	b.to.Folder = ""
	r := b.receiver()
	b.breakOff(b.sender("a", "b"), r, 20_000)
	b.mustComplete(b.sender("a", "b"), r)
	b.wantInput(randomData(50_000) + "end")
}

func TestUnnamedToFolder(t *testing.T) {
	inBothVersions(t, nil, func(t *testing.T, b *bothEnds) {
		b.to.Unnamed = ToFolder
		b.to.Listening = true
		r := b.receiver()
		b.breakOff(b.senderOf(FromText(randomData(50_000))), r, 20_000)
		want := tree{}
		for i, text := range []string{"same", "same", ""} {
			b.mustComplete(b.senderOf(FromText(text)), r)
			name := filepath.Base(b.stored[i].Path)
			if !regexp.MustCompile(`^text-\d{8}T\d{6}Z-\w{8}\.txt$`).MatchString(name) || b.completed[i].Paths[0] != b.stored[i].Path {
				t.Errorf("stored as %q, and completed as %q", name, b.completed[i].Paths)
			}
			want[name] = text
		}
		b.wantFolder(want)
		if len(want) != 3 || b.output.Len() > 0 {
			t.Errorf("%d names, and %d bytes of output", len(want), b.output.Len())
		}
	})
}

func TestUnnamedPastTheLimitLeavesNothing(t *testing.T) {
	for _, mode := range []UnnamedMode{ToSpool, ToFolder} {
		b := newBothEnds(t, nil)
		b.to.Unnamed = mode
		b.to.MaxSize = 20_000
		s := b.senderOf(FromStream(strings.NewReader(randomData(100_000))))
		if _, err := b.touch(s.Run, b.receiver().Run); !errors.Is(err, ErrTooLarge) {
			t.Error(err)
		}
		b.wantFolder(tree{})
		b.wantCompleted(0)
	}
}

func TestUnnamedRefused(t *testing.T) {
	inBothVersions(t, tree{"f": "1"}, func(t *testing.T, b *bothEnds) {
		b.to.Unnamed = Refuse
		for _, source := range []*Source{FromText("hi"), FromStream(strings.NewReader("hi"))} {
			sendErr, err := b.touch(b.senderOf(source).Run, b.receiver().Run)
			if !isRefusal(sendErr, FilesOnly) || !errors.Is(err, ErrFilesOnly) || b.output.Len() > 0 {
				t.Errorf("sender: %v; receiver: %v", sendErr, err)
			}
		}
		b.mustSend(b.sender("f"))
	})
}
