package serial

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"nfcsec/internal/reader/pn532"
)

// The short frames are as nfcpy spells them.
func TestFramesMatchKnownAnswers(t *testing.T) {
	zeros := func(n int) string { return strings.Repeat("00", n) }
	for data, want := range map[string]string{
		"d402":              "0000ff02fed4022a00",
		"d414010000":        "0000ff05fbd4140100001700",
		"d400" + zeros(253): "0000ffff01d400" + zeros(253) + "2c00",
		"d400" + zeros(254): "0000ffffff0100ffd400" + zeros(254) + "2c00",
		"d400" + zeros(263): "0000ffffff0109f6d400" + zeros(263) + "2c00",
	} {
		data, _ := hex.DecodeString(data)
		d := decoder{pending: encode(data)}
		if got := hex.EncodeToString(d.pending); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		if f := d.next(); f.kind != whole || !bytes.Equal(f.data, data) || d.leftover() != nothing {
			t.Errorf("%s decodes as %v", want, f)
		}
	}
}

func addSeeds(f *testing.F) {
	version := encode([]byte{0xd5, 0x03, 0x32, 1, 6, 7})
	for _, seed := range [][]byte{
		nil, ackFrame, nackFrame, version[:9], slices.Concat(ackFrame, version), encode([]byte{0x7f}), encode(make([]byte, maxData)),
		encode(make([]byte, maxData+1)), {0, 0xff, 2, 0xfe, 0xd5, 0x15, 0}, []byte("login: "), slices.Concat(ackFrame, encode([]byte{0xd5, 0x15})),
	} {
		f.Add(seed, uint8(3))
	}
}

func decodeAll(t *testing.T, data []byte, step int) (frames []frame) {
	var d decoder
	for part := range slices.Chunk(data, step) {
		d.pending = append(d.pending, part...)
		for f := d.next(); f.kind != nothing; f = d.next() {
			frames = append(frames, f)
		}
		if len(d.pending) >= maxFrame {
			t.Fatalf("%d bytes are held", len(d.pending))
		}
	}
	return frames
}

func FuzzSerialFrames(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte, step uint8) {
		frames := decodeAll(t, data, len(data)+1)
		if !slices.EqualFunc(frames, decodeAll(t, data, int(step)+1), func(a, b frame) bool { return a.kind == b.kind && bytes.Equal(a.data, b.data) }) {
			t.Error("the frames depend on how the bytes arrive")
		}
		for _, f := range frames {
			if f.kind == whole && (len(f.data) > maxData || !bytes.Contains(data, append(f.data, checksum(f.data)))) {
				t.Errorf("it accepts % x", f.data)
			}
		}
		if len(data) > 0 && len(data) <= maxData {
			if frames := decodeAll(t, encode(data), int(step)+1); len(frames) != 1 || !bytes.Equal(frames[0].data, data) {
				t.Errorf("its own frame decodes as %v", frames)
			}
		}
	})
}

// repeatingPort is a device that says the same for ever.
type repeatingPort struct {
	data []byte
	gap  time.Duration
}

func (repeatingPort) Send([]byte) error  { return nil }
func (repeatingPort) SetSpeed(int) error { return nil }
func (repeatingPort) Close() error       { return nil }
func (b repeatingPort) Receive(time.Duration) ([]byte, error) {
	time.Sleep(b.gap)
	return b.data, nil
}

func FuzzSerialDevice(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte, gap uint8) {
		synctest.Test(t, func(t *testing.T) {
			bus := &Bus{line: line{port: repeatingPort{data, time.Duration(gap%20+1) * time.Millisecond}, speed: 921600}, wanted: automatic}
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			start := time.Now()
			reply, err := bus.Command(ctx, listen)
			known := append([]error{context.DeadlineExceeded, pn532.ErrGarbled, pn532.ErrNoReply}, Faults...)
			if !bytes.HasPrefix(reply, []byte{0xd5, 0x8d}) && !slices.ContainsFunc(known, func(kind error) bool { return errors.Is(err, kind) }) {
				t.Errorf("% x, %v", reply, err)
			}
			bus.Close()
			if time.Since(start) > time.Minute {
				t.Errorf("it took %v", time.Since(start))
			}
		})
	})
}
