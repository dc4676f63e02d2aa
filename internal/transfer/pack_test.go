package transfer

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
)

func into(b *bytes.Buffer) func([]byte, extent) error {
	return func(p []byte, _ extent) error { b.Write(p); return nil }
}

func TestPackingAnyMixOfData(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var frames bytes.Buffer
	var want []byte
	p := &packer{to: into(&frames), meter: new(meter), effort: 1}
	for range 60 {
		size := 1 + random.IntN(200_000>>random.IntN(16))
		data := []string{noise(size), strings.Repeat("ab\n", size)}[random.IntN(2)]
		if want = append(want, data...); random.IntN(2) == 0 {
			check(t, p.flush())
		}
		check(t, p.write([]byte(data), true))
	}
	check(t, p.flush())
	u, got := &unpacker{from: iotest.HalfReader(&frames)}, make([]byte, len(want))
	_, err := io.ReadFull(u, got)
	if check(t, err, u.finish()); !bytes.Equal(got, want) || frames.Len() > 0 || p.meter.done != int64(len(want)) {
		t.Errorf("%d of %d bytes are counted, %d are left over, or the data differs", p.meter.done, len(want), frames.Len())
	}
}

func TestFramesAreOneBrotliStream(t *testing.T) {
	var frames, stream bytes.Buffer
	want := strings.Repeat(strings.ToValidUTF8(noise(3000), " the "), 8)
	p := &packer{to: into(&frames), meter: new(meter)}
	check(t, p.write([]byte(want), true), p.flush())
	for frames.Len() > 0 {
		header, err := readLength(&frames)
		check(t, err)
		stream.Write(frames.Next(int(header >> 2)))
	}
	stream.WriteByte(0x03) // the last, empty meta-block
	cmd := exec.Command(testenv.Need(t, "brotli"), "-d")
	cmd.Stdin = &stream
	if got, err := cmd.Output(); string(got) != want {
		t.Errorf("brotli gives %d of %d bytes: %v", len(got), len(want), err)
	}
}

func TestEffortFallsOnlyWhenTheLinkWaits(t *testing.T) {
	const frame = 30_000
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
		p := &packer{meter: &meter{total: tc.total}}
		for range 3 {
			p.adapt(frame, frame*time.Second/time.Duration(tc.link), frame*time.Second/time.Duration(tc.packing))
		}
		if p.block = bytes.Repeat([]byte("text "), 100); (p.suited() < efforts[0]) != tc.falls {
			t.Errorf("%s: the quality is %d", name, p.suited())
		}
	}
}
