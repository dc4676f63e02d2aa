package transfer

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"

	"nfcsec/internal/link"
)

func record2(kind recordType, payload ...byte) []byte {
	return append(binary.AppendUvarint([]byte{byte(kind)}, uint64(len(payload))), payload...)
}

// enc is a message of a line.
func enc(parts ...[]byte) []byte { return append([]byte{encData}, slices.Concat(parts...)...) }

func framed(kind int, data []byte) []byte {
	return append(binary.AppendUvarint(nil, uint64(len(data)<<2|kind)), data...)
}

func plain(records ...[]byte) []byte {
	var frames []byte
	for block := range slices.Chunk(slices.Concat(records...), maxBlock) {
		frames = append(frames, framed(framePlain, block)...)
	}
	return enc(frames)
}

func packed(window int, records ...[]byte) []byte {
	var b bytes.Buffer
	w := brotli.NewWriterOptions(&b, brotli.WriterOptions{Quality: 2, LGWin: window})
	_, _ = w.Write(slices.Concat(records...))
	_ = w.Flush()
	return enc(framed(frameRestart, b.Bytes()))
}

func offer2(items ...Item) (b []byte) {
	for _, item := range items {
		b = append(b, record2(recItem, item.marshal(false)...)...)
	}
	return append(b, record2(recOffered)...)
}

// end2 ends a group of files with this content, on the line whose ID is zero.
func end2(contents ...string) []byte {
	var group []holding
	for _, content := range contents {
		group = append(group, holding{digest: sha256.Sum256([]byte(content))})
	}
	return record2(recEnd, lineID{}.check(group)...)
}

func (b *bench) from2(r *Receiver, turns ...[]byte) (*script, error) {
	peer := &script{turns: append([][]byte{[]byte("nfcsec\x02s"), make([]byte, 17)}, turns...)}
	return peer, r.Run(b.t.Context(), Peer{Channel: peer, Role: link.Target, Identity: b.identity})
}

// These bytes are version 2 of the framing, and must keep working. The checks and the sum are from
// sha256sum, and the packed frame is from the brotli program.
func TestVersion2OnTheWire(t *testing.T) {
	b := newBench(t, nil)
	tree{"e": "hi"}.write(t, b.out)
	peer, err := b.from2(b.receiver(),
		unhex("00 38 0104 900d 02 65 0104 900d 02 66 0200"),
		unhex("00 48 0810 2d320cdccbac770a67f0a9c6d5623802"),
		unhex("00 71 7001100402686906102d320cdccbac770a67f0a9c6d5623802070003"))
	if want := unhex("6e6663736563 02 72 00  00 1503 000100 1600  00 1103 000100 1201 01  00 1300"); err != nil || !bytes.Equal(peer.sent, want) {
		t.Errorf("the receiver sent %x: %v", peer.sent, err)
	}
	b.want(tree{"e": "hi", "f": "hi"})
}

// Two ends that cut differently would still agree on every file, and only be slow.
func TestWhereVersion2Cuts(t *testing.T) {
	var sizes []int
	check(t, new(cutter).cut(strings.NewReader(noise(4000)), minScale, func(chunk []byte) error {
		sizes = append(sizes, len(chunk))
		return nil
	}))
	if got := fmt.Sprintf("%v %x", sizes, lineID{}.sum([]byte("hi"))); got != "[260 357 680 289 742 539 920 213] a0d339436676" || !polynomial.Irreducible() {
		t.Error(got)
	}
}

func TestHostileSendersOfVersion2(t *testing.T) {
	many := make([]Item, MaxItems+5)
	for i := range many {
		many[i] = Item{Name: fmt.Sprint(i)}
	}
	f, stream, done := plain(offer2(hiFile("f"))), plain(offer2(Item{Kind: Stream})), record2(recDone)
	hi, zeros := record2(recData, 'h', 'i'), record2(recData, make([]byte, maxRecord)...)
	for name, tc := range map[string]struct {
		want  error
		turns [][]byte
	}{
		"too many items":       {ErrTooLarge, [][]byte{plain(offer2(many...))}},
		"an unsafe name":       {ErrName, [][]byte{plain(offer2(hiFile("../f")))}},
		"a set-user-ID mode":   {ErrFraming, [][]byte{plain(offer2(Item{Name: "f", Mode: 0o4755}))}},
		"a negative size":      {ErrFraming, [][]byte{plain(offer2(Item{Name: "f", Size: -1}))}},
		"a huge record":        {ErrFraming, [][]byte{plain([]byte{byte(recItem), 0xff, 0xff, 0x7f})}},
		"an endless length":    {ErrFraming, [][]byte{enc(bytes.Repeat([]byte{0x80}, 100))}},
		"a huge frame":         {ErrFraming, [][]byte{enc([]byte{0xfc, 0xff, 0x7f})}},
		"an empty frame":       {ErrFraming, [][]byte{enc([]byte{0, 0, 0})}},
		"more of no stream":    {ErrFraming, [][]byte{enc(framed(frameMore, []byte("hi")))}},
		"corrupt Brotli":       {ErrFraming, [][]byte{enc(framed(frameRestart, bytes.Repeat([]byte{0x11}, 20)))}},
		"a huge window":        {ErrFraming, [][]byte{packed(24, offer2(hiFile("f")))}},
		"a bomb":               {ErrFraming, [][]byte{stream, packed(20, bytes.Repeat(zeros, 100))}},
		"an empty message":     {ErrFraming, [][]byte{enc()}},
		"a stray confirmation": {ErrFraming, [][]byte{{encConfirmation}}},
		"data out of turn":     {ErrFraming, [][]byte{plain(offer2(hiFile("f")), hi, end2("hi"), done)}},
		"more than offered":    {ErrFraming, [][]byte{f, plain(hi, hi, end2("hihi"), done)}},
		"less than offered":    {ErrFraming, [][]byte{f, plain(end2(""), done)}},
		"an empty record":      {ErrFraming, [][]byte{f, plain(record2(recData), hi, end2("hi"), done)}},
		"other data":           {ErrDigest, [][]byte{f, plain(hi, end2("ho"), done)}},
		"one wrong of two":     {ErrDigest, [][]byte{plain(offer2(hiFile("f"), hiFile("g"))), plain(hi, record2(recEnd), hi, end2("ho", "hi"), done)}},
		"no check":             {ErrFraming, [][]byte{f, plain(hi, record2(recEnd), done)}},
		"a short check":        {ErrDigest, [][]byte{f, plain(hi, record2(recEnd, end2("hi")[2]), done)}},
		"checks too far apart": {ErrFraming, [][]byte{plain(offer2(many[:maxGroup+1]...)), plain(bytes.Repeat(record2(recEnd), maxGroup), end2(make([]string, maxGroup+1)...), done)}},
		"sums not on offer":    {ErrFraming, [][]byte{f, plain(record2(recWant))}},
		"a copy of nothing":    {ErrFraming, [][]byte{f, plain(record2(recCopy, 0, 1))}},
		"a skipped stream":     {ErrFraming, [][]byte{stream, plain(record2(recSkip))}},
	} {
		b := newBench(t, nil)
		if _, err := b.from2(b.receiver(), tc.turns...); !errors.Is(err, tc.want) || b.output.Len() > maxBlock {
			t.Errorf("%s: %v, with %d bytes of output", name, err, b.output.Len())
		}
		b.want(tree{})
	}
}

func TestAnUnknownPeerLearnsNoDigest(t *testing.T) {
	b := newBench(t, nil)
	tree{"f": "42"}.write(t, b.out)
	peer, err := b.from2(b.receiver(), plain(offer2(hiFile("f"))), plain(record2(recProved, make([]byte, checkSize)...)))
	if want := slices.Concat([]byte("nfcsec\x02r\x00"), enc(record2(recAsk, 0, 1, 0), record2(recAsked)), enc(record2(recRefuse, []byte("\x01\"f\" already exists")...))); !errors.Is(err, ErrExists) || !bytes.Equal(peer.sent, want) {
		t.Errorf("the receiver sent %q: %v", peer.sent, err)
	}
}

func TestOnlyItsSenderGoesOnWithALine(t *testing.T) {
	for name, tc := range map[string]struct {
		identity string
		call     func(s *Sender) []byte
	}{
		"another identity":  {"mallory", func(s *Sender) []byte { return s.w.call() }},
		"the ticket as key": {"", func(s *Sender) []byte { t := s.w.id.ticket(); return slices.Concat(t[:], t[:], []byte{3}) }},
	} {
		b := newBench(t, tree{"f": noise(50_000)})
		b.to.Listening, b.plain = true, true
		s, r := b.sender("f"), b.receiver()
		b.breakOff(s, r, 20_000)
		before := readTree(b.out)
		peer := &script{turns: [][]byte{[]byte("nfcsec\x02s"), tc.call(s), enc([]byte("injected"))}}
		_ = r.Run(t.Context(), Peer{Channel: peer, Role: link.Target, Identity: tc.identity})
		if !maps.Equal(readTree(b.out), before) {
			t.Errorf("%s was let in", name)
		}
	}
}

func TestAResumeFromNowhere(t *testing.T) {
	b := newBench(t, tree{"f": noise(200_000)})
	for _, received := range []int64{0, 1 << 40} {
		s, r := b.sender("f"), b.receiver()
		b.breakOff(s, r, 50_000)
		r.Close()
		peer := &script{turns: [][]byte{append([]byte("nfcsec\x02r"), state{ticket: s.w.id.ticket(), received: received}.marshal()...)}}
		if err := s.Run(t.Context(), Peer{Channel: peer, Role: link.Initiator}); !errors.Is(err, ErrFraming) {
			t.Errorf("at %d: %v", received, err)
		}
	}
}

func TestHostileReceiversOfVersion2(t *testing.T) {
	accept, old := record2(recAccept, 1), record2(recOld, 0, 1, 0)
	sums := enc(record2(recSums, append([]byte{minScale}, make([]byte, sumsInRecord*len(sum{}))...)...))
	for name, turns := range map[string][][]byte{
		"endless questions": slices.Repeat([][]byte{enc(record2(recAsked))}, 1000),
		"endless lengths":   {enc(record2(recAsk, 0, 1, 1), record2(recAsk, 0, 1, 2))},
		"past the list":     {enc(record2(recHave, 1, 1, 0), accept)},
		"less than nothing": {enc(record2(recHave, 0, 1, 9), accept)},
		"a huge scale":      {enc(old, accept), enc(record2(recSums, 40))},
		"a torn sum":        {enc(old, accept), enc(record2(recSums, minScale, 1, 2))},
		"endless sums":      append([][]byte{enc(old, accept)}, slices.Repeat([][]byte{sums}, 1000)...),
	} {
		peer := &script{turns: append([][]byte{[]byte("nfcsec\x02r\x00")}, turns...)}
		if err := newBench(t, tree{"f": "hello"}).sender("f").Run(t.Context(), Peer{Channel: peer, Role: link.Initiator}); !errors.Is(err, ErrFraming) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzReceiver(f *testing.F) {
	hi, done := record2(recData, 'h', 'i'), record2(recDone)
	f.Add(plain(offer2(hiFile("f"))), plain(hi, end2("hi"), done), []byte{})
	f.Add(packed(16, offer2(Item{Kind: Folder, Name: "d"}, hiFile("d/f"))), packed(16, hi, end2("hi"), done), []byte{})
	f.Add(plain(offer2(Item{Kind: Stream})), plain(record2(recData), hi), plain(end2("hi"), done))
	f.Add(plain(offer2(Item{Name: "old", Size: 4500})), plain(record2(recWant)), plain(record2(recCopy, 1, 2), hi))
	f.Fuzz(func(t *testing.T, first, second, third []byte) {
		b := newBench(t, nil)
		tree{"old": noise(5000)}.write(t, b.out)
		b.identity, b.to.Overwrite, b.to.MaxSize = "alice", true, 5000
		r := b.receiver()
		_, _ = b.from2(r, first, second, third)
		r.Close()
		b.stored, b.to.MaxSize = append(b.stored, Result{Item: Item{Name: "old", Digest: sha256.Sum256([]byte(noise(5000)))}}), 10_000
		b.wantOnlyWhatWasReported()
	})
}

func FuzzSender(f *testing.F) {
	accept, receipt := record2(recAccept, 1), enc(record2(recReceipt))
	f.Add([]byte{1}, enc(record2(recAsk, 0, 1, 1), record2(recAsked)), enc(record2(recHave, 0, 1, 1), accept), receipt)
	f.Add([]byte{0}, enc(record2(recOld, 0, 1, 0), accept), enc(record2(recSums, minScale, 1, 2, 3, 4, 5, 6)), receipt)
	path := tree{"f": "hi"}.write(f, f.TempDir()) + "/f"
	f.Fuzz(func(t *testing.T, state, first, second, third []byte) {
		source, _ := FromPaths(t.Context(), []string{path})
		peer := &script{turns: [][]byte{[]byte("nfcsec\x02r"), state, first, second, third}}
		s := NewSender(source, false, Observer{})
		defer s.Close()
		if s.Run(t.Context(), Peer{Channel: peer, Role: link.Initiator}) == nil && !bytes.Contains(slices.Concat(first, second, third), []byte{byte(recReceipt)}) {
			t.Error("success without a receipt")
		}
	})
}
