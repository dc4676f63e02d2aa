package transfer

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/andybalholm/brotli"

	"nfcsec/internal/link"
	"nfcsec/internal/transfer/item"
	"nfcsec/internal/transfer/pack"
)

func record2(kind recordType, payload ...byte) []byte {
	return append(binary.AppendUvarint([]byte{byte(kind)}, uint64(len(payload))), payload...)
}

// dataENC is an ENC that holds these bytes of a duplex.
func dataENC(parts ...[]byte) []byte { return append([]byte{encData}, slices.Concat(parts...)...) }

func plainENC(records ...[]byte) []byte {
	var frames []byte
	for block := range slices.Chunk(slices.Concat(records...), pack.MaxBlock) {
		frames = append(frames, pack.MarshalFrame(pack.FramePlain, block)...)
	}
	return dataENC(frames)
}

func packedENC(window int, records ...[]byte) []byte {
	var b bytes.Buffer
	w := brotli.NewWriterOptions(&b, brotli.WriterOptions{Quality: 2, LGWin: window})
	_, _ = w.Write(slices.Concat(records...))
	_ = w.Flush()
	return dataENC(pack.MarshalFrame(pack.FrameRestart, b.Bytes()))
}

func offer2(items ...Item) (b []byte) {
	for _, it := range items {
		b = append(b, record2(recItem, version2{}.marshalItem(it, false)...)...)
	}
	return append(b, record2(recOffered)...)
}

// end2 ends a group of files with this content, on the duplex whose ID is zero.
func end2(contents ...string) []byte {
	var group []item.Prefix
	for _, content := range contents {
		group = append(group, item.Prefix{Digest: sha256.Sum256([]byte(content))})
	}
	return record2(recEnd, duplexID{}.check(group)...)
}

func (b *bothEnds) receiveVersion2(r *Receiver, turns ...[]byte) (*scriptedPeer, error) {
	peer := &scriptedPeer{turns: append([][]byte{[]byte("nfcsec\x02s"), make([]byte, 17)}, turns...)}
	return peer, r.Run(b.t.Context(), Peer{Channel: peer, Role: link.Target, Identity: b.identity})
}

// These bytes are version 2 of the framing, and must keep working. The checks and the sum are from
// sha256sum, and the packed frame is from the brotli program.
func TestVersion2OnTheWire(t *testing.T) {
	b := newBothEnds(t, nil)
	tree{"e": "hi"}.write(t, b.out)
	peer, err := b.receiveVersion2(b.receiver(),
		unhex("00 38 0104 900d 02 65 0104 900d 02 66 0200"),
		unhex("00 48 0810 2d320cdccbac770a67f0a9c6d5623802"),
		unhex("00 71 7001100402686906102d320cdccbac770a67f0a9c6d5623802070003"))
	if want := unhex("6e6663736563 02 72 00  00 1503 000100 1600  00 1103 000100 1201 01  00 1300"); err != nil || !bytes.Equal(peer.sent, want) {
		t.Errorf("the receiver sent %x: %v", peer.sent, err)
	}
	b.wantFolder(tree{"e": "hi", "f": "hi"})
}

func TestVersion2RefusesHostileSenders(t *testing.T) {
	many := make([]Item, MaxItems+5)
	for i := range many {
		many[i] = Item{Name: fmt.Sprint(i)}
	}
	f := plainENC(offer2(hiFile("f")))
	stream := plainENC(offer2(Item{Kind: Stream}))
	done := record2(recDone)
	hi, zeros := record2(recData, 'h', 'i'), record2(recData, make([]byte, maxRecord)...)
	for name, tc := range map[string]struct {
		want  error
		turns [][]byte
	}{
		"too many items":       {ErrTooLarge, [][]byte{plainENC(offer2(many...))}},
		"an unsafe name":       {ErrName, [][]byte{plainENC(offer2(hiFile("../f")))}},
		"a set-user-ID mode":   {ErrFraming, [][]byte{plainENC(offer2(Item{Name: "f", Mode: 0o4755}))}},
		"a negative size":      {ErrFraming, [][]byte{plainENC(offer2(Item{Name: "f", Size: -1}))}},
		"a huge record":        {ErrFraming, [][]byte{plainENC([]byte{byte(recItem), 0xff, 0xff, 0x7f})}},
		"an endless length":    {ErrFraming, [][]byte{dataENC(bytes.Repeat([]byte{0x80}, 100))}},
		"a huge frame":         {ErrFraming, [][]byte{dataENC([]byte{0xfc, 0xff, 0x7f})}},
		"an empty frame":       {ErrFraming, [][]byte{dataENC([]byte{0, 0, 0})}},
		"more of no stream":    {ErrFraming, [][]byte{dataENC(pack.MarshalFrame(pack.FrameMore, []byte("hi")))}},
		"corrupt Brotli":       {ErrFraming, [][]byte{dataENC(pack.MarshalFrame(pack.FrameRestart, bytes.Repeat([]byte{0x11}, 20)))}},
		"a huge window":        {ErrFraming, [][]byte{packedENC(24, offer2(hiFile("f")))}},
		"a bomb":               {ErrFraming, [][]byte{stream, packedENC(20, bytes.Repeat(zeros, 100))}},
		"an empty message":     {ErrFraming, [][]byte{dataENC()}},
		"a stray confirmation": {ErrFraming, [][]byte{{encConfirmation}}},
		"data out of turn":     {ErrFraming, [][]byte{plainENC(offer2(hiFile("f")), hi, end2("hi"), done)}},
		"more than offered":    {ErrFraming, [][]byte{f, plainENC(hi, hi, end2("hihi"), done)}},
		"less than offered":    {ErrFraming, [][]byte{f, plainENC(end2(""), done)}},
		"an empty record":      {ErrFraming, [][]byte{f, plainENC(record2(recData), hi, end2("hi"), done)}},
		"other data":           {ErrDigest, [][]byte{f, plainENC(hi, end2("ho"), done)}},
		"one wrong of two":     {ErrDigest, [][]byte{plainENC(offer2(hiFile("f"), hiFile("g"))), plainENC(hi, record2(recEnd), hi, end2("ho", "hi"), done)}},
		"no check":             {ErrFraming, [][]byte{f, plainENC(hi, record2(recEnd), done)}},
		"a short check":        {ErrDigest, [][]byte{f, plainENC(hi, record2(recEnd, end2("hi")[2]), done)}},
		"checks too far apart": {ErrFraming, [][]byte{plainENC(offer2(many[:maxGroup+1]...)), plainENC(bytes.Repeat(record2(recEnd), maxGroup), end2(make([]string, maxGroup+1)...), done)}},
		"sums not on offer":    {ErrFraming, [][]byte{f, plainENC(record2(recWant))}},
		"a copy of nothing":    {ErrFraming, [][]byte{f, plainENC(record2(recCopy, 0, 1))}},
		"a skipped stream":     {ErrFraming, [][]byte{stream, plainENC(record2(recSkip))}},
	} {
		b := newBothEnds(t, nil)
		if _, err := b.receiveVersion2(b.receiver(), tc.turns...); !errors.Is(err, tc.want) || b.output.Len() > pack.MaxBlock {
			t.Errorf("%s: %v, with %d bytes of output", name, err, b.output.Len())
		}
		b.wantFolder(tree{})
	}
}

func TestVersion2TellsAnUnknownPeerNoDigest(t *testing.T) {
	b := newBothEnds(t, nil)
	tree{"f": "42"}.write(t, b.out)
	peer, err := b.receiveVersion2(b.receiver(), plainENC(offer2(hiFile("f"))), plainENC(record2(recProved, make([]byte, checkSize)...)))
	if want := slices.Concat([]byte("nfcsec\x02r\x00"), dataENC(record2(recAsk, 0, 1, 0), record2(recAsked)), dataENC(record2(recRefuse, []byte("\x01\"f\" already exists")...))); !errors.Is(err, ErrExists) || !bytes.Equal(peer.sent, want) {
		t.Errorf("the receiver sent %q: %v", peer.sent, err)
	}
}

func TestResumeOnlyByTheSenderOfTheDuplex(t *testing.T) {
	for name, tc := range map[string]struct {
		identity string
		header   func(s *Sender) []byte
	}{
		"another identity": {"mallory", func(s *Sender) []byte { return s.conn.resumeHeader().marshal() }},
		"the hash as the ID": {"", func(s *Sender) []byte {
			hash := s.conn.id.hash()
			return slices.Concat(hash[:], hash[:], []byte{3})
		}},
	} {
		b := newBothEnds(t, tree{"f": randomData(50_000)})
		b.to.Listening, b.noCompress = true, true
		s, r := b.sender("f"), b.receiver()
		b.breakOff(s, r, 20_000)
		before := readTree(b.out)
		peer := &scriptedPeer{turns: [][]byte{[]byte("nfcsec\x02s"), tc.header(s), dataENC([]byte("injected"))}}
		_ = r.Run(t.Context(), Peer{Channel: peer, Role: link.Target, Identity: tc.identity})
		if !maps.Equal(readTree(b.out), before) {
			t.Errorf("%s was let in", name)
		}
	}
}

func TestResumeAtAnImpossiblePosition(t *testing.T) {
	b := newBothEnds(t, tree{"f": randomData(200_000)})
	for _, received := range []int64{0, 1 << 40} {
		s, r := b.sender("f"), b.receiver()
		b.breakOff(s, r, 50_000)
		r.Close()
		peer := &scriptedPeer{turns: [][]byte{append([]byte("nfcsec\x02r"), receiverState{idHash: s.conn.id.hash(), received: received}.marshal()...)}}
		if err := s.Run(t.Context(), Peer{Channel: peer, Role: link.Initiator}); !errors.Is(err, ErrFraming) {
			t.Errorf("at %d: %v", received, err)
		}
	}
}

func TestVersion2RefusesHostileReceivers(t *testing.T) {
	accept, old := record2(recAccept, 1), record2(recOld, 0, 1, 0)
	sums := dataENC(record2(recSums, append([]byte{pack.MinScale}, make([]byte, sumsInRecord*pack.SumSize)...)...))
	for name, turns := range map[string][][]byte{
		"endless questions": slices.Repeat([][]byte{dataENC(record2(recAsked))}, 1000),
		"endless lengths":   {dataENC(record2(recAsk, 0, 1, 1), record2(recAsk, 0, 1, 2), record2(recAsk, 0, 1, 1))},
		"past the list":     {dataENC(record2(recHave, 1, 1, 0), accept)},
		"less than nothing": {dataENC(record2(recHave, 0, 1, 0xff, 0x7f), accept)},
		"a huge scale":      {dataENC(old, accept), dataENC(record2(recSums, 40))},
		"a torn sum":        {dataENC(old, accept), dataENC(record2(recSums, pack.MinScale, 1, 2))},
		"endless sums":      append([][]byte{dataENC(old, accept)}, slices.Repeat([][]byte{sums}, 1000)...),
	} {
		peer := &scriptedPeer{turns: append([][]byte{[]byte("nfcsec\x02r\x00")}, turns...)}
		if err := newBothEnds(t, tree{"f": randomData(10_000)}).sender("f").Run(t.Context(), Peer{Channel: peer, Role: link.Initiator}); !errors.Is(err, ErrFraming) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzReceiver(f *testing.F) {
	hi, done := record2(recData, 'h', 'i'), record2(recDone)
	f.Add(plainENC(offer2(hiFile("f"))), plainENC(hi, end2("hi"), done), []byte{})
	f.Add(packedENC(16, offer2(Item{Kind: Folder, Name: "d"}, hiFile("d/f"))), packedENC(16, hi, end2("hi"), done), []byte{})
	f.Add(plainENC(offer2(Item{Kind: Stream})), plainENC(record2(recData), hi), plainENC(end2("hi"), done))
	f.Add(plainENC(offer2(Item{Name: "old", Size: 4500})), plainENC(record2(recWant)), plainENC(record2(recCopy, 1, 2), hi))
	f.Fuzz(func(t *testing.T, first, second, third []byte) {
		b := newBothEnds(t, nil)
		tree{"old": randomData(5000)}.write(t, b.out)
		b.identity = "alice"
		b.to.Overwrite = true
		b.to.MaxSize = 5000
		r := b.receiver()
		_, _ = b.receiveVersion2(r, first, second, third)
		r.Close()
		b.stored, b.to.MaxSize = append(b.stored, Result{Item: Item{Name: "old", Digest: sha256.Sum256([]byte(randomData(5000)))}}), 10_000
		b.wantOnlyWhatWasReported()
	})
}

func FuzzSender(f *testing.F) {
	accept, receipt := record2(recAccept, 1), dataENC(record2(recReceipt))
	f.Add([]byte{1}, dataENC(record2(recAsk, 0, 1, 1), record2(recAsked)), dataENC(record2(recHave, 0, 1, 1), accept), receipt)
	f.Add([]byte{0}, dataENC(record2(recOld, 0, 1, 0), accept), dataENC(record2(recSums, pack.MinScale, 1, 2, 3, 4, 5, 6)), receipt)
	path := tree{"f": "hi"}.write(f, f.TempDir()) + "/f"
	f.Fuzz(func(t *testing.T, state, first, second, third []byte) {
		source, _ := FromPaths(t.Context(), []string{path})
		peer := &scriptedPeer{turns: [][]byte{[]byte("nfcsec\x02r"), state, first, second, third}}
		s := NewSender(source, false, Observer{})
		defer s.Close()
		if s.Run(t.Context(), Peer{Channel: peer, Role: link.Initiator}) == nil && !bytes.Contains(slices.Concat(first, second, third), []byte{byte(recReceipt)}) {
			t.Error("success without a receipt")
		}
	})
}
