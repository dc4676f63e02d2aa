package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/trace"

	"github.com/klauspost/compress/zstd"
)

const tmn = "\x00\x0c\x00\x0cnfcsec_sec\x00\x00\x00\x00\x00\x00\x16"

func encode(order binary.ByteOrder, values ...any) (b []byte) {
	for _, v := range values {
		if s, ok := v.(string); ok {
			v = []byte(s)
		} else if n, ok := v.(int); ok {
			v = uint32(n)
		}
		b, _ = binary.Append(b, order, v)
	}
	return b
}

func pcapOf(order binary.ByteOrder, magic uint32, extra int) []byte {
	packet := encode(order, 7, 5, len(tmn), len(tmn), make([]byte, extra), tmn)
	return encode(order, magic, uint16(2), uint16(4), 0, 0, 65535, exportedPDU, packet, packet)
}

func TestPcapOfEveryKind(t *testing.T) {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		for _, tc := range []struct {
			magic              uint32
			extra, nanoseconds int
		}{{0xa1b2c3d4, 0, 5000}, {0xa1b23c4d, 0, 5}, {0xa1b2cd34, 8, 5000}, {0xa1b2c3d4, 4, 5000}, {0xa1b2cd34, 12, 5000}} {
			want, file := trace.Event{Time: time.Unix(7, int64(tc.nanoseconds)), Layer: trace.PDU, Data: []byte{0x16}}, pcapOf(order, tc.magic, tc.extra)
			if got, err := readAll(file); !IsCapture(file) || !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, []trace.Event{want, want}) {
				t.Errorf("%v, %+v: %v, %v", order, tc, got, err)
			}
			if got, err := readAll(file[:len(file)-1]); !errors.Is(err, ErrCut) || len(got) != 1 {
				t.Errorf("%v, %+v, cut: %v, %v", order, tc, got, err)
			}
		}
	}
}

func bigEndianBlock(kind uint32, values ...any) []byte {
	body := encode(binary.BigEndian, values...)
	body = append(body, make([]byte, -len(body)&3)...)
	return encode(binary.BigEndian, kind, len(body)+12, body, len(body)+12)
}

// bigEndianPcapng has our packet as frames 2, 3, 4 and 6, in each kind of block that can hold one.
func bigEndianPcapng() []byte {
	block := bigEndianBlock
	return slices.Concat(
		block(sectionBlock, 0x1a2b3c4d, uint16(1), uint16(0), int64(-1)),
		block(interfaceBlock, uint16(exportedPDU), uint16(0), 0),
		block(interfaceBlock, uint16(exportedPDU), uint16(0), 0, "\x00\x09\x00\x01\x82\x00\x00\x00", "\x00\x0e\x00\x08", int64(100), 0),
		block(packetBlock, 0, 0, 0, 5, 5, "other"),
		block(packetBlock, 1, 0, 6, len(tmn), len(tmn), tmn, "\x00\x00\x00", "\x00\x01\x00\x04note", "\x00\x02\x00\x04", 2, 0),
		block(4, 0), // names, which get no number
		block(oldPacketBlock, uint16(0), uint16(9), 0, 3, len(tmn), len(tmn)+1, tmn),
		block(shortPacketBlock, len(tmn), tmn),
		block(0xbad, 32473, "data"),
		block(shortPacketBlock, len(tmn), tmn[:16]),
	)
}

func TestPcapngBlocksOfEveryKind(t *testing.T) {
	second, _ := os.ReadFile(version1)
	s := NewScanner(bytes.NewReader(slices.Concat(bigEndianPcapng(), bigEndianBlock(packetBlock, 0, 0, 0, 2*MaxBlock, 2*MaxBlock, make([]byte, 2*MaxBlock)), second)))
	for _, want := range []struct {
		time   time.Time
		out    bool
		origin Origin
	}{
		{time.Unix(101, 5e8), true, Origin{Frame: 2, Source: Source{Interface: 1}, Directed: true}},
		{time.Unix(0, 3000), false, Origin{Frame: 3, Snapped: true}},
		{time.Unix(0, 0), false, Origin{Frame: 4}},
		{time.Unix(0, 0), false, Origin{Frame: 6, Snapped: true}},
		{events[0].Time, true, Origin{Frame: 8, Directed: true}},
	} {
		if e, err := s.Next(); err != nil || !e.Time.Equal(want.time) || e.Out != want.out || s.Origin() != want.origin {
			t.Errorf("got %v, %+v, %v; want %+v", e, s.Origin(), err, want)
		}
	}
}

func gzipped(b []byte) []byte {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
	_, _ = w.Write(b)
	w.Close()
	return out.Bytes()
}

func unpacked(b []byte) ([]byte, error) {
	in, err := Unpack(bytes.NewReader(b))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(in)
}

func TestCompression(t *testing.T) {
	plain, _ := os.ReadFile(version1)
	z, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest))
	for name, pack := range map[string]func([]byte) []byte{"gzip": gzipped, "zstd": func(b []byte) []byte { return z.EncodeAll(b, nil) }} {
		packed := pack(plain)
		if got, err := unpacked(slices.Concat(packed, packed)); err != nil || !bytes.Equal(got, slices.Concat(plain, plain)) {
			t.Errorf("%s: %v", name, err)
		}
		for n := 4; n < len(packed); n++ {
			if got, err := unpacked(packed[:n]); !errors.Is(err, ErrCut) || !bytes.HasPrefix(plain, got) {
				t.Errorf("%s, cut at %d: %v", name, n, err)
			}
		}
		in, _ := Unpack(bytes.NewReader(bytes.Repeat(pack(make([]byte, 1<<20)), 100)))
		if n, err := io.Copy(io.Discard, in); !errors.Is(err, ErrPacked) || n > 2*freeExpansion {
			t.Errorf("%s, a bomb: %d bytes, %v", name, n, err)
		}
	}
	for want, file := range map[string][]byte{
		"with lz4": []byte("\x04\x22\x4d\x18\x64"), "with gzip": gzipped(gzipped(plain)), "window": []byte("\x28\xb5\x2f\xfd\x00\x88\x01\x00\x00"),
	} {
		if _, err := unpacked(file); !errors.Is(err, ErrPacked) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
}
