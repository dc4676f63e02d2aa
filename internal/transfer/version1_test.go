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
)

// script is a channel whose peer says one thing in each turn, and then TMN.
type script struct {
	turns [][]byte
	sent  []byte
}

func (s *script) Send(_ context.Context, data []byte) error {
	s.sent = append(s.sent, data...)
	return nil
}

func (s *script) Receive(context.Context) ([]byte, error) {
	if len(s.turns) == 0 {
		return nil, sec.ErrTerminated
	}
	data := s.turns[0]
	s.turns = s.turns[1:]
	return data, nil
}

func (*script) Poll(context.Context, time.Duration) ([]byte, bool, error) { return nil, false, nil }
func (*script) Fit(size int) int                                          { return size }
func (*script) Abort(context.Context, string)                             {}

func record(kind recordType, payload ...byte) []byte {
	return append([]byte{byte(kind), byte(len(payload) >> 16), byte(len(payload) >> 8), byte(len(payload))}, payload...)
}

func offer(items ...Item) (b []byte) {
	for _, item := range items {
		b = append(b, record(recItem, item.marshal1()...)...)
	}
	return append(b, record(recOffered)...)
}

func deflated(data []byte) []byte {
	var b bytes.Buffer
	w, _ := flate.NewWriter(&b, flate.BestSpeed)
	_, _ = w.Write(data)
	w.Close()
	return b.Bytes()
}

func content(records ...[]byte) []byte {
	return slices.Concat(record(recStart, make([]byte, 8)...), slices.Concat(records...), record(recEnd), record(recDone))
}

func hiFile(name string) Item { return Item{Name: name, Size: 2, Digest: sha256.Sum256([]byte("hi"))} }

func (b *bench) from(turns ...[]byte) (*script, error) {
	peer := &script{turns: append([][]byte{[]byte("nfcsec\x01s")}, turns...)}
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
	b := newBench(t, tree{"f": "hi"})
	if peer, err := b.from(sender[1:]...); err != nil || !bytes.Equal(peer.sent, slices.Concat(receiver...)) {
		t.Errorf("the receiver sent %x: %v", peer.sent, err)
	}
	b.want(tree{"f": "hi"})
	for turns := range 4 {
		peer := &script{turns: receiver[:turns]}
		err := b.sender("f").Run(t.Context(), Peer{Channel: peer, Role: link.Initiator})
		sender[0][len(magic)] = newest // an Initiator cannot know better
		if (err == nil) != (turns == 3) || !bytes.Equal(peer.sent, slices.Concat(sender[:min(turns+1, 3)]...)) {
			t.Errorf("after %d answers the sender had sent %x: %v", turns, peer.sent, err)
		}
	}
}

func TestUnsafeNames(t *testing.T) {
	b := newBench(t, nil)
	for _, name := range []string{
		"", ".", "..", "../x", "/etc/x", "a/../../x", `..\x`, "a//b", "orphan/x", "a\x00b", "a\nb", "\x1b[2J", "gpj\u202e.exe", "\xff",
		".nfcsec-v1-x.part", strings.Repeat("n", MaxName+1),
	} {
		if _, err := b.from(offer(hiFile(name)), content(record(recData, 'h', 'i'))); !errors.Is(err, ErrName) {
			t.Errorf("%q: %v", name, err)
		}
	}
	b.want(tree{})
}

func TestHostileSenders(t *testing.T) {
	many, long := make([]Item, MaxItems+5), make([]Item, MaxNames/MaxName+1)
	for i := range many {
		many[i] = Item{Kind: Folder, Name: fmt.Sprint(i)}
		long[i%len(long)] = Item{Kind: Folder, Name: fmt.Sprintf("%0*d", MaxName, i)}
	}
	f, stream, hi := offer(hiFile("f")), offer(Item{Kind: Stream}), record(recData, 'h', 'i')
	for name, tc := range map[string]struct {
		want  error
		turns [][]byte
	}{
		"too many items":    {ErrTooLarge, [][]byte{offer(many...)}},
		"too many names":    {ErrTooLarge, [][]byte{offer(long...)}},
		"no items":          {ErrFraming, [][]byte{offer()}},
		"one name twice":    {ErrName, [][]byte{offer(hiFile("f"), hiFile("f"))}},
		"a huge record":     {ErrFraming, [][]byte{{byte(recItem), 1, 0, 1}}},
		"a negative size":   {ErrFraming, [][]byte{offer(Item{Name: "f", Size: -1})}},
		"data out of turn":  {ErrFraming, [][]byte{append(f, content(hi)...)}},
		"more than offered": {ErrFraming, [][]byte{f, content(hi, hi)}},
		"less than offered": {ErrFraming, [][]byte{f, content(record(recData, 'h'))}},
		"other data":        {ErrDigest, [][]byte{f, content(record(recData, 'h', 'o'))}},
		"a false offset":    {ErrFraming, [][]byte{f, record(recStart, 0, 0, 0, 0, 0, 0, 0, 1)}},
		"an empty record":   {ErrFraming, [][]byte{f, content(record(recData), hi)}},
		"endless emptiness": {link.ErrSilent, slices.Repeat([][]byte{nil}, 1000)},
		"a bomb":            {ErrFraming, [][]byte{stream, content(record(recDeflate, deflated(make([]byte, 10<<20))...))}},
		"corrupt deflate":   {ErrFraming, [][]byte{stream, content(record(recDeflate, 0xff, 0xff))}},
		"cut-off deflate":   {ErrFraming, [][]byte{stream, content(record(recDeflate, deflated([]byte("hi"))[:3]...))}},
		"TMN for an end":    {sec.ErrTerminated, [][]byte{stream, content(hi)[:18]}},
	} {
		b := newBench(t, nil)
		if _, err := b.from(tc.turns...); !errors.Is(err, tc.want) || b.output.Len() > maxRecord {
			t.Errorf("%s: %v, with %d bytes of output", name, err, b.output.Len())
		}
		b.want(tree{})
	}
}

func TestBreakingTheLinkGainsNoRoom(t *testing.T) {
	b := newBench(t, nil)
	b.to.MaxSize = 5
	r := b.receiver()
	for i, name := range []string{"a", "b", "c"} {
		whole := content(record(recData, 'h', 'i'))
		peer := &script{turns: [][]byte{[]byte("nfcsec\x01s"), offer(hiFile(name)), whole[:len(whole)-4]}}
		if err := r.Run(t.Context(), Peer{Channel: peer, Role: link.Target}); errors.Is(err, ErrTooLarge) != (i == 2) {
			t.Errorf("%s: %v", name, err)
		}
		// Nor does offering the name again as an empty file.
		r.to.Overwrite, peer.turns = true, [][]byte{[]byte("nfcsec\x01s"), offer(Item{Name: name})}
		_ = r.Run(t.Context(), Peer{Channel: peer, Role: link.Target})
	}
	b.want(tree{"a": "hi", "b": "hi"})
}

func FuzzVersion1Receiver(f *testing.F) {
	f.Add(offer(hiFile("f")), content(record(recData, 'h', 'i')))
	f.Add(offer(Item{Kind: Folder, Name: "d"}, hiFile("d/f")), content(record(recDeflate, deflated([]byte("hi"))...)))
	f.Add(offer(Item{Kind: Stream}), content(record(recData), record(recData, 'x')))
	f.Fuzz(func(t *testing.T, offered, data []byte) {
		b := newBench(t, nil)
		b.to.MaxSize = 1000
		_, _ = b.from(offered, data)
		b.wantOnlyWhatWasReported()
	})
}

func (b *bench) wantOnlyWhatWasReported() {
	total := b.output.Len()
	for name, content := range readTree(b.out) {
		total += len(content)
		stored := func(r Result) bool { return r.Name == name && r.Digest == sha256.Sum256([]byte(content)) }
		if !strings.HasSuffix(name, "/") && !strings.HasPrefix(name, partialPrefix) && !slices.ContainsFunc(b.stored, stored) {
			b.t.Errorf("%q has its name, and is not what was offered", name)
		}
	}
	if int64(total) > b.to.MaxSize {
		b.t.Errorf("%d bytes were stored", total)
	}
}

func FuzzVersion1Sender(f *testing.F) {
	f.Add(append(record(recHave, holding{size: 1}.marshal1()...), record(recAccept, 1)...), record(recReceipt))
	f.Add(record(recRefuse, 1, 'n', 'o'), []byte{})
	path := tree{"f": "hi"}.write(f, f.TempDir()) + "/f"
	f.Fuzz(func(t *testing.T, first, second []byte) {
		source, _ := FromPaths(t.Context(), []string{path})
		peer := &script{turns: [][]byte{[]byte("nfcsec\x01r"), first, second}}
		err := NewSender(source, false, Observer{}).Run(t.Context(), Peer{Channel: peer, Role: link.Initiator})
		if err == nil && !bytes.HasPrefix(second, []byte{byte(recReceipt)}) {
			t.Error("success without a receipt")
		}
	})
}
