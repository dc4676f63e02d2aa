package transfer

import (
	"crypto/sha256"
	"errors"
	"io"
	"math/bits"
	"slices"

	"github.com/restic/chunker"
)

// Sending only the changes. Both ends cut their copy where its content says, so that an insertion
// moves no later cut. The receiver sends a short sum of each chunk, and the sender names those it has too.

const (
	// polynomial is irreducible, of degree 53, and part of the framing.
	polynomial chunker.Pol = 0x39a9cc26d85bcd
	// A chunk has about 2^scale bytes, and at most eight times that.
	minScale, maxScale = 9, 18
	maxChunks          = 1 << 17
	// minChanged is the least that is worth an exchange of sums.
	minChanged = 4 << 10
	// sumsInRecord is how many every record but the last holds.
	sumsInRecord = 1 << 10
)

// A sum is salted, so that one that collides by chance does not do so again.
type sum [6]byte

func (id lineID) sum(chunk []byte) sum {
	h := sha256.New()
	h.Write(id[:])
	h.Write(chunk)
	return sum(h.Sum(nil))
}

// scaleFor balances the sums against the data around each change. It returns zero if the sums of
// the old copy would cost more than a small share of the bytes that are due.
func scaleFor(old, due int64) int {
	scale := max(minScale, bits.Len64(uint64(old))/2-1, bits.Len64(uint64(old/maxChunks)))
	if scale = min(scale, maxScale); min(old, due) < minChanged || old>>scale*int64(len(sum{})) > due/16 {
		return 0
	}
	return scale
}

// cutter cuts data into chunks, and keeps its buffers from one file to the next.
type cutter struct {
	chunker *chunker.Chunker
	buffer  []byte
}

func (c *cutter) cut(r io.Reader, scale int, each func(chunk []byte) error) error {
	if c.chunker == nil {
		c.chunker = chunker.New(nil, polynomial)
	}
	c.chunker.ResetWithBoundaries(r, polynomial, 1<<scale/2, 8<<scale)
	c.chunker.SetAverageBits(scale)
	for {
		chunk, err := c.chunker.Next(c.buffer)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if c.buffer = chunk.Data; err == nil {
			err = each(chunk.Data)
		}
		if err != nil {
			return err
		}
	}
}

// sendChanges sends r as data, and as copies of the chunks that the receiver's old file has.
func (s *Sender) sendChanges(r io.Reader) error {
	scale, sums, err := s.wantSums()
	if err != nil {
		return err
	}
	places := make(map[sum]int32, len(sums))
	for i, chunk := range slices.Backward(sums) {
		places[chunk] = int32(i)
	}
	var first, next int32 // the run of chunks that is not yet sent
	var size int64
	endRun := func() (err error) {
		if next > first {
			s.w.packer.credit(size)
			err = s.w.write(recCopy, appendNumbers(nil, int64(first), int64(next-first)))
		}
		first, size = next, 0
		return err
	}
	err = s.cutter.cut(r, scale, func(chunk []byte) error {
		this := s.w.id.sum(chunk)
		if int(next) == len(sums) || sums[next] != this || size >= maxWork {
			place, found := places[this]
			if err := endRun(); err != nil {
				return err
			} else if !found {
				return s.sendData(chunk)
			}
			first, next = place, place
		}
		next, size = next+1, size+int64(len(chunk))
		return s.w.ctx.Err()
	})
	if err != nil {
		return err
	}
	return endRun()
}

func (s *Sender) wantSums() (scale int, sums []sum, err error) {
	if err := s.w.pass(recWant, nil); err != nil {
		return 0, nil, err
	}
	for more := true; more; {
		_, payload, err := s.answer(recSums)
		if err != nil {
			return 0, nil, err
		}
		f := fields{rest: payload}
		scale, more = int(f.number(maxScale)), len(f.rest) == sumsInRecord*len(sum{})
		for len(f.rest) > 0 {
			sums = append(sums, sum(f.bytes(len(sum{}))))
		}
		if f.bad || scale < minScale || len(sums) > maxChunks {
			return 0, nil, violation("its sums are invalid")
		}
	}
	return scale, sums, nil
}

// oldCopy is the file that an item replaces. It is only ever read.
type oldCopy struct {
	file    file
	sums    []sum
	offsets []int64 // of each chunk, and of the end
}

var errEnoughChunks = errors.New("no more chunks are needed")

// sendSums describes as much of the old copy as can be read.
func (r *Receiver) sendSums(a *arrival, old *oldCopy) (err error) {
	old.offsets = []int64{0}
	record := []byte{byte(a.scale)}
	if old.file, _ = r.store.openThere(a); old.file != nil {
		_ = r.cutter.cut(interruptible{r.w.ctx, io.NewSectionReader(old.file, 0, a.there.Size())}, a.scale, func(chunk []byte) error {
			this := r.w.id.sum(chunk)
			old.offsets = append(old.offsets, old.offsets[len(old.sums)]+int64(len(chunk)))
			old.sums, record = append(old.sums, this), append(record, this[:]...)
			if len(old.sums)%sumsInRecord == 0 {
				err, record = r.w.write(recSums, record), record[:1]
			}
			if err != nil || len(old.sums) == maxChunks {
				return errEnoughChunks
			}
			return nil
		})
	}
	if err != nil {
		return err
	}
	return r.w.pass(recSums, record)
}

// copyChunks adds a run of the old copy's chunks to the new file.
func (r *Receiver) copyChunks(a *arrival, old *oldCopy, payload []byte) error {
	f := fields{rest: payload}
	first := f.number(int64(len(old.sums)))
	end := first + f.number(int64(len(old.sums))-first)
	if first == end {
		f.fail()
	}
	if err := f.end("a copy"); err != nil {
		return err
	}
	for i := first; i < end && r.w.ctx.Err() == nil; i++ {
		size := int(old.offsets[i+1] - old.offsets[i])
		r.cutter.buffer = slices.Grow(r.cutter.buffer[:0], size)[:size]
		chunk := r.cutter.buffer
		if n, _ := old.file.ReadAt(chunk, old.offsets[i]); n < size || r.w.id.sum(chunk) != old.sums[i] {
			return failure(a, errors.New("the file that it replaces changed meanwhile"))
		}
		if err := r.take(a, chunk); err != nil {
			return err
		}
	}
	return r.w.ctx.Err()
}
