package pack

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"nfcsec/internal/testenv"
	"nfcsec/internal/transfer/wire"
)

// seededData returns n bytes that do not compress, and the same ones for the same n.
func seededData(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return string(b)
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type memorySink struct {
	frames      bytes.Buffer
	done, total int64
}

func (s *memorySink) Send(piece []byte, _ bool) error {
	s.frames.Write(piece)
	return nil
}

func (s *memorySink) Advance(n int64)     { s.done += n }
func (s *memorySink) TransferSize() int64 { return max(s.total, s.done) }

func TestPackerTakesAnyMixOfData(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	sink := new(memorySink)
	p := NewPacker(sink, true)
	p.fallbacks = 1 // the best quality is slow
	var want []byte
	for range 60 {
		size := 1 + random.IntN(200_000>>random.IntN(16))
		data := []string{seededData(size), strings.Repeat("ab\n", size)}[random.IntN(2)]
		want = append(want, data...)
		if random.IntN(2) == 0 {
			noError(t, p.Flush())
		}
		noError(t, p.Add([]byte(data), true))
	}
	noError(t, p.Flush())

	u := NewUnpacker(iotest.HalfReader(&sink.frames))
	got := make([]byte, len(want))
	_, err := io.ReadFull(u, got)
	noError(t, err)
	noError(t, u.FinishFrame())
	if !bytes.Equal(got, want) {
		t.Error("the data differs")
	}
	if sink.frames.Len() > 0 {
		t.Errorf("%d bytes are left over", sink.frames.Len())
	}
	if sink.done != int64(len(want)) {
		t.Errorf("%d of %d bytes are counted", sink.done, len(want))
	}
}

func TestPackerFramesAreOneBrotliStream(t *testing.T) {
	want := strings.Repeat(strings.ToValidUTF8(seededData(3000), " the "), 8)
	sink := new(memorySink)
	p := NewPacker(sink, true)
	noError(t, p.Add([]byte(want), true))
	noError(t, p.Flush())
	var stream bytes.Buffer
	for sink.frames.Len() > 0 {
		header, err := wire.ReadLength(&sink.frames)
		noError(t, err)
		stream.Write(sink.frames.Next(int(header >> 2)))
	}
	stream.WriteByte(0x03) // the last, empty meta-block
	cmd := exec.Command(testenv.Need(t, "brotli"), "-d")
	cmd.Stdin = &stream
	if got, err := cmd.Output(); string(got) != want {
		t.Errorf("brotli gives %d of %d bytes: %v", len(got), len(want), err)
	}
}

func TestPackerQualityFallsOnlyWhenTheLinkWaits(t *testing.T) {
	const frameSize = 30_000
	for name, tc := range map[string]struct {
		total         int64
		link, packing int // bytes of frames a second
		falls         bool
	}{
		"a small board on a real reader":  {1e9, 4000, 10_000, false},
		"a small board on the best link":  {1e6, 42_000, 20_000, true},
		"a desktop on the best link":      {1e9, 42_000, 150_000, false},
		"a small transfer on a simulator": {1e6, 3e6, 150_000, false},
		"a large transfer on a simulator": {1e9, 3e6, 150_000, true},
	} {
		p := NewPacker(&memorySink{total: tc.total}, true)
		sendTime := frameSize * time.Second / time.Duration(tc.link)
		packTime := frameSize * time.Second / time.Duration(tc.packing)
		for range 3 {
			p.adaptQuality(frameSize, sendTime, packTime)
		}
		p.block = bytes.Repeat([]byte("text "), 100)
		if quality := p.chooseQuality(); (quality < qualities[0]) != tc.falls {
			t.Errorf("%s: the quality is %d", name, quality)
		}
	}
}
