package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// What version 1 of the framing does differently, for the peers that know no other: each item has its
// digest in the offer, the receiver tells what it holds, and each record is compressed alone.

const flagExecutable = 0x01

func (f *fields) uint64() int64 { return int64(binary.BigEndian.Uint64(f.bytes(8))) }

func (it Item) marshal1() []byte {
	flags := flagIf(it.Kind == File && it.Mode&0o100 != 0, flagExecutable)
	b := binary.BigEndian.AppendUint64([]byte{byte(it.Kind), flags}, uint64(it.Size))
	return append(append(b, it.Digest[:]...), it.Name...)
}

func parseItem1(payload []byte) (Item, error) {
	f := fields{rest: payload}
	head := f.bytes(2)
	it := Item{Kind: Kind(head[0]), Mode: 0o666, Size: f.uint64(), Digest: Digest(f.bytes(len(Digest{})))}
	if it.Kind == Folder || head[1]&flagExecutable != 0 {
		it.Mode = 0o777
	}
	return it.endingIn(&f)
}

func (h holding) marshal1() []byte {
	return append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, uint32(h.index)), uint64(h.size)), h.digest[:]...)
}

func (s *Sender) awaitAccept1() ([]byte, error) {
	for range len(s.parcels) + 1 {
		kind, payload, err := s.answer(recHave, recAccept)
		if err != nil || kind == recAccept {
			return payload, err
		}
		f := fields{rest: payload}
		i, size, theirs := binary.BigEndian.Uint32(f.bytes(4)), f.uint64(), Digest(f.bytes(len(Digest{})))
		if f.end("") != nil || i >= uint32(len(s.parcels)) || s.parcels[i].Kind != File || size < 0 || size > s.parcels[i].Size {
			return nil, violation("it claims to hold what was not offered")
		}
		if ours, err := s.digestOfStart(s.parcels[i], size); err != nil {
			return nil, err
		} else if ours == theirs {
			s.parcels[i].held = size
		}
	}
	return nil, violation("it holds more items than were offered")
}

func (s *Sender) sendItems1(due []*parcel) error {
	for _, p := range due {
		s.deflater.skip, s.deflater.wait = 0, 0
		err := s.w.write(recStart, binary.BigEndian.AppendUint64(nil, uint64(p.held)))
		if err == nil && (p.held == 0 || p.held < p.Size) {
			err = s.sendContent(p)
		}
		if p.Kind == File && isAny(err, ErrSource, ErrChanged) { // this version cannot go on without it
			return cmp.Or(s.w.flush(), fmt.Errorf("%w; only the items before it were sent", err))
		}
		if err == nil {
			err = s.w.write(recEnd, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Sender) sendData1(block []byte) error {
	if s.compress {
		if packed := s.deflater.pack(block); packed != nil {
			err := s.w.write(recDeflate, packed)
			if err == nil {
				s.advance(int64(len(block)))
			}
			return err
		}
	}
	// In pieces, so that progress shows evenly.
	for piece := range slices.Chunk(block, 2*encSize) {
		if err := s.w.write(recData, piece); err != nil {
			return err
		}
		s.advance(int64(len(piece)))
	}
	return nil
}

// maxSkip is the most blocks that go untried after data has proved incompressible.
const maxSkip = 8

type deflater struct {
	w          *flate.Writer
	packed     bytes.Buffer
	skip, wait int
}

// pack returns nil unless compressing a block saves something.
func (d *deflater) pack(block []byte) []byte {
	if d.wait--; d.wait >= 0 || len(block) < 128 {
		return nil
	}
	if d.w == nil {
		d.w, _ = flate.NewWriter(nil, flate.DefaultCompression) // the level is valid
	}
	d.packed.Reset()
	d.w.Reset(&d.packed)
	_, _ = d.w.Write(block) // a Buffer cannot fail
	d.w.Close()
	if d.packed.Len() < len(block)-len(block)/32 {
		d.skip = 0
		return d.packed.Bytes()
	}
	d.wait, d.skip = d.skip, min(2*d.skip+1, maxSkip)
	return nil
}

// confirm1 is confirm without questions. Of the start of a file only the sender can judge, in start.
func (r *Receiver) confirm1(held []holding) []holding {
	return slices.DeleteFunc(held, func(h holding) bool {
		return h.size == r.arrivals[h.index].Size && h.digest != r.arrivals[h.index].offered
	})
}

func (r *Receiver) tellHeld1(held []holding) error {
	for _, h := range held {
		if h.size == 0 {
			continue
		}
		if err := r.w.write(recHave, h.marshal1()); err != nil {
			return err
		}
	}
	return nil
}

// receiveItem1 returns once the item is verified.
func (r *Receiver) receiveItem1(a *arrival) error {
	_, payload, err := r.w.read(recStart)
	if err != nil {
		return err
	}
	f := fields{rest: payload}
	offset := f.uint64()
	switch {
	case f.end("") != nil || offset != a.held && (offset != 0 || a.same):
		return violation("it starts a file where this end does not hold it")
	case a.same:
		_, _, err := r.w.read(recEnd)
		return err
	case offset != a.held:
		r.done -= a.held
		r.store.discard(a)
	}
	if _, err = r.receiveContent(a, recData, recDeflate, recEnd); err == nil && a.Kind != Stream && a.Digest != a.offered {
		return r.mismatch(a)
	}
	return err
}

// inflate takes the data of a deflate record as it comes.
func (r *Receiver) inflate(a *arrival, body *io.LimitedReader) error {
	packed := bufio.NewReader(body)
	err := r.takeAll(a, flate.NewReader(packed))
	if _, corrupt := errors.AsType[flate.CorruptInputError](err); corrupt || errors.Is(err, io.ErrUnexpectedEOF) ||
		err == nil && (body.N > 0 || packed.Buffered() > 0) {
		return violation("a compressed record is corrupt")
	}
	return err
}
