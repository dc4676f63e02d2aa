package transfer

import (
	"bytes"
	"compress/flate"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/link"
	"nfcsec/internal/sec"
	"nfcsec/internal/transfer/item"
)

// scriptedPeer is a channel whose peer says one thing in each turn, and then TMN.
type scriptedPeer struct {
	turns [][]byte
	sent  []byte
}

func (s *scriptedPeer) Send(_ context.Context, data []byte) error {
	s.sent = append(s.sent, data...)
	return nil
}

func (s *scriptedPeer) Receive(context.Context) ([]byte, error) {
	if len(s.turns) == 0 {
		return nil, sec.ErrTerminated
	}
	data := s.turns[0]
	s.turns = s.turns[1:]
	return data, nil
}

func (*scriptedPeer) Poll(context.Context, time.Duration) ([]byte, bool, error) {
	return nil, false, nil
}
func (*scriptedPeer) Fit(size int) int              { return size }
func (*scriptedPeer) Abort(context.Context, string) {}

func record1(kind recordType, payload ...byte) []byte {
	return append([]byte{byte(kind), byte(len(payload) >> 16), byte(len(payload) >> 8), byte(len(payload))}, payload...)
}

func offer1(items ...Item) (b []byte) {
	for _, it := range items {
		b = append(b, record1(recItem, version1{}.marshalItem(it, false)...)...)
	}
	return append(b, record1(recOffered)...)
}

func deflated(data []byte) []byte {
	var b bytes.Buffer
	w, _ := flate.NewWriter(&b, flate.BestSpeed)
	_, _ = w.Write(data)
	w.Close()
	return b.Bytes()
}

func content1(records ...[]byte) []byte {
	return slices.Concat(record1(recStart, make([]byte, 8)...), slices.Concat(records...), record1(recEnd), record1(recDone))
}

func hiFile(name string) Item { return Item{Name: name, Size: 2, Digest: sha256.Sum256([]byte("hi"))} }

func (b *bothEnds) receiveVersion1(turns ...[]byte) (*scriptedPeer, error) {
	peer := &scriptedPeer{turns: append([][]byte{[]byte("nfcsec\x01s")}, turns...)}
	return peer, b.receiver().Run(b.t.Context(), Peer{Channel: peer, Role: link.Target})
}

func unhex(s string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	return b
}

// These bytes are version 1 of the framing, and must keep working.
func TestVersion1OnTheWire(t *testing.T) {
	sender := [][]byte{
		unhex("6e6663736563 01 73"),
		unhex("01 00002b 00 00 0000000000000002 8f434346648f6b96df89dda901c5176b10a6d83961dd3c1ac88b59b2dc327aa4 66 02 000000"),
		unhex("03 000008 0000000000000000 04 000002 6869 06 000000 07 000000"),
	}
	receiver := [][]byte{unhex("6e6663736563 01 72"), unhex("12 000001 01"), unhex("13 000000")}
	b := newBothEnds(t, tree{"f": "hi"})
	if peer, err := b.receiveVersion1(sender[1:]...); err != nil || !bytes.Equal(peer.sent, slices.Concat(receiver...)) {
		t.Errorf("the receiver sent %x: %v", peer.sent, err)
	}
	b.wantFolder(tree{"f": "hi"})
	for turns := range 4 {
		peer := &scriptedPeer{turns: receiver[:turns]}
		err := b.sender("f").Run(t.Context(), Peer{Channel: peer, Role: link.Initiator})
		sender[0][len("nfcsec")] = newestVersion // an Initiator cannot know better
		if (err == nil) != (turns == 3) || !bytes.Equal(peer.sent, slices.Concat(sender[:min(turns+1, 3)]...)) {
			t.Errorf("after %d answers the sender had sent %x: %v", turns, peer.sent, err)
		}
	}
}

func TestNamesThatAreUnsafe(t *testing.T) {
	b := newBothEnds(t, nil)
	for _, name := range []string{
		"", ".", "..", "../x", "/etc/x", "a/../../x", `..\x`, "a//b", "orphan/x", "a\x00b", "a\nb", "\x1b[2J", "gpj\u202e.exe", "\xff",
		".nfcsec-v1-x.part", strings.Repeat("n", MaxName+1),
	} {
		if _, err := b.receiveVersion1(offer1(hiFile(name)), content1(record1(recData, 'h', 'i'))); !errors.Is(err, ErrName) {
			t.Errorf("%q: %v", name, err)
		}
	}
	b.wantFolder(tree{})
}

func TestVersion1RefusesHostileSenders(t *testing.T) {
	many, long := make([]Item, MaxItems+5), make([]Item, MaxNames/MaxName+1)
	for i := range many {
		many[i] = Item{Kind: Folder, Name: fmt.Sprint(i)}
		long[i%len(long)] = Item{Kind: Folder, Name: fmt.Sprintf("%0*d", MaxName, i)}
	}
	f := offer1(hiFile("f"))
	stream := offer1(Item{Kind: Stream})
	hi := record1(recData, 'h', 'i')
	for name, tc := range map[string]struct {
		want  error
		turns [][]byte
	}{
		"too many items":    {ErrTooLarge, [][]byte{offer1(many...)}},
		"too many names":    {ErrTooLarge, [][]byte{offer1(long...)}},
		"no items":          {ErrFraming, [][]byte{offer1()}},
		"one name twice":    {ErrName, [][]byte{offer1(hiFile("f"), hiFile("f"))}},
		"a huge record":     {ErrFraming, [][]byte{{byte(recItem), 1, 0, 1}}},
		"a negative size":   {ErrFraming, [][]byte{offer1(Item{Name: "f", Size: -1})}},
		"data out of turn":  {ErrFraming, [][]byte{append(f, content1(hi)...)}},
		"more than offered": {ErrFraming, [][]byte{f, content1(hi, hi)}},
		"less than offered": {ErrFraming, [][]byte{f, content1(record1(recData, 'h'))}},
		"other data":        {ErrDigest, [][]byte{f, content1(record1(recData, 'h', 'o'))}},
		"a false offset":    {ErrFraming, [][]byte{f, record1(recStart, 0, 0, 0, 0, 0, 0, 0, 1)}},
		"an empty record":   {ErrFraming, [][]byte{f, content1(record1(recData), hi)}},
		"endless emptiness": {link.ErrSilent, slices.Repeat([][]byte{nil}, 1000)},
		"a bomb":            {ErrFraming, [][]byte{stream, content1(record1(recDeflate, deflated(make([]byte, 10<<20))...))}},
		"corrupt deflate":   {ErrFraming, [][]byte{stream, content1(record1(recDeflate, 0xff, 0xff))}},
		"cut-off deflate":   {ErrFraming, [][]byte{stream, content1(record1(recDeflate, deflated([]byte("hi"))[:3]...))}},
		"TMN for an end":    {sec.ErrTerminated, [][]byte{stream, content1(hi)[:18]}},
	} {
		b := newBothEnds(t, nil)
		if _, err := b.receiveVersion1(tc.turns...); !errors.Is(err, tc.want) || b.output.Len() > maxRecord {
			t.Errorf("%s: %v, with %d bytes of output", name, err, b.output.Len())
		}
		b.wantFolder(tree{})
	}
}

func TestMaxSizeHoldsAcrossBrokenLinks(t *testing.T) {
	b := newBothEnds(t, nil)
	b.to.MaxSize = 5
	r := b.receiver()
	for i, name := range []string{"a", "b", "c"} {
		whole := content1(record1(recData, 'h', 'i'))
		peer := &scriptedPeer{turns: [][]byte{[]byte("nfcsec\x01s"), offer1(hiFile(name)), whole[:len(whole)-4]}}
		if err := r.Run(t.Context(), Peer{Channel: peer, Role: link.Target}); errors.Is(err, ErrTooLarge) != (i == 2) {
			t.Errorf("%s: %v", name, err)
		}
		// Nor does offering the name again as an empty file.
		r.to.Overwrite, peer.turns = true, [][]byte{[]byte("nfcsec\x01s"), offer1(Item{Name: name})}
		_ = r.Run(t.Context(), Peer{Channel: peer, Role: link.Target})
	}
	b.wantFolder(tree{"a": "hi", "b": "hi"})
}

func FuzzVersion1Receiver(f *testing.F) {
	f.Add(offer1(hiFile("f")), content1(record1(recData, 'h', 'i')))
	f.Add(offer1(Item{Kind: Folder, Name: "d"}, hiFile("d/f")), content1(record1(recDeflate, deflated([]byte("hi"))...)))
	f.Add(offer1(Item{Kind: Stream}), content1(record1(recData), record1(recData, 'x')))
	f.Fuzz(func(t *testing.T, offered, data []byte) {
		b := newBothEnds(t, nil)
		b.to.MaxSize = 1000
		_, _ = b.receiveVersion1(offered, data)
		b.wantOnlyWhatWasReported()
	})
}

func (b *bothEnds) wantOnlyWhatWasReported() {
	total := b.output.Len()
	for name, content := range readTree(b.out) {
		total += len(content)
		stored := func(r Result) bool { return r.Name == name && r.Digest == sha256.Sum256([]byte(content)) }
		if !strings.HasSuffix(name, "/") && !strings.HasPrefix(name, item.ReservedPrefix) && !slices.ContainsFunc(b.stored, stored) {
			b.t.Errorf("%q has its name, and is not what was offered", name)
		}
	}
	if int64(total) > b.to.MaxSize {
		b.t.Errorf("%d bytes were stored", total)
	}
}

func FuzzVersion1Sender(f *testing.F) {
	f.Add(append(record1(recHave, version1{}.marshalHave(item.Prefix{Size: 1})...), record1(recAccept, 1)...), record1(recReceipt))
	f.Add(record1(recRefuse, 1, 'n', 'o'), []byte{})
	path := tree{"f": "hi"}.write(f, f.TempDir()) + "/f"
	f.Fuzz(func(t *testing.T, first, second []byte) {
		source, _ := FromPaths(t.Context(), []string{path})
		peer := &scriptedPeer{turns: [][]byte{[]byte("nfcsec\x01r"), first, second}}
		err := NewSender(source, false, Observer{}).Run(t.Context(), Peer{Channel: peer, Role: link.Initiator})
		if err == nil && !bytes.HasPrefix(second, []byte{byte(recReceipt)}) {
			t.Error("success without a receipt")
		}
	})
}
